#include "decode/image/coff_object.h"

#include <fmt/format.h>

#include <array>

#include "decode/image/object_table.h"

namespace unspool {
namespace {

constexpr uint64_t kObjectBase = 0x180000000;
/// For code that holds whole addresses in 32 bits, which links only below 2 GiB.
constexpr uint64_t kLowObjectBase = 0x1f400000;
/// REL32 must reach from anywhere to anywhere.
constexpr uint64_t kLargestLayout = uint64_t{1} << 31U;
constexpr uint32_t kAnonymousSignature = 0xffff0000;
constexpr size_t kBigHeaderSize = 56;
constexpr std::array<uint8_t, 16> kBigObjectId = {0xc7, 0xa1, 0xba, 0xd1, 0xee, 0xba, 0xa9, 0x4b,
                                                  0xaf, 0x20, 0xfa, 0xf6, 0x6a, 0xa4, 0xdc, 0xb8};

Result<coff::FileHeader> read_object_header(Bytes file) {
  if (field<uint32_t>(file, 0) != kAnonymousSignature) {
    return coff::read_file_header(file, 0);
  }
  if (is_import_stub(file)) {
    return unsupported("a member of an import library: it holds no code");
  }
  if (file.size() < kBigHeaderSize) {
    return fail("truncated: the file ends inside the COFF header");
  }
  if (!std::ranges::equal(file.subspan(12, kBigObjectId.size()), kBigObjectId)) {
    return unsupported(
        "a link-time code generation (/GL) object: it holds no machine code, so check the linked image");
  }
  return coff::FileHeader{.machine = field<uint16_t>(file, 6),
                          .section_count = field<uint32_t>(file, 44),
                          .section_table = kBigHeaderSize,
                          .symbol_table = field<uint32_t>(file, 48),
                          .symbol_count = field<uint32_t>(file, 52),
                          .big = true};
}

bool is_short_address(uint16_t type) {
  return type == coff::kAddr32 || type == coff::kGnuAddr32;
}

template <class T>
void add_to_field(std::span<uint8_t> bytes, uint64_t amount) {
  store<T>(bytes, 0, static_cast<T>(field<T>(bytes, 0) + amount));
}

/// Gives each COMDAT section what the first symbol that defines it says.
void attach_comdats(std::vector<coff::SectionHeader>& sections,
                    const std::vector<coff::SymbolRecord>& symbols) {
  for (const coff::SymbolRecord& symbol : symbols) {
    if (symbol.comdat && symbol.section > 0 && symbol.section <= std::ssize(sections)) {
      coff::SectionHeader& section = sections[static_cast<size_t>(symbol.section) - 1];
      if (section.is_comdat() && section.comdat.selection == 0) {
        section.comdat = *symbol.comdat;
      }
    }
  }
}

class Linker {
 public:
  Linker(Bytes file, std::vector<coff::SymbolRecord> symbols) : file_(file), symbols_(std::move(symbols)) {}

  Result<Module> link(const std::vector<coff::SectionHeader>& headers) && {
    const uint64_t room_for_imports = std::min<uint64_t>(symbols_.size() * coff::kSectionGap, kLargestLayout);
    Result<coff::Layout> layout =
        coff::place_sections(file_, headers, kLargestLayout - room_for_imports, module_);
    if (!layout) {
      return fail(layout.error());
    }
    module_.file = file_;
    sections_ = std::move(layout->sections);
    place_symbols(layout->end);
    if (const Result<void> found = find_relocations(); !found) {
      return fail(found.error());
    }
    module_.image_base = holds_short_addresses() ? kLowObjectBase : kObjectBase;
    for (size_t index = 0; index < sections_.size(); ++index) {
      if (const Result<void> relocated = relocate(sections_[index], relocation_rows_[index]); !relocated) {
        return fail(relocated.error());
      }
    }
    sort_module(module_);
    coff::link_function_table(sections_, std::move(applied_), module_);
    return std::move(module_);
  }

 private:
  std::optional<Rva> defined_address(const coff::SymbolRecord& symbol) const {
    if (symbol.section <= 0 || symbol.section > std::ssize(sections_)) {
      return std::nullopt;
    }
    const Rva section = sections_[static_cast<size_t>(symbol.section) - 1].header.rva;
    return section != 0 ? std::optional(section + symbol.value) : std::nullopt;
  }

  const coff::SymbolRecord& definition_of(const coff::SymbolRecord& symbol) const {
    const bool has_default = symbol.weak_default && *symbol.weak_default < symbols_.size();
    return has_default ? symbols_[*symbol.weak_default] : symbol;
  }

  /// Undefined symbols get addresses from `next` on.
  void place_symbols(uint64_t next) {
    addresses_.resize(symbols_.size());
    for (size_t index = 0; index < symbols_.size(); ++index) {
      const coff::SymbolRecord& symbol = symbols_[index];
      if (const std::optional<Rva> defined = defined_address(definition_of(symbol))) {
        addresses_[index] = *defined;
        if (const std::optional<SymbolKind> kind = symbol.kind()) {
          module_.symbols.push_back({*defined, *kind, symbol.name, symbol.is_static()});
        }
      } else if (!symbol.is_aux && symbol.section == 0 && symbol.name != "__ImageBase") {
        // The linker defines __ImageBase as RVA 0, and MSVC's jump tables count from it.
        addresses_[index] = static_cast<Rva>(next);
        module_.imports.push_back({addresses_[index], symbol.name});
        next += coff::kSectionGap;
      }
    }
  }

  Result<Bytes> relocation_rows(const coff::SectionHeader& section) {
    Result<Bytes> rows = coff::relocation_rows(file_, section);
    if (!rows) {
      return rows;
    }
    relocation_bytes_ += rows->size();
    if (relocation_bytes_ > file_.size()) {
      return fail("damaged: sections share relocations");
    }
    return *rows;
  }

