#pragma once

#include "emu/check/trial.h"

namespace unspool {

struct FunctionOutcome {
  /// Its verdict is not set yet, and `unreached` has one range for each instruction: another function may
  /// still turn out to run them.
  FunctionReport report;
  /// The bytes do not behave as a function does, and nothing certain says that they are one.
  bool is_data = false;
  std::vector<Rva> compared;
  std::vector<const Function*> cold_parts;
  std::vector<Rva> callees;
  std::vector<Rva> pointers;
};

/// The findings about a function's rows and records that need no execution.
std::vector<Finding> lint_function(const Module& module, const Function& function);

/// Lints and executes one function, in as many trials as it takes to be sure.
FunctionOutcome check_function(const FunctionIndex& index, Workbench& bench, Callees& callees,
                               const Function& function, const TrialOptions& options);

/// Adds a finding, or joins it to the one of its rule.
void merge_finding(std::vector<Finding>& findings, Finding finding);

}  // namespace unspool
