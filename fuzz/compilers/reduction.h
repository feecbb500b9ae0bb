// Shrinks the program in a bug's folder.
#pragma once

#include <chrono>
#include <filesystem>

#include "decode/result.h"

namespace unspool {

/// Leaves reduced.c or reduced.cpp, unless it is there already, and returns its line count. Compilers share
/// bugs, so a reduced program from a folder beside this one is tried first. Otherwise C-Vise runs, and what
/// it has reached by the time limit is kept.
Result<size_t> reduce_bug(const std::filesystem::path& folder, unsigned jobs,
                          std::chrono::seconds time_limit);

}  // namespace unspool
