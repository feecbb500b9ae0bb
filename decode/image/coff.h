// The structures that PE images and COFF objects share.
#pragma once

#include <string_view>
#include <vector>

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool::coff {

inline constexpr uint16_t kMachineAmd64 = 0x8664;
inline constexpr size_t kFileHeaderSize = 20;
inline constexpr size_t kSectionHeaderSize = 40;
inline constexpr size_t kRelocationSize = 10;

struct FileHeader {
  uint16_t machine = 0;
  uint32_t section_count = 0;
  uint64_t section_table = 0;
  uint32_t symbol_table = 0;
  uint32_t symbol_count = 0;
  /// A bigobj file has 32-bit section numbers, and so 20-byte symbols.
  bool big = false;

  size_t symbol_size() const { return big ? 20 : 18; }
};

/// How the linker chooses among the copies of a section.
struct Comdat {
  static constexpr uint8_t kNoDuplicates = 1;
  static constexpr uint8_t kAssociative = 5;

  uint8_t selection = 0;
  /// For `kAssociative`, the number of the section with which this one is kept or dropped.
  uint32_t associated = 0;
};

struct SectionHeader {
  std::string_view name;
  uint32_t virtual_size = 0;
  Rva rva = 0;
  uint32_t raw_size = 0;
  uint32_t raw_offset = 0;
  uint32_t relocation_offset = 0;
  uint32_t relocation_count = 0;
  uint32_t flags = 0;
  /// From the symbol that defines the section.
  Comdat comdat;

  bool executable() const { return (flags & 0x20000020U) != 0; }
  bool writable() const { return (flags & 0x80000000U) != 0; }
  bool removed_by_linker() const { return (flags & 0x800U) != 0; }
  bool has_many_relocations() const { return (flags & 0x01000000U) != 0; }
  bool is_comdat() const { return (flags & 0x1000U) != 0; }
  /// Its kind of contents and its permissions. lld joins only sections that agree in them.
  uint32_t output_flags() const { return flags & 0xfe0000e0U; }
  uint32_t alignment() const;
};

struct SymbolRecord {
  std::string_view name;
  uint32_t value = 0;
  /// One-based; zero is undefined, and negative numbers are absolute or debugging symbols.
  int32_t section = 0;
  uint16_t type = 0;
  uint8_t storage_class = 0;
  uint8_t aux_count = 0;
  /// For a weak external, the index of the symbol that it defaults to.
  std::optional<uint32_t> weak_default;
  /// For the symbol that defines a section.
  std::optional<Comdat> comdat;
  /// The slot continues the symbol before it, and is no symbol itself.
  bool is_aux = false;

  /// What the symbol says of its address; nothing for section, file and debugging symbols.
  std::optional<SymbolKind> kind() const;
  bool is_static() const;
};

/// Reads the ordinary header at `offset`.
Result<FileHeader> read_file_header(Bytes file, uint64_t offset);
/// Fails, naming the processor, unless it is x64.
Result<void> require_x64(uint16_t machine);
bool is_known_machine(uint16_t machine);
Result<std::vector<SectionHeader>> read_section_headers(Bytes file, const FileHeader& header);
/// One record for each slot of the table, so that relocations can index it.
Result<std::vector<SymbolRecord>> read_symbols(Bytes file, const FileHeader& header);
/// The section's bytes in the file.
Result<Bytes> raw_data(Bytes file, const SectionHeader& section);
/// The section's relocations in the file, without the one that only holds their count.
Result<Bytes> relocation_rows(Bytes file, const SectionHeader& section);
/// Appends the whole rows in `bytes`.
void append_table_rows(Bytes bytes, std::vector<RuntimeFunction>& table);

}  // namespace unspool::coff
