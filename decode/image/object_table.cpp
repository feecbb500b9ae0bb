#include "decode/image/object_table.h"

#include <fmt/format.h>

#include <array>

#include "decode/tables/unwind_info.h"

namespace unspool::coff {
namespace {

constexpr uint32_t kRowSize = sizeof(RuntimeFunction);
constexpr uint32_t kFieldSize = sizeof(Rva);
constexpr uint32_t kReadOnlyData = 0x40000040;
constexpr std::array<std::string_view, 3> kFieldNames = {"begin", "end", "unwind info"};

std::string relocation_name(uint16_t type) {
  constexpr std::array<std::string_view, 17> kNames = {
      "ABSOLUTE", "ADDR64",  "ADDR32", "ADDR32NB", "REL32", "REL32_1", "REL32_2", "REL32_3", "REL32_4",
      "REL32_5",  "SECTION", "SECREL", "SECREL7",  "TOKEN", "SREL32",  "PAIR",    "SSPAN32"};
  return type < kNames.size() ? fmt::format("IMAGE_REL_AMD64_{}", kNames[type])
                              : fmt::format("a relocation of type {:#x}", type);
}

std::string_view suffix_of(std::string_view name) {
  return name.substr(std::min(name.find('$'), name.size()));
}

/// Joins the .pdata sections as GNU ld does: in the order of the file, with whatever lies between the rows.
std::vector<RuntimeFunction> join_rows(std::span<const PlacedSection> sections) {
  std::vector<uint8_t> bytes;
  uint64_t size = 0;
  for (const PlacedSection& section : sections) {
    if (is_function_table(section.header) && !section.bytes.empty()) {
      const uint64_t start = align_up(size, section.header.alignment());
      // Whole rows of zeros change nothing.
      bytes.resize(bytes.size() + ((start - size) % kRowSize));
      bytes.insert(bytes.end(), section.bytes.begin(), section.bytes.end());
      size = start + section.bytes.size();
    }
  }
  std::vector<RuntimeFunction> rows;
  append_table_rows(bytes, rows);
  // Linkers compare only begins, so an empty row or a duplicate stays on its side of the other.
  std::ranges::stable_sort(rows, {}, &RuntimeFunction::begin);
  return rows;
}

/// Reads each .pdata section as its author meant it, which the relocations show.
class TableAudit {
 public:
  TableAudit(std::span<const PlacedSection> sections, std::span<const Relocation> relocations, Module& module)
      : sections_(sections), relocations_(relocations), module_(module) {}

  void check_section(const PlacedSection& table) {
    const SectionHeader& header = table.header;
    const Relocation* first = relocation_at(header.rva);
    Rva last = first != nullptr ? first->target : kNoRva;
    uint32_t shift = 0;
    for (uint32_t offset = 0; offset + kRowSize <= table.bytes.size();) {
      if (is_filler(table, offset)) {
        offset += kFieldSize;
        continue;
      }
      const Rva function = check_row(table, offset);
      if (offset % kRowSize != shift) {
        shift = offset % kRowSize;
        report(function, LinkFault::kPadding,
               fmt::format("padding puts the row of {} at offset {:#x} of {}, which is no multiple of 12: "
                           "linkers read the rows from there on out of step",
                           name_of(function), offset, header.name));
      }
      last = function;
      offset += kRowSize;
    }
    check_header(table, last);
  }

 private:
  void report(Rva function, LinkFault::Kind kind, std::string message) {
    module_.link_faults.push_back({function, kind, std::move(message)});
  }

  std::string name_of(Rva function) const {
    const std::string_view name = module_.name_at(function);
    return name.empty() ? fmt::format("{:#x}", function) : std::string(name);
  }

  const Relocation* relocation_at(Rva field) const {
    const auto found = std::ranges::lower_bound(relocations_, field, {}, &Relocation::field);
    return found != relocations_.end() && found->field == field ? &*found : nullptr;
  }

