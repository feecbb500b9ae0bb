#include "decode/image/coff.h"

#include <fmt/format.h>

#include <array>
#include <charconv>

namespace unspool::coff {
namespace {

constexpr uint8_t kClassExternal = 2;
constexpr uint8_t kClassStatic = 3;
constexpr uint8_t kClassLabel = 6;
constexpr uint8_t kClassWeakExternal = 105;

struct Machine {
  uint16_t id;
  std::string_view name;
};

constexpr std::array<Machine, 9> kOtherMachines = {{{0x014c, "32-bit x86"},
                                                    {0x01c0, "32-bit ARM"},
                                                    {0x01c2, "32-bit ARM"},
                                                    {0x01c4, "32-bit ARM"},
                                                    {0x0200, "Itanium"},
                                                    {0x5064, "RISC-V"},
                                                    {0xa641, "ARM64EC"},
                                                    {0xa64e, "ARM64X"},
                                                    {0xaa64, "ARM64"}}};

Bytes string_table(Bytes file, const FileHeader& header) {
  if (header.symbol_table == 0) {
    return {};
  }
  return tail(file, header.symbol_table + (uint64_t{header.symbol_count} * header.symbol_size()));
}

uint64_t decode_base64(std::string_view digits) {
  constexpr std::string_view kAlphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  uint64_t value = 0;
  for (const char digit : digits) {
    value = (value * 64) + (kAlphabet.find(digit) % 64);
  }
  return value;
}

/// Names of over eight characters are "/decimal" or "//base64" offsets into the string table.
std::string_view section_name(Bytes record, Bytes strings) {
  const std::string_view name = c_string(head(record, 8));
  if (!name.starts_with('/') || strings.empty()) {
    return name;
  }
  uint64_t offset = 0;
  if (name.starts_with("//")) {
    offset = decode_base64(name.substr(2));
  } else if (std::from_chars(name.data() + 1, name.data() + name.size(), offset).ec != std::errc{}) {
    return name;
  }
  return c_string(tail(strings, offset));
}

SymbolRecord parse_symbol(Bytes record, Bytes strings, bool big) {
  SymbolRecord symbol;
  const bool long_name = field<uint32_t>(record, 0) == 0;
  symbol.name = c_string(long_name ? tail(strings, field<uint32_t>(record, 4)) : head(record, 8));
  Reader reader(tail(record, 8));
  symbol.value = reader.read<uint32_t>();
  if (big) {
    symbol.section = reader.read<int32_t>();
  } else {
    // Up to 65,279 sections are allowed, so only the top numbers are negative.
    const auto number = reader.read<uint16_t>();
    symbol.section = number >= 0xff00 ? static_cast<int16_t>(number) : number;
  }
  symbol.type = reader.read<uint16_t>();
  symbol.storage_class = reader.read<uint8_t>();
  symbol.aux_count = reader.read<uint8_t>();
  if (symbol.storage_class == kClassWeakExternal && symbol.aux_count > 0) {
    symbol.weak_default = reader.read<uint32_t>();
  } else if (symbol.storage_class == kClassStatic && symbol.aux_count > 0 && symbol.type == 0) {
    const Bytes aux = reader.rest();
    const uint32_t high_half = big ? field<uint16_t>(aux, 16) : 0U;
    symbol.comdat = Comdat{field<uint8_t>(aux, 14), field<uint16_t>(aux, 12) | (high_half << 16U)};
  }
  return symbol;
}

}  // namespace

uint32_t SectionHeader::alignment() const {
  const uint32_t exponent = (flags >> 20U) & 15U;
  return exponent == 0 ? 16 : 1U << (exponent - 1);
}

bool SymbolRecord::is_static() const {
  return storage_class != kClassExternal && storage_class != kClassWeakExternal;
}

std::optional<SymbolKind> SymbolRecord::kind() const {
  const bool is_function = (type & 0x30U) == 0x20;
  if (is_aux || name.empty()) {
    return std::nullopt;
  }
  if (!is_static()) {
    return is_function ? SymbolKind::kFunction : SymbolKind::kGlobal;
  }
  if (storage_class != kClassStatic && storage_class != kClassLabel) {
    return std::nullopt;
  }
  if (is_function) {
    return SymbolKind::kFunction;
  }
  const bool names_section = aux_count > 0 || name.starts_with('.');
  return names_section ? std::nullopt : std::optional(SymbolKind::kLocal);
}

Result<FileHeader> read_file_header(Bytes file, uint64_t offset) {
  const std::optional<Bytes> record = slice(file, offset, kFileHeaderSize);
  if (!record) {
    return fail("truncated: the file ends inside the COFF header");
  }
  return FileHeader{.machine = field<uint16_t>(*record, 0),
                    .section_count = field<uint16_t>(*record, 2),
                    .section_table = offset + kFileHeaderSize + field<uint16_t>(*record, 16),
                    .symbol_table = field<uint32_t>(*record, 8),
                    .symbol_count = field<uint32_t>(*record, 12)};
}

bool is_known_machine(uint16_t machine) {
  return machine == kMachineAmd64 || std::ranges::count(kOtherMachines, machine, &Machine::id) > 0;
}

Result<void> require_x64(uint16_t machine) {
  if (machine == kMachineAmd64) {
    return {};
  }
  const auto* known = std::ranges::find(kOtherMachines, machine, &Machine::id);
  if (known == kOtherMachines.end()) {
    return unsupported(fmt::format("built for an unknown processor (machine {:#06x}), not x64", machine));
  }
  return unsupported(fmt::format("built for {}, not x64", known->name));
}

Result<std::vector<SectionHeader>> read_section_headers(Bytes file, const FileHeader& header) {
  const auto table = slice(file, header.section_table, uint64_t{header.section_count} * kSectionHeaderSize);
  if (!table) {
    return fail("truncated: the file ends inside the section table");
  }
  const Bytes strings = string_table(file, header);
  std::vector<SectionHeader> sections;
  sections.reserve(header.section_count);
  for (size_t offset = 0; offset < table->size(); offset += kSectionHeaderSize) {
    const Bytes record = table->subspan(offset);
    sections.push_back({.name = section_name(record, strings),
                        .virtual_size = field<uint32_t>(record, 8),
                        .rva = field<uint32_t>(record, 12),
                        .raw_size = field<uint32_t>(record, 16),
                        .raw_offset = field<uint32_t>(record, 20),
                        .relocation_offset = field<uint32_t>(record, 24),
                        .relocation_count = field<uint16_t>(record, 32),
                        .flags = field<uint32_t>(record, 36)});
  }
  return sections;
}

Result<std::vector<SymbolRecord>> read_symbols(Bytes file, const FileHeader& header) {
  if (header.symbol_table == 0 || header.symbol_count == 0) {
    return {};
  }
  const size_t size = header.symbol_size();
  const auto table = slice(file, header.symbol_table, uint64_t{header.symbol_count} * size);
  if (!table) {
    return fail("truncated: the file ends inside the symbol table");
  }
  const Bytes strings = string_table(file, header);
  if (field<uint32_t>(strings, 0) > strings.size() || strings.size() < sizeof(uint32_t)) {
    return fail("truncated: the file ends inside the string table");
  }
  SymbolRecord aux;
  aux.is_aux = true;
  std::vector<SymbolRecord> symbols(header.symbol_count, aux);
  for (size_t index = 0; index < symbols.size(); index += 1 + symbols[index].aux_count) {
    symbols[index] = parse_symbol(table->subspan(index * size), strings, header.big);
  }
  return symbols;
}

Result<Bytes> raw_data(Bytes file, const SectionHeader& section) {
  if (section.raw_offset == 0 || section.raw_size == 0) {
    return Bytes{};
  }
  if (const std::optional<Bytes> data = slice(file, section.raw_offset, section.raw_size)) {
    return *data;
  }
  return fail(fmt::format("truncated: section {} needs {} bytes, and the file has {}", section.name,
                          uint64_t{section.raw_offset} + section.raw_size, file.size()));
}

Result<Bytes> relocation_rows(Bytes file, const SectionHeader& section) {
  uint64_t start = section.relocation_offset;
  uint64_t count = section.relocation_count;
  if (section.has_many_relocations() && count == UINT16_MAX) {
    // The first row holds the true count, itself included.
    count = std::max(field<uint32_t>(file, start), 1U) - 1;
    start += kRelocationSize;
  }
  if (const std::optional<Bytes> rows = slice(file, count != 0 ? start : 0, count * kRelocationSize)) {
    return *rows;
  }
  return fail(fmt::format("truncated: the file ends inside the relocations of {}", section.name));
}

void append_table_rows(Bytes bytes, std::vector<RuntimeFunction>& table) {
  for (size_t offset = 0; offset + sizeof(RuntimeFunction) <= bytes.size();
       offset += sizeof(RuntimeFunction)) {
    table.push_back(field<RuntimeFunction>(bytes, offset));
  }
}

}  // namespace unspool::coff
