#pragma once

#include <vector>

#include "emu/machine/instruction.h"

namespace unspool::apx {

/// How to execute an APX instruction on a machine with sixteen registers: as a few older instructions, which
/// all take its displacement and its immediate.
struct Recipe {
  /// While the steps run, one of R16 to R31 changes places with a register that they do not use otherwise.
  struct Loan {
    uint8_t reg;
    uint8_t host;
  };
  struct Step {
    Form form;
    /// It is left out unless `condition` holds.
    bool is_guarded = false;
  };

  std::vector<Loan> loans;
  /// The steps may change it, and it gets its value back afterwards.
  uint8_t scratch = 0;
  std::vector<Step> steps;
  FlagSet condition = kAnyFlags;
  /// What the flags become if a guarded step is left out.
  std::optional<FlagBits> flags_otherwise;
  /// It faults unless RSP is a multiple of 16.
  bool needs_aligned_stack = false;
};

}  // namespace unspool::apx
