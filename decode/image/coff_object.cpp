#include "decode/image/coff_object.h"

#include <fmt/format.h>

#include <array>

#include "decode/image/coff.h"

namespace unspool {
namespace {

constexpr uint64_t kObjectBase = 0x180000000;
constexpr Rva kFirstSection = 0x1000;
/// Sections are kept apart, so that running off the end of one does not look like entering the next.
constexpr uint32_t kGap = 16;
/// REL32 must reach from anywhere to anywhere.
constexpr uint64_t kLargestLayout = uint64_t{1} << 31U;
constexpr size_t kRelocationSize = 10;
constexpr uint32_t kAnonymousSignature = 0xffff0000;
constexpr size_t kBigHeaderSize = 56;
constexpr std::array<uint8_t, 16> kBigObjectId = {0xc7, 0xa1, 0xba, 0xd1, 0xee, 0xba, 0xa9, 0x4b,
                                                  0xaf, 0x20, 0xfa, 0xf6, 0x6a, 0xa4, 0xdc, 0xb8};

enum RelocationType : uint8_t { kAddr64 = 1, kAddr32 = 2, kAddr32Nb = 3, kRel32 = 4, kRel32Plus5 = 9 };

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

/// MinGW names them .pdata$function, .pdata.unlikely and so on.
bool is_function_table(std::string_view name) {
  return name.starts_with(".pdata");
}

template <class T>
void add_to_field(std::span<uint8_t> bytes, uint64_t offset, uint64_t amount) {
  store<T>(bytes, offset, static_cast<T>(field<T>(bytes, offset) + amount));
}

class Linker {
 public:
  Linker(Bytes file, std::vector<coff::SectionHeader> sections, std::vector<coff::SymbolRecord> symbols)
      : file_(file),
        sections_(std::move(sections)),
        symbols_(std::move(symbols)),
        contents_(sections_.size()) {
    module_.image_base = kObjectBase;
  }

  Result<Module> link() && {
    if (const Result<void> placed = place_sections(); !placed) {
      return fail(placed.error());
    }
    place_symbols();
    for (size_t index = 0; index < sections_.size(); ++index) {
      if (const Result<void> relocated = relocate(sections_[index], contents_[index]); !relocated) {
        return fail(relocated.error());
      }
      if (is_function_table(sections_[index].name)) {
        coff::append_table_rows(contents_[index], module_.table);
      }
    }
    std::ranges::sort(module_.table);
    sort_module(module_);
    return std::move(module_);
  }

 private:
  Result<void> place_sections() {
    uint64_t copied = 0;
    for (size_t index = 0; index < sections_.size(); ++index) {
      coff::SectionHeader& header = sections_[index];
      const Result<Bytes> data = coff::raw_data(file_, header);
      if (!data) {
        return fail(data.error());
      }
      header.rva = 0;
      if (header.removed_by_linker() || header.name.starts_with(".debug")) {
        continue;
      }
      copied += data->size();
      if (copied > file_.size()) {
        return fail("damaged: sections share bytes of the file");
      }
      // Only the address of a large zero-filled array matters here.
      const uint32_t size = data->empty() ? std::min(header.raw_size, 1U << 20U) : header.raw_size;
      const uint64_t start = align_up(next_, std::max(header.alignment(), kGap));
      next_ = start + size + kGap;
      if (next_ + (symbols_.size() * kGap) > kLargestLayout) {
        return fail("too large: the sections need more than 2 GiB");
      }
      header.rva = static_cast<Rva>(start);
      contents_[index] = module_.keep(std::vector<uint8_t>(data->begin(), data->end()));
      module_.sections.push_back({.name = std::string(header.name),
                                  .range = {header.rva, header.rva + size},
                                  .data = contents_[index],
                                  .executable = header.executable(),
                                  .writable = header.writable()});
    }
    return {};
  }

  std::optional<Rva> defined_address(const coff::SymbolRecord& symbol) const {
    if (symbol.section <= 0 || symbol.section > std::ssize(sections_)) {
      return std::nullopt;
    }
    const Rva section = sections_[static_cast<size_t>(symbol.section) - 1].rva;
    return section != 0 ? std::optional(section + symbol.value) : std::nullopt;
  }

