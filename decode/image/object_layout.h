// Where the sections of an object go when it is linked on its own.
#pragma once

#include "decode/image/coff.h"

namespace unspool::coff {

/// Sections are kept apart, so that running off the end of one does not look like entering the next.
inline constexpr uint32_t kSectionGap = 16;

struct PlacedSection {
  /// Its RVA is zero if the linker drops it.
  SectionHeader header;
  /// The module's copy, in which relocations are applied.
  std::span<uint8_t> bytes;
};

struct Layout {
  /// In the order of the file.
  std::vector<PlacedSection> sections;
  /// The first free address after them.
  uint64_t end = 0;
};

/// Copies the sections into `module`, from RVA 0x1000 up to at most `limit`. Those of one group, such as
/// .text$a and .text$b, are joined in the order of their names.
Result<Layout> place_sections(Bytes file, const std::vector<SectionHeader>& headers, uint64_t limit,
                              Module& module);

}  // namespace unspool::coff
