#pragma once

#include "emu/check/comparison.h"

namespace unspool {

/// `frame` is wrong, and rests on a point that version 3 leaves open. If another reading of that point is
/// right, it becomes that reading's answer. The lint names the point. Returns the registers that are wrong.
RegisterSet try_other_readings(const Module& module, const Snapshot& state, const ApxContext& truth,
                               RegisterSet owed, Frame& frame);

}  // namespace unspool
