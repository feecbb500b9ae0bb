#include "decode/image/pe_image.h"

#include <fmt/format.h>

#include <limits>

#include "decode/image/coff.h"
#include "decode/image/pe_directories.h"

namespace unspool {
namespace {

constexpr uint32_t kPeSignature = 0x00004550;
constexpr uint16_t kPe32Magic = 0x10b;
constexpr uint16_t kPe32PlusMagic = 0x20b;
constexpr size_t kDirectoriesOffset = 112;

enum class Directory : uint8_t {
  kExports = 0,
  kImports = 1,
  kExceptions = 3,
  kRelocations = 5,
  kDebug = 6,
  kLoadConfig = 10,
  kManaged = 14,
};

struct Headers {
  coff::FileHeader file;
  Bytes optional;

  Range directory(Directory which) const {
    const auto index = static_cast<uint32_t>(which);
    if (index >= field<uint32_t>(optional, kDirectoriesOffset - 4)) {
      return {};
    }
    const Bytes record = tail(optional, kDirectoriesOffset + (size_t{index} * 8));
    const auto rva = field<uint32_t>(record, 0);
    const uint64_t end = uint64_t{rva} + field<uint32_t>(record, 4);
    return rva == 0 ? Range{} : Range{rva, static_cast<Rva>(std::min<uint64_t>(end, UINT32_MAX))};
  }
};

Result<Headers> read_headers(Bytes file) {
  const std::optional<uint32_t> pe_offset = load<uint32_t>(file, 0x3c);
  const std::optional<uint32_t> signature = pe_offset ? load<uint32_t>(file, *pe_offset) : std::nullopt;
  if (!pe_offset || !signature) {
    return fail("truncated: the file ends before the PE header");
  }
  if (*signature != kPeSignature) {
    return unsupported("a DOS or 16-bit program, not a PE image");
  }
  const Result<coff::FileHeader> header = coff::read_file_header(file, uint64_t{*pe_offset} + 4);
  if (!header) {
    return fail(header.error());
  }
  const uint64_t start = uint64_t{*pe_offset} + 4 + coff::kFileHeaderSize;
  const std::optional<Bytes> optional = slice(file, start, header->section_table - start);
  if (!optional) {
    return fail("truncated: the file ends inside the optional header");
  }
  return Headers{*header, *optional};
}

Result<void> require_pe32_plus(const Headers& headers) {
  const auto magic = field<uint16_t>(headers.optional, 0);
  if (const Result<void> x64 = coff::require_x64(headers.file.machine); !x64) {
    // PE32 headers are 16 bytes shorter. Assemblies for any processor are marked as x86.
    constexpr size_t kManagedInPe32 = kDirectoriesOffset - 16 + (size_t{14} * 8);
    const bool managed = magic == kPe32Magic && field<uint32_t>(headers.optional, kManagedInPe32) != 0;
    return managed ? unsupported("a managed (.NET) image with 32-bit headers: it holds no x64 code") : x64;
  }
  if (magic != kPe32PlusMagic || headers.optional.size() < kDirectoriesOffset) {
    return fail(magic == kPe32Magic ? "a 32-bit (PE32) image, not PE32+"
                                    : "damaged: no PE32+ optional header");
  }
  return {};
}

Result<void> map_sections(Bytes file, const std::vector<coff::SectionHeader>& headers, Module& module) {
  for (const coff::SectionHeader& header : headers) {
    const Result<Bytes> data = coff::raw_data(file, header);
    if (!data) {
      return fail(data.error());
    }
    const uint32_t size = header.virtual_size != 0 ? header.virtual_size : header.raw_size;
    if (size > std::numeric_limits<Rva>::max() - header.rva) {
      return fail(fmt::format("damaged: section {} ends beyond 4 GiB", header.name));
    }
    if (!module.sections.empty() && header.rva < module.sections.back().range.end) {
      return fail(fmt::format("damaged: section {} overlaps the one before it", header.name));
    }
    module.sections.push_back({.name = std::string(header.name),
                               .range = {header.rva, header.rva + size},
                               .data = head(*data, size),
                               .executable = header.executable(),
                               .writable = header.writable()});
  }
  sort_module(module);
  return {};
}

/// The loader ignores the symbol table and tools leave stale ones behind, so a bad one only costs names.
void add_symbols(Bytes file, const Headers& headers, const std::vector<coff::SectionHeader>& sections,
                 Module& module) {
  const auto records = coff::read_symbols(file, headers.file);
  if (!records) {
    return;
  }
  for (const coff::SymbolRecord& record : *records) {
    const std::optional<SymbolKind> kind = record.kind();
    if (kind && record.section > 0 && record.section <= std::ssize(sections)) {
      const Rva section = sections[static_cast<size_t>(record.section) - 1].rva;
      module.symbols.push_back({section + record.value, *kind, record.name, record.is_static()});
    }
  }
}

/// A packer leaves the code's place empty in the file, and fills it at run time from the entry point.
bool is_packed(const Module& module, Rva entry_point) {
  const Section* start = module.section_at(entry_point);
  const bool has_empty_code = std::ranges::any_of(module.sections, [](const Section& section) {
    return section.executable && section.writable && section.data.empty();
  });
  // Incremental links have an empty .textbss too, but their entry point is in read-only code.
  return has_empty_code && start != nullptr && start->writable;
}

Result<void> require_native_code(const Headers& headers, const Module& module, Rva entry_point) {
  constexpr uint32_t kOnlyIl = 1;
  constexpr size_t kHybridMetadata = 0xc8;
  const Range managed = headers.directory(Directory::kManaged);
  const bool only_il =
      managed.size() != 0 && (field<uint32_t>(module.bytes_at(managed.begin), 16) & kOnlyIl) != 0;
  if (only_il && headers.directory(Directory::kExceptions).size() == 0) {
    return unsupported("a managed-only (.NET) image: it holds no x64 code");
  }
  if (field<uint64_t>(pe::load_config(module, headers.directory(Directory::kLoadConfig)), kHybridMetadata) !=
      0) {
    return unsupported("an ARM64EC image: its code is ARM64, not x64");
  }
  if (is_packed(module, entry_point)) {
    return unsupported("a packed image: its code is unpacked at run time, so unpack it first");
  }
  return {};
}

Result<void> read_table(Range directory, Module& module) {
  if (directory.size() == 0) {
    return {};
  }
  const std::optional<Bytes> rows = slice(module.bytes_at(directory.begin), 0, directory.size());
  if (!rows) {
    return fail(fmt::format("damaged: the function table ({} bytes at RVA {:#x}) is not inside a section",
                            directory.size(), directory.begin));
  }
  module.table_rva = directory.begin;
  coff::append_table_rows(*rows, module.table);
  return {};
}

}  // namespace

Result<Module> read_pe_image(Bytes file) {
  const Result<Headers> headers = read_headers(file);
  if (!headers) {
    return fail(headers.error());
  }
  if (const Result<void> supported = require_pe32_plus(*headers); !supported) {
    return fail(supported.error());
  }
  const auto sections = coff::read_section_headers(file, headers->file);
  if (!sections) {
    return fail(sections.error());
  }
  Module module;
  module.file = file;
  module.image_base = field<uint64_t>(headers->optional, 24);
  const auto entry_point = field<Rva>(headers->optional, 16);
  const Result<void> loaded =
      map_sections(file, *sections, module)
          .and_then([&] { return require_native_code(*headers, module, entry_point); })
          .and_then([&] { return read_table(headers->directory(Directory::kExceptions), module); });
  if (!loaded) {
    return fail(loaded.error());
  }
  if (entry_point != 0) {
    module.entry_points.push_back(entry_point);
  }
  add_symbols(file, *headers, *sections, module);
  pe::read_exports(headers->directory(Directory::kExports), module);
  pe::read_imports(headers->directory(Directory::kImports), module);
  pe::read_managed_helpers(headers->directory(Directory::kManaged), module);
  pe::read_pointers(headers->directory(Directory::kRelocations), module);
  pe::read_pdb_identity(headers->directory(Directory::kDebug), module);
  pe::read_guard_table(headers->directory(Directory::kLoadConfig), module);
  sort_module(module);
  return module;
}

}  // namespace unspool
