// A thread's stack grows only when the page below its committed part is touched. An access beyond that page
// is an access violation.
#pragma once

#include "emu/check/calls/callee_needs.h"
#include "emu/check/report.h"

namespace unspool {

/// Finds where the function may reach more than a page below all that it has touched.
std::optional<Finding> find_missing_probe(const StackLog& log, const Function& function,
                                          const CalleeNeeds& needs);

}  // namespace unspool
