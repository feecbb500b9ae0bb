// Warns of code that unwinds rightly and breaks what Windows and its callees expect of the stack.
#pragma once

#include "emu/check/calls/callee_needs.h"
#include "emu/check/report.h"

namespace unspool {

/// `known` are the function's findings so far. What they have said is not repeated.
std::vector<Finding> check_stack_use(const StackLog& log, const Function& function, CalleeNeeds& needs,
                                     std::span<const Finding> known);

}  // namespace unspool
