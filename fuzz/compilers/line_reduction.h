// Shrinks a generated source by its lines and its braces.
#pragma once

#include <functional>
#include <string>

namespace unspool {

struct LineReduction {
  /// The macros that the compiler defines, of those that programs test.
  bool is_clang = false;
  bool is_msvc = false;
  /// A name, perhaps mangled, of the function that is likely to matter.
  std::string suspect;
  std::function<bool(const std::string& text)> still_fails;
};

std::string reduce_lines(const std::string& text, const LineReduction& how);

}  // namespace unspool
