// Which trials a function gets, and which of them is believed.
#pragma once

#include "emu/check/trial.h"

namespace unspool {

bool has_errors(const std::vector<Finding>& findings);
/// Whether it is an error of the function's own, and not of an unwinder under test.
bool is_fault(const Finding& finding);

/// Whether it met nothing that ordinary programs never hold.
bool reads_as_code(const Trial& trial);

/// Tries a function with the least precision that settles it.
Trial run_trials(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                 TrialOptions options);

}  // namespace unspool
