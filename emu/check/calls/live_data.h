// Finds values that a function reads back from where others may have overwritten them.
#pragma once

#include "emu/check/calls/callee_needs.h"
#include "emu/check/report.h"

namespace unspool {

/// A value is stored, lies below RSP for a while, and is read.
std::optional<Finding> find_data_below_rsp(const StackLog& log);

/// A value is stored, lies in the home area of a callee that may overwrite it, and is read or passed on.
std::optional<Finding> find_data_in_home_area(const StackLog& log, const Function& function,
                                              CalleeNeeds& needs);

}  // namespace unspool