  void place_symbols() {
    addresses_.resize(symbols_.size());
    for (size_t index = 0; index < symbols_.size(); ++index) {
      const coff::SymbolRecord& symbol = symbols_[index];
      const bool has_default = symbol.weak_default && *symbol.weak_default < symbols_.size();
      const std::optional<Rva> defined =
          defined_address(has_default ? symbols_[*symbol.weak_default] : symbol);
      if (defined) {
        addresses_[index] = *defined;
        if (const std::optional<SymbolKind> kind = symbol.kind()) {
          module_.symbols.push_back({*defined, *kind, symbol.name, symbol.is_static()});
        }
      } else if (!symbol.is_aux && symbol.section == 0 && symbol.name != "__ImageBase") {
        // The linker defines __ImageBase as RVA 0, and MSVC's jump tables count from it.
        addresses_[index] = static_cast<Rva>(next_);
        module_.imports.push_back({addresses_[index], symbol.name});
        next_ += kGap;
      }
    }
  }

  Result<Bytes> relocation_rows(const coff::SectionHeader& section) {
    uint64_t start = section.relocation_offset;
    uint64_t count = section.relocation_count;
    if (section.has_many_relocations() && count == UINT16_MAX) {
      // The first row holds the true count, itself included.
      count = std::max(field<uint32_t>(file_, start), 1U) - 1;
      start += kRelocationSize;
    }
    const std::optional<Bytes> rows = slice(file_, start, count * kRelocationSize);
    if (!rows) {
      return fail(fmt::format("truncated: the file ends inside the relocations of {}", section.name));
    }
    relocation_bytes_ += rows->size();
    if (relocation_bytes_ > file_.size()) {
      return fail("damaged: sections share relocations");
    }
    return *rows;
  }

  Result<void> relocate(const coff::SectionHeader& section, std::span<uint8_t> bytes) {
    if (bytes.empty() || section.relocation_count == 0) {
      return {};
    }
    const Result<Bytes> rows = relocation_rows(section);
    if (!rows) {
      return fail(rows.error());
    }
    for (Bytes row = *rows; !row.empty(); row = tail(row, kRelocationSize)) {
      const auto offset = field<uint32_t>(row, 0);
      const auto symbol = field<uint32_t>(row, 4);
      if (symbol >= addresses_.size() || offset >= bytes.size()) {
        return fail(fmt::format("damaged: a relocation of {} is out of range", section.name));
      }
      apply(field<uint16_t>(row, 8), bytes, section.rva, offset, addresses_[symbol]);
    }
    return {};
  }

  /// The addend is in the field. Section-relative types serve debug data and TLS, and are left alone.
  void apply(uint16_t type, std::span<uint8_t> bytes, Rva section, uint32_t offset, Rva target) {
    if (type == kAddr64) {
      module_.pointer_targets.push_back(target + field<Rva>(bytes, offset));
      add_to_field<uint64_t>(bytes, offset, kObjectBase + target);
    } else if (type == kAddr32) {
      add_to_field<uint32_t>(bytes, offset, kObjectBase + target);
    } else if (type == kAddr32Nb) {
      add_to_field<uint32_t>(bytes, offset, target);
    } else if (type >= kRel32 && type <= kRel32Plus5) {
      const uint64_t next_instruction = uint64_t{section} + offset + 4 + (type - kRel32);
      add_to_field<uint32_t>(bytes, offset, target - next_instruction);
    }
  }

  Bytes file_;
  std::vector<coff::SectionHeader> sections_;
  std::vector<coff::SymbolRecord> symbols_;
  std::vector<std::span<uint8_t>> contents_;
  std::vector<Rva> addresses_;
  uint64_t next_ = kFirstSection;
  uint64_t relocation_bytes_ = 0;
  Module module_;
};

/// GCC's slim LTO objects have the usual sections, all empty.
bool holds_only_gcc_lto(const std::vector<coff::SymbolRecord>& symbols) {
  return std::ranges::count(symbols, "__gnu_lto_slim", &coff::SymbolRecord::name) > 0;
}

}  // namespace

bool looks_like_object(Bytes file) {
  return field<uint32_t>(file, 0) == kAnonymousSignature || coff::is_known_machine(field<uint16_t>(file, 0));
}

bool is_import_stub(Bytes file) {
  return field<uint32_t>(file, 0) == kAnonymousSignature && load<uint16_t>(file, 4) == 0;
}

Result<Module> read_coff_object(Bytes file) {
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
  return Linker(file, std::move(*sections), std::move(*symbols)).link();
}

}  // namespace unspool
