// The function table that a linker makes of an object's .pdata, and what it would refuse or mangle.
#pragma once

#include "decode/image/object_layout.h"

namespace unspool::coff {

enum RelocationType : uint8_t {
  kAbsolute = 0,
  kAddr64 = 1,
  kAddr32 = 2,
  kAddr32Nb = 3,
  kRel32 = 4,
  kRel32Plus5 = 9,
  /// GNU as writes this for the difference of two addresses in eight bytes, as in the jump tables of GCC's
  /// large code model.
  kGnuRel64 = 14,
  /// GNU as writes this for an address that the instruction sign-extends.
  kGnuAddr32 = 17,
};

/// A relocation that has been applied.
struct Relocation {
  Rva field = 0;
  uint16_t type = kAbsolute;
  /// The symbol's address plus the addend, whatever the type makes of them.
  Rva target = 0;
  /// The symbol's, as in SymbolRecord.
  int32_t section = 0;
};

bool is_function_table(const SectionHeader& section);

/// Fills in `table` and `link_faults`. The module's sections must be relocated, and its symbols sorted.
void link_function_table(std::span<const PlacedSection> sections, std::vector<Relocation> relocations,
                         Module& module);

}  // namespace unspool::coff
