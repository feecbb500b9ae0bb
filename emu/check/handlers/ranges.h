// Checks the ranges of handler data against the instructions that they cover.
#pragma once

#include "emu/check/handlers/handled_code.h"

namespace unspool {

void check_handler_ranges(HandledCode& code, const HandlerData& data);

}  // namespace unspool
