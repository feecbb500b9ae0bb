// Better names for functions, from LLVM if it is installed.
#pragma once

#include <filesystem>

#include "emu/check/report.h"

namespace unspool {

/// Saves `add_demangled_names` from starting a program for each of these modules.
void prepare_names(std::span<const Module* const> modules);

/// With `only_reported`, a function that is correct and has no finding is left as it is.
void add_demangled_names(ModuleReport& report, bool only_reported = false);

/// Adds the function names of the PDB beside an image, if it is that build's and llvm-pdbutil is installed.
/// They only label what is found anyway, so verdicts are the same with and without them.
void add_pdb_names(const std::filesystem::path& image, Module& module);

}  // namespace unspool
