#include "emu/unwinders/ntdll_image.h"

#include "emu/machine/trusted_cpu.h"

namespace unspool {
namespace {

constexpr uint64_t kLargestNtdll = uint64_t{64} << 20U;

/// Zero if there is none. A forwarder is no function.
Rva find_export(const Module& image, std::string_view name, bool is_function) {
  const auto found = std::ranges::find_if(image.symbols, [&](const Symbol& symbol) {
    return symbol.name == name && symbol.kind == SymbolKind::kExported;
  });
  return found != image.symbols.end() && image.is_code(found->rva) == is_function ? found->rva : 0;
}

void take_over_exports(const Module& image, LoadedNtdll& ntdll) {
  const auto take_over = [&](std::string_view name, HostedExport which) {
    if (const Rva rva = find_export(image, name, true); rva != 0) {
      store(ntdll.bytes, rva, TrustedCpu::kHalt);
      ntdll.hosted.emplace(rva, which);
    }
  };
  // That is how Windows's unwinder refuses a table.
  take_over("RtlRaiseStatus", HostedExport::kRaise);
  take_over("RtlRaiseException", HostedExport::kRaise);
  ntdll.inverted_table = find_export(image, "KiUserInvertedFunctionTable", false);
  if (ntdll.inverted_table != 0) {
    ntdll.own_lookup = find_export(image, "RtlLookupFunctionEntry", true);
    return;
  }
  // Without that table, a lookup would search the loader's lists, which do not exist here.
  take_over("RtlLookupFunctionEntry", HostedExport::kLookupEntry);
  take_over("RtlLookupFunctionTable", HostedExport::kLookupTable);
}

}  // namespace

Result<LoadedNtdll> load_ntdll(const Module& image) {
  const Rva virtual_unwind = find_export(image, "RtlVirtualUnwind", true);
  if (virtual_unwind == 0) {
    return fail("not an ntdll.dll: it does not export RtlVirtualUnwind");
  }
  if (image.sections.back().range.end > kLargestNtdll) {
    return fail("too large: an ntdll.dll may take at most 64 MiB");
  }
  LoadedNtdll ntdll{.bytes = std::vector<uint8_t>(align_up(image.sections.back().range.end, 0x1000)),
                    .virtual_unwind = virtual_unwind};
  for (const Section& section : image.sections) {
    std::ranges::copy(section.data, ntdll.bytes.begin() + section.range.begin);
    if (section.executable) {
      ntdll.code = {std::min(ntdll.code.begin, section.range.begin & ~0xfffU), section.range.end};
    }
  }
  for (const Rva pointer : image.relocations) {
    store(ntdll.bytes, pointer, field<uint64_t>(ntdll.bytes, pointer) + (kNtdllBase - image.image_base));
  }
  take_over_exports(image, ntdll);
  return ntdll;
}

}  // namespace unspool
