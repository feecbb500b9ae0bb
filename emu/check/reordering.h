#pragma once

#include "emu/explore/parts.h"

namespace unspool {

/// Whether the code means the same with `moved` put just ahead of the instruction at `place`. From there to
/// it the code runs straight on, inside the parts, and on to the function's exit. Instructions in between
/// that are no part of an epilog are taken to move too, in their order.
bool can_move_ahead(const Parts& code, Rva place, const Instruction& moved);

}  // namespace unspool
