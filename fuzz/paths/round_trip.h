// Holds repair against execution: what it calls mended must unwind rightly on every path, and what is only a
// fault of the tables must be mended.
#pragma once

#include "fuzz/paths/oracle.h"

namespace unspool::paths {

/// Repairs the function as it was generated. If execution shows no fault in it, repairs it without its tables
/// instead. Returns whether there was something to mend, and it was. The error says what went wrong.
Result<bool> check_round_trip(const Judgement& judgement, Checker& checker, SteppingCpu& cpu);

}  // namespace unspool::paths
