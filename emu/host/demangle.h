#pragma once

#include <string>
#include <string_view>

namespace unspool {

/// The readable form of a C++ or Rust name; empty if it is not mangled, or cannot be read.
/// Without libLLVM, only the names of GCC, of clang for GNU targets and of Rust's legacy scheme can be.
std::string demangle(const std::string& name);

/// Whether `text` is the readable form of `name`, whole or as just the qualified name, such as "ns::f".
bool is_demangled_as(const std::string& name, std::string_view text);

}  // namespace unspool
