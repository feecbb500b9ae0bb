// The truth about a generated function, from running it along every path. Nothing here reasons about code.
#pragma once

#include "emu/machine/stepping_cpu.h"
#include "fuzz/paths/subject.h"

namespace unspool::paths {

/// A place where unwinding does not give back the state at the entry.
struct Fault {
  Rva rva = 0;
  /// Such as "rbx is wrong".
  std::string what;
  /// Those that lead there, such as "rcx bits from 2 = 1, rdx = 7".
  std::string inputs;

  bool operator==(const Fault&) const = default;
};

struct Truth {
  /// The first on the first path that has one.
  std::optional<Fault> fault;
  uint32_t paths = 0;
  /// The instructions that ran, on all paths and in all callees.
  uint64_t steps = 0;

  bool operator==(const Truth&) const = default;
};

/// Fails if no path shows a fault and one cannot be run to its end, which is a bug in the generator.
Result<Truth> find_truth(const Subject& subject, SteppingCpu& cpu);

}  // namespace unspool::paths