  /// Whether the word at `offset` belongs to no row. A row's begin may lack its relocation too, but then the
  /// relocated words behind it are not whole rows.
  bool is_filler(const PlacedSection& table, uint32_t offset) const {
    const auto is_relocated = [&](uint64_t at) {
      return at < table.bytes.size() && relocation_at(table.header.rva + static_cast<Rva>(at)) != nullptr;
    };
    if (is_relocated(offset)) {
      return false;
    }
    uint64_t behind = 0;
    while (is_relocated(offset + kFieldSize + behind)) {
      behind += kFieldSize;
    }
    return behind == 0 ? field<Rva>(table.bytes, offset) == 0 : behind % kRowSize == 0;
  }

  void check_header(const PlacedSection& table, Rva function) {
    const SectionHeader& header = table.header;
    if (table.bytes.size() % kRowSize != 0) {
      report(function, LinkFault::kSize,
             fmt::format("{} has {} bytes, which is no multiple of 12: lld-link refuses it, and GNU ld reads "
                         "the rows that follow out of step",
                         header.name, table.bytes.size()));
    }
    if (header.alignment() > kFieldSize) {
      report(function, LinkFault::kPadding,
             fmt::format("{} is aligned to {} bytes, so linkers may put padding between it and other rows",
                         header.name, header.alignment()));
    }
    // A linker joins sections whose names differ only from a `$` or a second dot on.
    if (header.name.substr(0, header.name.find_first_of("$.", 1)) != ".pdata") {
      report(function, LinkFault::kFlags,
             fmt::format("{} is not joined to .pdata, so lld-link leaves its rows out of the table",
                         header.name));
    }
    if (header.output_flags() != kReadOnlyData) {
      report(
          function, LinkFault::kFlags,
          fmt::format("{} is not read-only data (flags {:#x}), so lld-link leaves its rows out of the table",
                      header.name, header.output_flags()));
    }
  }

  /// Returns the function that the row is meant for.
  Rva check_row(const PlacedSection& table, uint32_t offset) {
    const Rva at = table.header.rva + offset;
    const Relocation* begin = relocation_at(at);
    const Rva function = begin != nullptr ? begin->target : field<Rva>(table.bytes, offset);
    if (std::optional<std::string> fault = wrong_relocation(at, function)) {
      report(function, LinkFault::kRelocation, std::move(*fault));
    }
    if (const SectionHeader* code = begin != nullptr ? numbered(begin->section) : nullptr;
        code != nullptr && can_outlive(table.header, *code)) {
      report(
          function, LinkFault::kNotAssociative,
          fmt::format("{} is in a COMDAT section, and its {} is not associative: if another object has the "
                      "function too, lld-link refuses this one, and GNU ld keeps a stray row",
                      name_of(function), table.header.name));
    }
    return function;
  }

  std::optional<std::string> wrong_field(Rva field, std::string_view what, Rva function) const {
    const Relocation* relocation = relocation_at(field);
    if (relocation != nullptr && relocation->type == kAddr32Nb) {
      return std::nullopt;
    }
    return fmt::format("the {} field of {} has {}, where it needs IMAGE_REL_AMD64_ADDR32NB", what,
                       name_of(function),
                       relocation != nullptr ? relocation_name(relocation->type) : "no relocation");
  }

  std::optional<std::string> wrong_row(Rva row, std::string_view whose, Rva function) const {
    std::optional<std::string> fault;
    for (uint32_t index = 0; index < kFieldNames.size() && !fault; ++index) {
      fault =
          wrong_field(row + (index * kFieldSize), std::string(whose).append(kFieldNames[index]), function);
    }
    return fault;
  }

