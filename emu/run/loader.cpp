#include "emu/run/loader.h"

#include <fmt/format.h>

namespace unspool {
namespace {

constexpr uint64_t kLargestImage = uint64_t{1} << 30U;
constexpr uint64_t kPageBytes = GuestMemory::kPageSize;
/// Apart, so that reading a little way into an imported variable still names it.
constexpr uint64_t kImportSpacing = 0x100;
constexpr std::string_view kSlotPrefix = "__imp_";

/// Returns the guest's bytes for each section. Each is rounded up to a page if nothing else lies there.
std::vector<std::span<uint8_t>> map_sections(Module& module, GuestMemory& memory) {
  std::vector<std::span<uint8_t>> mapped;
  for (size_t index = 0; index < module.sections.size(); ++index) {
    Section& section = module.sections[index];
    uint64_t end = align_up(section.range.end, kPageBytes);
    end = index + 1 < module.sections.size() ? std::min<uint64_t>(end, module.sections[index + 1].range.begin)
                                             : end;
    const auto import = std::ranges::lower_bound(module.imports, section.range.end, {}, &Import::rva);
    end = import != module.imports.end() ? std::min<uint64_t>(end, import->rva) : end;
    const auto access =
        static_cast<GuestMemory::Access>(GuestMemory::kRead | (section.writable ? GuestMemory::kWrite : 0) |
                                         (section.executable ? GuestMemory::kExecute : 0));
    mapped.push_back(memory.map(module.image_base + section.range.begin, end - section.range.begin, access));
    std::ranges::copy(section.data, mapped.back().begin());
    section.data = mapped.back().first(section.range.size());
  }
  return mapped;
}

/// An image has a slot for each import. An object only has an address for it, or one for `__imp_NAME`.
void bind_imports(const Module& module, std::span<const std::span<uint8_t>> mapped, GuestMemory& memory,
                  LoadedImage& image) {
  Rva taken_up_to = 0;
  for (const Import& import : module.imports) {
    const Section* section = module.section_at(import.rva);
    const bool is_slot_name = import.name.starts_with(kSlotPrefix);
    if (section == nullptr && !is_slot_name) {
      image.imports.emplace(module.image_base + import.rva, import.name);
      continue;
    }
    if (section != nullptr) {
      store(mapped[static_cast<size_t>(section - module.sections.data())], import.rva - section->range.begin,
            image.end);
    } else if (import.rva >= taken_up_to && module.section_at(uint64_t{import.rva} + 7) == nullptr) {
      store(memory.map(module.image_base + import.rva, 8, GuestMemory::kRead), 0, image.end);
      taken_up_to = import.rva + 8;
    }
    const std::string_view name = import.name.substr(is_slot_name ? kSlotPrefix.size() : 0);
    image.imports.emplace(image.end,
                          name.empty() ? fmt::format("by ordinal, in the slot at {:#x},", import.rva) : name);
    image.end += kImportSpacing;
  }
}

void make_teb(GuestMemory& memory, LoadedImage& image) {
  image.teb = align_up(image.end, kPageBytes);
  const std::span<uint8_t> teb = memory.map(image.teb, 0x1800, GuestMemory::kRead | GuestMemory::kWrite);
  store(teb, kTebStackBase, GuestMemory::kStackEnd);
  store(teb, kTebStackLimit, GuestMemory::kStackBegin);
  store(teb, 0x30, image.teb);
  image.end = image.teb + (2 * kPageBytes);
}

}  // namespace

Result<LoadedImage> load_image(const Module& module, GuestMemory& memory) {
  const uint64_t sections_end = module.sections.empty() ? 0 : module.sections.back().range.end;
  const uint64_t size =
      std::max<uint64_t>(sections_end, module.imports.empty() ? 0 : uint64_t{module.imports.back().rva} + 8);
  if (size > kLargestImage) {
    return fail("too large: an image to run may take at most 1 GiB");
  }
  if (module.image_base < 0x10000 || module.image_base >= (uint64_t{1} << 47U) - (uint64_t{4} << 30U) ||
      is_stack_address(module.image_base)) {
    return fail(fmt::format("it cannot be run at its image base, {:#x}", module.image_base));
  }
  const auto live = std::make_shared<Module>(module);
  LoadedImage image{.module = live, .end = align_up(module.image_base + size + 1, kPageBytes)};
  bind_imports(*live, map_sections(*live, memory), memory, image);
  make_teb(memory, image);
  image.table_address = module.image_base + module.table_rva;
  if (module.table_rva == 0 && !module.table.empty()) {
    image.table_address = image.end;
    const size_t table_size = module.table.size() * sizeof(RuntimeFunction);
    std::memcpy(memory.map(image.end, table_size, GuestMemory::kRead).data(), module.table.data(),
                table_size);
    image.end += table_size;
  }
  image.end = align_up(image.end, 0x10000);
  return image;
}

}  // namespace unspool
