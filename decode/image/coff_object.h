#pragma once

#include "decode/image/coff.h"

namespace unspool {

/// Whether the file starts as a COFF object does, for any processor.
bool looks_like_object(Bytes file);

/// Whether it is the stub that an import library holds for each function.
bool is_import_stub(Bytes file);

/// Links an object on its own: places its sections from RVA 0x1000, gives undefined symbols addresses
/// outside them, applies relocations and sorts the function table. Names point into `file`.
Result<Module> read_coff_object(Bytes file);

/// The tables of an object, for those who need more than its Module. Names point into the file.
struct ObjectFile {
  coff::FileHeader header;
  std::vector<coff::SectionHeader> sections;
  std::vector<coff::SymbolRecord> symbols;
};

/// Each section has the RVA that `read_coff_object` gives it, or zero if it has none.
Result<ObjectFile> read_placed_object(Bytes file);

}  // namespace unspool
