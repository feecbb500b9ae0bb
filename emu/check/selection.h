#pragma once

#include <string>
#include <vector>

#include "emu/explore/function_index.h"

namespace unspool {

/// The addresses that a selector picks: the RVA that "0x..." gives, or those of the symbols of that name, or
/// else those whose demangled name it is.
std::vector<Rva> resolve_selector(const Module& module, std::string_view selector);

/// Whether one of those addresses is code, or the start of a table entry.
bool selects_anything(const Module& module, std::string_view selector);

/// The functions that hold those addresses, in ascending order.
std::vector<Function> select_functions(const FunctionIndex& index, const std::vector<std::string>& selectors);

}  // namespace unspool