  /// The first RVA of a row, or of the end of its record, that is not relocated as one.
  std::optional<std::string> wrong_relocation(Rva row, Rva function) const {
    if (std::optional<std::string> fault = wrong_row(row, "", function)) {
      return fault;
    }
    const auto entry = field<RuntimeFunction>(module_.bytes_at(row), 0);
    const UnwindResult<UnwindInfo> info = parse_unwind_info(module_, entry.unwind_info);
    if (entry.is_indirect() || !info) {
      return std::nullopt;
    }
    if (info->is_chained()) {
      return wrong_row(info->handler_data() - kRowSize, "parent's ", function);
    }
    return info->has_handler() ? wrong_field(info->handler_data() - kFieldSize, "handler", function)
                               : std::nullopt;
  }

  const SectionHeader* numbered(int64_t number) const {
    return number > 0 && number <= std::ssize(sections_) ? &sections_[static_cast<size_t>(number) - 1].header
                                                         : nullptr;
  }

  /// The section whose fate this one shares.
  const SectionHeader& leader_of(const SectionHeader& section) const {
    constexpr int kMostLinks = 8;
    const SectionHeader* leader = &section;
    for (int links = 0; links < kMostLinks && leader->comdat.selection == Comdat::kAssociative; ++links) {
      const SectionHeader* next = numbered(leader->comdat.associated);
      leader = next != nullptr ? next : leader;
    }
    return *leader;
  }

  /// Whether the linker may drop `code` for another object's copy, and keep `table`.
  bool can_outlive(const SectionHeader& table, const SectionHeader& code) const {
    const SectionHeader& leader = leader_of(code);
    if (!leader.is_comdat() || leader.comdat.selection == Comdat::kNoDuplicates) {
      return false;
    }
    // MinGW's compilers tie the two only by their names, and its linkers know that.
    const bool is_tied_by_name =
        !suffix_of(code.name).empty() && suffix_of(table.name) == suffix_of(code.name);
    return !table.is_comdat() || (&leader_of(table) != &leader && !is_tied_by_name);
  }

  std::span<const PlacedSection> sections_;
  /// By field.
  std::span<const Relocation> relocations_;
  Module& module_;
};

/// A fault is reported with its function, which may have lost its row through it. If nothing else marks that
/// function, the fault goes to one that is sure to be checked.
void keep_faults_in_sight(Module& module) {
  const auto marks_function = [&](const Symbol& symbol) {
    return symbol.kind < SymbolKind::kLocal && module.is_code(symbol.rva);
  };
  const auto row = std::ranges::find_if_not(module.table, &RuntimeFunction::is_padding);
  const auto symbol = std::ranges::find_if(module.symbols, marks_function);
  if (row == module.table.end() && symbol == module.symbols.end()) {
    return;
  }
  for (LinkFault& fault : module.link_faults) {
    const auto name = std::ranges::lower_bound(module.symbols, fault.function, {}, &Symbol::rva);
    const bool is_named =
        name != module.symbols.end() && name->rva == fault.function && marks_function(*name);
    const bool has_row = fault.function != 0 && std::ranges::binary_search(module.table, fault.function, {},
                                                                           &RuntimeFunction::begin);
    if (!is_named && !has_row) {
      fault.function = row != module.table.end() ? row->begin : symbol->rva;
    }
  }
}

}  // namespace

/// MinGW names them .pdata$function, .pdata.unlikely and so on.
bool is_function_table(const SectionHeader& section) {
  return section.name.starts_with(".pdata");
}

void link_function_table(std::span<const PlacedSection> sections, std::vector<Relocation> relocations,
                         Module& module) {
  module.table = join_rows(sections);
  std::ranges::stable_sort(relocations, {}, &Relocation::field);
  TableAudit audit(sections, relocations, module);
  for (const PlacedSection& section : sections) {
    if (is_function_table(section.header) && !section.bytes.empty()) {
      audit.check_section(section);
    }
  }
  keep_faults_in_sight(module);
  std::ranges::stable_sort(module.link_faults, {}, &LinkFault::function);
}

}  // namespace unspool::coff
