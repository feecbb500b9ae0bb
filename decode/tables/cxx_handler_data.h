// Microsoft's two formats of C++ exception data. Each reader returns nothing if the data is not its own.
#pragma once

#include <optional>

#include "decode/tables/handler_data.h"

namespace unspool {

std::optional<HandlerData> read_cxx3_data(const Module& module, const Link& primary);
std::optional<HandlerData> read_cxx4_data(const Module& module, const Link& primary);

}  // namespace unspool
