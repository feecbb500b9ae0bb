// What only shows when functions are seen together with their callers.
#pragma once

#include "emu/check/function_check.h"

namespace unspool {

struct MisledCaller {
  /// Among the outcomes.
  size_t position = 0;
  /// Sorted.
  std::vector<Rva> callees;
};

/// The functions that were checked as if their callees kept the convention, where one does not in a way that
/// matters to them. It runs one job for each of `jobs`.
std::vector<MisledCaller> find_misled_callers(const std::vector<FunctionOutcome>& outcomes,
                                              std::span<Callees> jobs);

/// Whether all that is wrong with a function is that it changes registers without saving them.
bool may_be_helper(const FunctionIndex& index, const FunctionOutcome& outcome);

/// A local helper may change any registers that each of its callers restores: a walk of the stack is right
/// again when it has left them. Drops the findings of such helpers.
void accept_private_helpers(const FunctionIndex& index, std::vector<FunctionOutcome>& outcomes);
void accept_helper(FunctionReport& report);

/// Whether anything but a direct call or jump may lead to this address.
bool has_unseen_callers(const FunctionIndex& index, Rva rva);

}  // namespace unspool
