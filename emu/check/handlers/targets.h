// Checks the places to which handler data sends control: funclets, landing pads and continuations.
#pragma once

#include "emu/check/handlers/handled_code.h"

namespace unspool {

void check_handler_targets(HandledCode& code, const HandlerData& data);

}  // namespace unspool
