#include <map>
#include <utility>

#include "decode/build/object_draft.h"
#include "decode/image/object_table.h"

namespace unspool {
namespace {

using coff::ObjectDraft;

/// Read-only data, aligned to four bytes.
constexpr uint32_t kTableFlags = 0x40300040;
constexpr uint32_t kComdatFlag = 0x1000;

/// A place in a section.
struct Spot {
  size_t section = 0;
  uint32_t offset = 0;
};

/// The sections that take the rows and the records of some code.
struct Home {
  std::optional<size_t> rows;
  std::optional<size_t> records;
};

class ObjectWriter {
 public:
  explicit ObjectWriter(ObjectDraft draft) : draft_(std::move(draft)) {
    for (size_t index = 0; index < sections().size(); ++index) {
      if (sections()[index].header.rva != 0 && !sections()[index].data.empty()) {
        by_address_[sections()[index].header.rva] = index;
      }
    }
  }

  Result<FileBytes> write(const TableEdit& edit) && {
    for (size_t index = 0; index < sections().size(); ++index) {
      if (coff::is_function_table(sections()[index].header) && sections()[index].header.rva != 0) {
        remove_rows(index, edit);
      }
    }
    for (const NewTables& tables : edit.added) {
      add_tables(tables);
    }
    if (has_stray_address_) {
      return fail("a new row refers to an address that no section of the object holds");
    }
    return std::move(draft_).write();
  }

 private:
  std::vector<ObjectDraft::Section>& sections() { return draft_.sections(); }

  std::optional<Spot> find(Rva rva) {
    const auto after = by_address_.upper_bound(rva);
    if (after == by_address_.begin()) {
      return std::nullopt;
    }
    const auto& [start, index] = *std::prev(after);
    // Gaps between joined sections count as code of the one before.
    return Spot{index, rva - start};
  }

  Spot spot_of(Rva rva) {
    const std::optional<Spot> spot = find(rva);
    has_stray_address_ = has_stray_address_ || !spot;
    return spot.value_or(Spot());
  }

  /// Code that is in no COMDAT group shares one home.
  Home& home_of(size_t code) { return homes_[sections()[code].header.is_comdat() ? code : SIZE_MAX]; }

  /// A home must be kept by the linker whenever its code is.
  void note_home(size_t table, std::optional<Rva> begin, std::optional<Rva> record) {
    const std::optional<Spot> code = begin ? find(*begin) : std::nullopt;
    const std::optional<Spot> info = record ? find(*record) : std::nullopt;
    const auto goes_with_code = [&](size_t index) {
      const coff::SectionHeader& header = sections()[index].header;
      return header.is_comdat() == sections()[code->section].header.is_comdat() && !header.executable();
    };
    if (code && goes_with_code(table)) {
      home_of(code->section).rows = table;
    }
    if (code && info && goes_with_code(info->section) &&
        sections()[info->section].header.name.starts_with(".xdata")) {
      home_of(code->section).records = info->section;
    }
  }

  /// Also leaves out whatever lies between the rows, which linkers would read out of step.
  void remove_rows(size_t index, const TableEdit& edit) {
    ObjectDraft::Section& section = sections()[index];
    const FileBytes old_data = std::exchange(section.data, {});
    std::map<uint32_t, ObjectDraft::Relocation> relocations;
    for (const ObjectDraft::Relocation& relocation : std::exchange(section.relocations, {})) {
      relocations[relocation.offset] = relocation;
    }
    const auto target_at = [&](uint32_t offset) -> std::optional<Rva> {
      const auto found = relocations.find(offset);
      const std::optional<Rva> symbol =
          found != relocations.end() ? draft_.address_of(found->second.symbol) : std::nullopt;
      return symbol ? std::optional(*symbol + field<Rva>(old_data, offset)) : std::nullopt;
    };
    for (auto row = relocations.begin(); row != relocations.end();) {
      const uint32_t offset = row->first;
      const auto next = relocations.lower_bound(offset + sizeof(RuntimeFunction));
      note_home(index, target_at(offset), target_at(offset + 8));
      if (!edit.removes(target_at(offset).value_or(kNoRva))) {
        const auto new_offset = static_cast<uint32_t>(section.data.size());
        append(section.data, field<RuntimeFunction>(old_data, offset));
        for (; row != next; ++row) {
          section.relocations.push_back(
              {row->first - offset + new_offset, row->second.symbol, coff::kAddr32Nb});
        }
      }
      row = next;
    }
    section.is_changed = section.data != old_data;
    section.header.flags = kTableFlags | (section.header.flags & kComdatFlag);
  }

