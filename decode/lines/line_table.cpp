#include "decode/lines/line_table.h"

#include <deque>

#include "decode/image/object_table.h"

namespace unspool {
namespace {

/// A debugging section of an object, with its relocations applied. Addresses become RVAs.
std::vector<uint8_t> relocated(Bytes file, const ObjectFile& object, const coff::SectionHeader& section) {
  const Bytes data = coff::raw_data(file, section).value_or(Bytes());
  std::vector<uint8_t> bytes(data.begin(), data.end());
  for (Bytes row = coff::relocation_rows(file, section).value_or(Bytes()); !row.empty();
       row = tail(row, coff::kRelocationSize)) {
    constexpr uint16_t kSectionNumber = 10;
    const auto offset = field<uint32_t>(row, 0);
    const auto index = field<uint32_t>(row, 4);
    const coff::SymbolRecord symbol =
        index < object.symbols.size() ? object.symbols[index] : coff::SymbolRecord();
    if (symbol.section > 0 && symbol.section <= std::ssize(object.sections) &&
        field<uint16_t>(row, 8) != kSectionNumber) {
      // Debugging sections have no RVA, so this also gives the offsets into them.
      const Rva target = object.sections[static_cast<size_t>(symbol.section) - 1].rva + symbol.value;
      store(bytes, offset, field<uint32_t>(bytes, offset) + target);
    }
  }
  return bytes;
}

void add_object_lines(Bytes file, LineTable& table) {
  const Result<ObjectFile> object = read_placed_object(file);
  if (!object) {
    return;
  }
  // Sections of a damaged file may all claim the same bytes.
  uint64_t work = 0;
  std::deque<std::vector<uint8_t>> copies;
  const auto sections_named = [&](std::string_view name) {
    std::vector<Bytes> found;
    for (const coff::SectionHeader& section : object->sections) {
      work += section.name == name ? uint64_t{section.raw_size} + section.relocation_count : 0;
      if (section.name == name && work <= file.size()) {
        found.emplace_back(copies.emplace_back(relocated(file, *object, section)));
      }
    }
    return found;
  };
  const auto first_named = [&](std::string_view name) {
    const std::vector<Bytes> found = sections_named(name);
    return found.empty() ? Bytes() : found.front();
  };
  DwarfLines dwarf{.strings = first_named(".debug_str"), .line_strings = first_named(".debug_line_str")};
  for (const Bytes section : sections_named(".debug_line")) {
    dwarf.programs = section;
    add_dwarf_lines(dwarf, table);
  }
  if (table.rows().empty()) {
    add_codeview_lines(sections_named(".debug$S"), table);
    add_stabs_lines(first_named(".stab"), first_named(".stabstr"), 0, table);
  }
}

Bytes section_named(const Module& module, std::string_view name) {
  const auto found = std::ranges::find(module.sections, name, &Section::name);
  return found != module.sections.end() ? found->data : Bytes();
}

}  // namespace

uint32_t LineTable::add_file(std::string path) {
  const auto [known, is_new] = numbers_.try_emplace(path, static_cast<uint32_t>(paths_.size()));
  if (is_new) {
    paths_.push_back(std::move(path));
  }
  return known->second;
}

void LineTable::add(const Row& row) {
  if (row.code.size() == 0 || row.line == 0) {
    return;
  }
  Row* last = rows_.empty() ? nullptr : &rows_.back();
  if (last != nullptr && last->code.end == row.code.begin && last->file == row.file &&
      last->line == row.line) {
    last->code.end = row.code.end;
  } else {
    rows_.push_back(row);
  }
}

void LineTable::sort() {
  std::ranges::stable_sort(rows_, {}, [](const Row& row) { return row.code.begin; });
}

const LineTable::Row* LineTable::find(Rva rva) const {
  const auto after = std::ranges::upper_bound(rows_, rva, {}, [](const Row& row) { return row.code.begin; });
  return after != rows_.begin() && std::prev(after)->code.contains(rva) ? &*std::prev(after) : nullptr;
}

LineTable read_line_table(const Module& module) {
  LineTable table;
  if (looks_like_object(module.file)) {
    add_object_lines(module.file, table);
  } else {
    add_dwarf_lines({section_named(module, ".debug_line"), section_named(module, ".debug_str"),
                     section_named(module, ".debug_line_str"), module.image_base},
                    table);
    if (table.rows().empty()) {
      add_stabs_lines(section_named(module, ".stab"), section_named(module, ".stabstr"), module.image_base,
                      table);
    }
  }
  table.sort();
  return table;
}

}  // namespace unspool
