#pragma once

#include "emu/check/trials.h"

namespace unspool {

struct FunctionOutcome {
  enum Kind : uint8_t {
    kFunction,
    /// The bytes do not behave as a function does, and nothing certain says that they are one.
    kData,
    /// Likewise, but they read as code, which would be wrong if it were called.
    kStrayCode,
  };

  Kind kind = kFunction;
  /// Its verdict is not set yet, and `unreached` has one range for each instruction: another function may
  /// still turn out to run them.
  FunctionReport report;
  /// Those instructions that cannot be called dead.
  std::vector<Rva> unexplained;
  /// An empty range has an unknown end.
  std::vector<Range> data;
  std::vector<const Function*> fragments;
  std::vector<const Function*> continued;
  std::vector<Rva> pointers;
  Behaviour behaviour;
  std::vector<Call> calls;
};

/// The addresses at which the comparison was made, and the instructions that ran.
struct Coverage {
  std::vector<Rva> compared;
  std::vector<Range> executed;
};

/// The findings about a function's rows and records that need no execution.
std::vector<Finding> lint_function(const Module& module, const Function& function);

/// Lints and executes one function, in as many trials as it takes to be sure.
FunctionOutcome check_function(const FunctionIndex& index, Workbench& bench, Callees& callees,
                               const Function& function, const TrialOptions& options, Coverage& coverage);

}  // namespace unspool
