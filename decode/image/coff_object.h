#pragma once

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// Whether the file starts as a COFF object does, for any processor.
bool looks_like_object(Bytes file);

/// Whether it is the stub that an import library holds for each function.
bool is_import_stub(Bytes file);

/// Links an object on its own: places its sections from RVA 0x1000, gives undefined symbols addresses
/// outside them, applies relocations and sorts the function table. Names point into `file`.
Result<Module> read_coff_object(Bytes file);

}  // namespace unspool
