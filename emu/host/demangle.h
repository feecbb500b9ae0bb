#pragma once

#include <span>
#include <string>
#include <string_view>

namespace unspool {

/// The readable form of a C++ or Rust name; empty if it is not mangled, or cannot be read.
/// MSVC's names need llvm-undname, and those of Rust's newer scheme need llvm-cxxfilt.
std::string demangle(const std::string& name);

/// Has those programs read many names in one run, which `demangle` would start them for one by one.
void prepare_to_demangle(std::span<const std::string_view> names);

/// Whether `text` is the readable form of `name`, whole or as just the qualified name, such as "ns::f".
bool is_demangled_as(const std::string& name, std::string_view text);

}  // namespace unspool
