// Records that describe one frame, whatever the code did to build it.
#pragma once

#include "emu/repair/plan.h"
#include "emu/repair/true_frame.h"

namespace unspool::repair {

struct WholeFrame {
  Fragment fragment;
  /// The registers that unwinding by it gets right.
  RegisterSet recovered = 0;
};

/// The ways to describe all of a frame that recover the most, the plainest first. Empty if nothing leads to
/// the return address.
std::vector<WholeFrame> describe_whole(const TrueFrame& frame);

/// A record that adds to `primary` the saves that it lacks, and what RSP has gone down by since.
Fragment extend_primary(const Record& primary, const TrueFrame& frame);

/// A step that restores the one register of `value`.
Step save_step(RegisterSet value, int64_t offset, uint32_t at = 0);

/// The registers that a record restores.
RegisterSet restored_by(const Record& record);

/// Where RSP is, from the top, once all steps of a primary record have been taken.
int64_t depth_of(const Record& primary);

}  // namespace unspool::repair