  size_t add_home(std::string_view stem, size_t code) {
    const coff::SectionHeader header = sections()[code].header;
    if (!header.is_comdat()) {
      return draft_.add_section(stem, kTableFlags, {});
    }
    // GNU ld ignores association, and ties sections by what follows the dollar sign. lld knows both ways.
    const std::string_view suffix = header.name.substr(std::min(header.name.find('$'), header.name.size()));
    const bool is_named_for_function = suffix.size() > 1 && suffix != "$mn" && suffix != "$x";
    const uint32_t leader = header.comdat.selection == coff::Comdat::kAssociative
                                ? header.comdat.associated
                                : static_cast<uint32_t>(code + 1);
    const coff::Comdat comdat{coff::Comdat::kAssociative, leader};
    return draft_.add_section(std::string(stem).append(is_named_for_function ? suffix : ""),
                              kTableFlags | kComdatFlag, comdat);
  }

  size_t home_for(size_t code, std::optional<size_t> Home::* part, std::string_view stem) {
    if (!(home_of(code).*part)) {
      const size_t added = add_home(stem, code);
      home_of(code).*part = added;
    }
    sections()[*(home_of(code).*part)].is_changed = true;
    return *(home_of(code).*part);
  }

  void refer(Spot field, Spot target) {
    const uint32_t symbol = draft_.symbol_for(target.section);
    store(sections()[field.section].data, field.offset, target.offset);
    sections()[field.section].relocations.push_back({field.offset, symbol, coff::kAddr32Nb});
  }

  /// The end of a row may be the end of its section, so it counts from the begin.
  void write_row(Spot at, const RuntimeFunction& row, const NewTables& tables, Spot records) {
    const Spot begin = spot_of(row.begin);
    refer(at, begin);
    refer({at.section, at.offset + 4}, {begin.section, begin.offset + row.range().size()});
    refer({at.section, at.offset + 8},
          tables.holds(row.unwind_info)
              ? Spot{records.section, records.offset + (row.unwind_info - tables.origin)}
              : spot_of(row.unwind_info));
  }

  void add_tables(const NewTables& tables) {
    if (tables.patch) {
      const Spot spot = spot_of(tables.patch->rva);
      ObjectDraft::Section& section = sections()[spot.section];
      for (size_t index = 0; index < tables.patch->bytes.size(); ++index) {
        store(section.data, spot.offset + index, tables.patch->bytes[index]);
      }
      section.is_changed = true;
    }
    Spot records;
    if (!tables.records.empty()) {
      records.section = home_for(spot_of(tables.rows.front().begin).section, &Home::records, ".xdata");
      FileBytes& data = sections()[records.section].data;
      data.resize(align_up(data.size(), 4));
      records.offset = static_cast<uint32_t>(data.size());
      data.insert(data.end(), tables.records.begin(), tables.records.end());
    }
    for (const uint32_t offset : tables.inner_rows) {
      write_row({records.section, records.offset + offset}, field<RuntimeFunction>(tables.records, offset),
                tables, records);
    }
    for (const RuntimeFunction& row : tables.rows) {
      const size_t table = home_for(spot_of(row.begin).section, &Home::rows, ".pdata");
      const Spot at{table, static_cast<uint32_t>(sections()[table].data.size())};
      append(sections()[table].data, RuntimeFunction());
      write_row(at, row, tables, records);
    }
  }

  ObjectDraft draft_;
  std::map<Rva, size_t> by_address_;
  /// By the index of a COMDAT section of code.
  std::map<size_t, Home> homes_;
  bool has_stray_address_ = false;
};

}  // namespace

Result<FileBytes> write_object(Bytes file, const TableEdit& edit) {
  return ObjectDraft::read(file).and_then(
      [&](ObjectDraft draft) { return ObjectWriter(std::move(draft)).write(edit); });
}

}  // namespace unspool
