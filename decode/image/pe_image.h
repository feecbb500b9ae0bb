#pragma once

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// Reads a PE32+ image as loaded at its preferred base. The module points into `file`.
Result<Module> read_pe_image(Bytes file);

}  // namespace unspool
