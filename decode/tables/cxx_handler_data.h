// Microsoft's two formats of C++ exception data.
#pragma once

#include "decode/tables/handler_data.h"

namespace unspool {

bool has_cxx3_magic(const Module& module, const Link& primary);
HandlerData read_cxx3_data(const Module& module, const Link& primary);
HandlerData read_cxx4_data(const Module& module, const Link& primary);

}  // namespace unspool