  Result<void> find_relocations() {
    for (const coff::PlacedSection& section : sections_) {
      const bool has_none = section.bytes.empty() || section.header.relocation_count == 0;
      const Result<Bytes> rows = has_none ? Bytes{} : relocation_rows(section.header);
      if (!rows) {
        return fail(rows.error());
      }
      relocation_rows_.push_back(*rows);
    }
    return {};
  }

  /// ADDR32 in the function table is a mistake, and no reason to move the object.
  bool holds_short_addresses() const {
    for (size_t index = 0; index < sections_.size(); ++index) {
      for (Bytes row = relocation_rows_[index]; !row.empty(); row = tail(row, coff::kRelocationSize)) {
        if (is_short_address(field<uint16_t>(row, 8)) && !coff::is_function_table(sections_[index].header)) {
          return true;
        }
      }
    }
    return false;
  }

  Result<void> relocate(const coff::PlacedSection& section, Bytes rows) {
    for (Bytes row = rows; !row.empty(); row = tail(row, coff::kRelocationSize)) {
      const auto offset = field<uint32_t>(row, 0);
      const auto index = field<uint32_t>(row, 4);
      const auto type = field<uint16_t>(row, 8);
      if (index >= addresses_.size() || offset >= section.bytes.size()) {
        return fail(fmt::format("damaged: a relocation of {} is out of range", section.header.name));
      }
      if (type == coff::kAbsolute) {
        continue;
      }
      const coff::SymbolRecord& symbol = symbols_[index];
      const coff::Relocation relocation{.field = section.header.rva + offset,
                                        .type = type,
                                        .target = addresses_[index] + field<Rva>(section.bytes, offset),
                                        .section = definition_of(symbol).section};
      apply(relocation, section.bytes.subspan(offset), addresses_[index]);
      applied_.push_back(relocation);
      if (symbol.weak_default) {
        module_.weak_references.push_back(relocation.field);
      }
    }
    return {};
  }

  /// The addend is in the field. Section-relative types serve debug data and TLS, and are left alone.
  void apply(const coff::Relocation& relocation, std::span<uint8_t> bytes, Rva symbol) {
    const uint16_t type = relocation.type;
    if (type == coff::kAddr64) {
      module_.pointer_targets.push_back(relocation.target);
      add_to_field<uint64_t>(bytes, module_.image_base + symbol);
    } else if (is_short_address(type)) {
      module_.pointer_targets.push_back(relocation.target);
      add_to_field<uint32_t>(bytes, module_.image_base + symbol);
    } else if (type == coff::kAddr32Nb) {
      add_to_field<uint32_t>(bytes, symbol);
    } else if (type >= coff::kRel32 && type <= coff::kRel32Plus5) {
      const uint64_t next_instruction = uint64_t{relocation.field} + 4 + (type - coff::kRel32);
      add_to_field<uint32_t>(bytes, symbol - next_instruction);
    } else if (type == coff::kGnuRel64) {
      add_to_field<uint64_t>(bytes, symbol - (uint64_t{relocation.field} + 8));
    }
  }

  Bytes file_;
  std::vector<coff::SymbolRecord> symbols_;
  /// For each symbol.
  std::vector<Rva> addresses_;
  std::vector<coff::PlacedSection> sections_;
  /// For each section.
  std::vector<Bytes> relocation_rows_;
  uint64_t relocation_bytes_ = 0;
  std::vector<coff::Relocation> applied_;
  Module module_;
};

/// GCC's slim LTO objects have the usual sections, all empty.
bool holds_only_gcc_lto(const std::vector<coff::SymbolRecord>& symbols) {
  return std::ranges::count(symbols, "__gnu_lto_slim", &coff::SymbolRecord::name) > 0;
}

Result<ObjectFile> read_object_file(Bytes file) {
  const Result<coff::FileHeader> header = read_object_header(file);
  if (!header) {
    return fail(header.error());
  }
  if (const Result<void> x64 = coff::require_x64(header->machine); !x64) {
    return fail(x64.error());
  }
  auto sections = coff::read_section_headers(file, *header);
  if (!sections) {
    return fail(sections.error());
  }
  auto symbols = coff::read_symbols(file, *header);
  if (!symbols) {
    return fail(symbols.error());
  }
  if (holds_only_gcc_lto(*symbols)) {
    return unsupported("a GCC LTO object: it holds no machine code, so check the linked image");
  }
  attach_comdats(*sections, *symbols);
  return ObjectFile{*header, std::move(*sections), std::move(*symbols)};
}

}  // namespace

bool looks_like_object(Bytes file) {
  return field<uint32_t>(file, 0) == kAnonymousSignature || coff::is_known_machine(field<uint16_t>(file, 0));
}

bool is_import_stub(Bytes file) {
  return field<uint32_t>(file, 0) == kAnonymousSignature && load<uint16_t>(file, 4) == 0;
}

Result<Module> read_coff_object(Bytes file) {
  return read_object_file(file).and_then(
      [&](ObjectFile object) { return Linker(file, std::move(object.symbols)).link(object.sections); });
}

Result<ObjectFile> read_placed_object(Bytes file) {
  Result<ObjectFile> object = read_object_file(file);
  Module copies;
  const Result<coff::Layout> layout =
      object ? coff::place_sections(file, object->sections, kLargestLayout, copies) : fail(object.error());
  if (!layout) {
    return fail(layout.error());
  }
  std::ranges::transform(layout->sections, object->sections.begin(), &coff::PlacedSection::header);
  return object;
}

}  // namespace unspool
