#pragma once

#include "emu/explore/code_map.h"

namespace unspool {

/// The instructions in the parts of `code` that were never visited, one range each. Padding is left out, and
/// so is `data`, in which an empty range stands for data that runs on to the next visited instruction.
std::vector<Range> find_unreached(const Module& module, CodeMap& code, std::vector<Range> data);

}  // namespace unspool
