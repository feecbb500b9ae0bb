// GCC's language-specific data area: a table of call sites, and the actions that they name.
#pragma once

#include "decode/tables/handler_data.h"

namespace unspool {

HandlerData read_lsda(const Module& module, const Link& primary);

}  // namespace unspool
