#pragma once

#include "emu/machine/stepping_cpu.h"

namespace unspool::test {

/// The real CPU, single-stepped with the trap flag. There can be one at a time, and no other threads.
/// Throws if its addresses are not free in this process.
std::unique_ptr<SteppingCpu> open_trapping_cpu();

}  // namespace unspool::test
