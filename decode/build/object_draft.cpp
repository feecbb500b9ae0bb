#include "decode/build/object_draft.h"

#include <fmt/format.h>

namespace unspool::coff {
namespace {

constexpr uint32_t kManyRelocations = 0x01000000;
constexpr size_t kShortName = 8;
constexpr size_t kLineNumberSize = 6;

Result<ObjectDraft::Section> read_section(Bytes file, const SectionHeader& header, Bytes raw_header) {
  const Result<Bytes> data = raw_data(file, header);
  const Result<Bytes> rows = data ? relocation_rows(file, header) : data;
  if (!rows) {
    return fail(rows.error());
  }
  ObjectDraft::Section section{.header = header,
                               .data = {data->begin(), data->end()},
                               .raw_header = {raw_header.begin(), raw_header.end()}};
  for (Bytes row = *rows; !row.empty(); row = tail(row, kRelocationSize)) {
    section.relocations.push_back(
        {field<uint32_t>(row, 0), field<uint32_t>(row, 4), field<uint16_t>(row, 8)});
  }
  section.line_numbers =
      head(tail(file, field<uint32_t>(raw_header, 28)), field<uint16_t>(raw_header, 34) * kLineNumberSize);
  return section;
}

void append_relocation(FileBytes& file, const ObjectDraft::Relocation& relocation) {
  append(file, relocation.offset);
  append(file, relocation.symbol);
  append(file, relocation.type);
}

/// The form for an offset into the string table that has more than seven digits.
std::string base64_name(uint32_t offset) {
  constexpr std::string_view kAlphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string name = "//";
  for (int shift = 30; shift >= 0; shift -= 6) {
    name += kAlphabet[(offset >> shift) % 64];
  }
  return name;
}

/// The CRC that a section's definition holds. Linkers compare it before they fold sections.
uint32_t checksum_of(Bytes data) {
  uint32_t crc = 0;
  for (const uint8_t byte : data) {
    crc ^= byte;
    for (int bit = 0; bit < 8; ++bit) {
      crc = (crc >> 1U) ^ ((crc & 1U) != 0 ? 0xedb88320 : 0);
    }
  }
  return crc;
}

}  // namespace

Result<ObjectDraft> ObjectDraft::read(Bytes file) {
  Result<ObjectFile> object = read_placed_object(file);
  if (!object) {
    return fail(object.error());
  }
  ObjectDraft draft;
  draft.file_ = file;
  draft.object_ = std::move(*object);
  const FileHeader& header = draft.object_.header;
  uint64_t total = 0;
  for (const SectionHeader& old : draft.object_.sections) {
    const uint64_t at = header.section_table + (draft.sections_.size() * kSectionHeaderSize);
    Result<Section> section = read_section(file, old, file.subspan(at, kSectionHeaderSize));
    if (!section) {
      return fail(section.error());
    }
    total +=
        section->data.size() + (section->relocations.size() * kRelocationSize) + section->line_numbers.size();
    if (total > file.size()) {
      return fail("damaged: sections share bytes of the file");
    }
    draft.sections_.push_back(std::move(*section));
  }
  const std::vector<SymbolRecord>& symbols = draft.object_.symbols;
  for (size_t index = symbols.size(); index-- > 0;) {
    const SymbolRecord& symbol = symbols[index];
    if (symbol.comdat && symbol.value == 0 && symbol.section > 0 &&
        symbol.section <= std::ssize(draft.sections_)) {
      draft.sections_[static_cast<size_t>(symbol.section) - 1].symbol = static_cast<uint32_t>(index);
    }
  }
  const Bytes table = symbols.empty() ? Bytes() : tail(file, header.symbol_table);
  const Bytes records = head(table, symbols.size() * header.symbol_size());
  const Bytes strings = head(tail(table, records.size()), field<uint32_t>(table, records.size()));
  draft.symbols_.assign(records.begin(), records.end());
  draft.strings_.assign(strings.begin(), strings.end());
  draft.strings_.resize(std::max(strings.size(), sizeof(uint32_t)));
  return draft;
}

std::optional<Rva> ObjectDraft::address_of(uint32_t symbol) const {
  const std::vector<SymbolRecord>& symbols = object_.symbols;
  if (symbol < symbols.size() && symbols[symbol].section == 0) {
    symbol = symbols[symbol].weak_default.value_or(symbol);
  }
  if (symbol >= symbols.size() || symbols[symbol].section <= 0 ||
      symbols[symbol].section > std::ssize(object_.sections)) {
    return std::nullopt;
  }
  return object_.sections[static_cast<size_t>(symbols[symbol].section) - 1].rva + symbols[symbol].value;
}

uint32_t ObjectDraft::add_string(std::string_view text) {
  const auto offset = static_cast<uint32_t>(strings_.size());
  strings_.insert(strings_.end(), text.begin(), text.end());
  strings_.push_back(0);
  return offset;
}

uint32_t ObjectDraft::add_symbol(std::string_view name, size_t section, uint8_t aux_count) {
  constexpr uint8_t kStatic = 3;
  const size_t size = object_.header.symbol_size();
  FileBytes record(size * (1U + aux_count));
  if (name.size() <= kShortName) {
    std::ranges::copy(name, record.begin());
  } else {
    store(record, 4, add_string(name));
  }
  // In an ordinary object the upper half falls on the type, which is zero too.
  store(record, 12, static_cast<uint32_t>(section + 1));
  record[size - 2] = kStatic;
  record[size - 1] = aux_count;
  const auto index = static_cast<uint32_t>(symbols_.size() / size);
  symbols_.insert(symbols_.end(), record.begin(), record.end());
  return index;
}

size_t ObjectDraft::add_section(std::string_view name, uint32_t flags, Comdat comdat) {
  constexpr uint32_t kLargestDecimal = 9'999'999;
  const size_t index = sections_.size();
  Section section{.header = {.flags = flags, .comdat = comdat},
                  .symbol = add_symbol(name, index, 1),
                  .is_changed = true,
                  .raw_header = FileBytes(kSectionHeaderSize)};
  std::string field_text(name);
  if (name.size() > kShortName) {
    const uint32_t offset = add_string(name);
    field_text = offset <= kLargestDecimal ? fmt::format("/{}", offset) : base64_name(offset);
  }
  std::ranges::copy(field_text, section.raw_header.begin());
  const std::span<uint8_t> aux = std::span(symbols_).last(object_.header.symbol_size());
  store(aux, 12, static_cast<uint16_t>(comdat.associated));
  store(aux, 14, comdat.selection);
  store(aux, 16, static_cast<uint16_t>(comdat.associated >> 16U));
  sections_.push_back(std::move(section));
  return index;
}

uint32_t ObjectDraft::symbol_for(size_t section) {
  std::optional<uint32_t>& symbol = sections_[section].symbol;
  if (!symbol) {
    symbol = add_symbol(".start", section, 0);
  }
  return *symbol;
}

void ObjectDraft::update_definition(const Section& section) {
  const size_t size = object_.header.symbol_size();
  const size_t aux = (size_t{section.symbol.value_or(0)} + 1) * size;
  if (section.is_changed && section.symbol && field<uint8_t>(symbols_, aux - 1) != 0) {
    store(symbols_, aux, static_cast<uint32_t>(section.data.size()));
    store(symbols_, aux + 4, static_cast<uint16_t>(std::min<size_t>(section.relocations.size(), UINT16_MAX)));
    store(symbols_, aux + 8, checksum_of(section.data));
  }
}

void ObjectDraft::append_contents(Section& section, FileBytes& file) {
  const auto place = [&](size_t header_field, bool is_empty) {
    store(section.raw_header, header_field, static_cast<uint32_t>(is_empty ? 0 : file.size()));
  };
  file.resize(align_up(file.size(), 4));
  if (section.is_changed) {
    store(section.raw_header, 16, static_cast<uint32_t>(section.data.size()));
  }
  place(20, section.data.empty());
  file.insert(file.end(), section.data.begin(), section.data.end());

  const size_t count = section.relocations.size();
  const bool has_many = count >= UINT16_MAX;
  place(24, count == 0);
  if (has_many) {
    append_relocation(file, {.offset = static_cast<uint32_t>(count + 1)});
  }
  for (const Relocation& relocation : section.relocations) {
    append_relocation(file, relocation);
  }
  store(section.raw_header, 32, static_cast<uint16_t>(has_many ? UINT16_MAX : count));
  store(section.raw_header, 36,
        (section.header.flags & ~kManyRelocations) | (has_many ? kManyRelocations : 0));

  place(28, section.line_numbers.empty());
  file.insert(file.end(), section.line_numbers.begin(), section.line_numbers.end());
}

Result<FileBytes> ObjectDraft::write() && {
  constexpr size_t kMostSections = 65'279;
  const FileHeader& header = object_.header;
  if (!header.big && sections_.size() > kMostSections) {
    return fail("too large: the object has no room for more sections, so assemble it as a bigobj");
  }
  const Bytes old_header = head(file_, header.section_table);
  FileBytes file(old_header.begin(), old_header.end());
  file.resize(header.section_table + (sections_.size() * kSectionHeaderSize));
  auto next_header = static_cast<ptrdiff_t>(header.section_table);
  for (Section& section : sections_) {
    update_definition(section);
    append_contents(section, file);
    std::ranges::copy(section.raw_header, file.begin() + next_header);
    next_header += kSectionHeaderSize;
  }
  if (header.big) {
    store(file, 44, static_cast<uint32_t>(sections_.size()));
  } else {
    store(file, 2, static_cast<uint16_t>(sections_.size()));
  }
  store(file, header.big ? 48 : 8, static_cast<uint32_t>(file.size()));
  store(file, header.big ? 52 : 12, static_cast<uint32_t>(symbols_.size() / header.symbol_size()));
  store(strings_, 0, static_cast<uint32_t>(strings_.size()));
  file.insert(file.end(), symbols_.begin(), symbols_.end());
  file.insert(file.end(), strings_.begin(), strings_.end());
  if (file.size() > UINT32_MAX) {
    return fail("too large: the object would pass 4 GiB");
  }
  return file;
}

}  // namespace unspool::coff
