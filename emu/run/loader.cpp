#include "emu/run/loader.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <set>

#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr uint64_t kLargestImage = uint64_t{1} << 30U;
constexpr uint64_t kPageBytes = GuestMemory::kPageSize;
constexpr uint64_t kRoomForImage = uint64_t{4} << 30U;
/// DLLs often share one preferred base, so each is moved to a place of its own from here on.
constexpr uint64_t kFirstLibraryBase = 0x6000'0000'0000;
/// For the services that GetProcAddress may be asked for.
constexpr size_t kSpareStubs = 2048;
constexpr std::string_view kSlotPrefix = "__imp_";
constexpr std::string_view kEpochName = "_Init_thread_epoch";

uint64_t extent_of(const Module& module) {
  return std::max<uint64_t>(module.sections.empty() ? 0 : module.sections.back().range.end,
                            module.imports.empty() ? 0 : uint64_t{module.imports.back().rva} + 8);
}

/// Each section is rounded up to a page if nothing else lies there.
void map_sections(Module& module, GuestMemory& memory) {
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
    const std::span<uint8_t> mapped =
        memory.map(module.image_base + section.range.begin, end - section.range.begin, access);
    std::ranges::copy(section.data, mapped.begin());
    section.data = mapped.first(section.range.size());
  }
}

LoadedImage map_image(const Module& module, const Linkage& linkage, uint64_t base, GuestMemory& memory) {
  const auto live = std::make_shared<Module>(module);
  live->image_base = base;
  map_sections(*live, memory);
  // Start-up code reads its own headers.
  const Bytes headers = head(linkage.headers, module.sections.empty() ? 0 : module.sections[0].range.begin);
  if (!headers.empty()) {
    const std::span<uint8_t> mapped = memory.map(base, headers.size(), GuestMemory::kRead);
    std::ranges::copy(headers, mapped.begin());
    store(mapped, uint64_t{field<uint32_t>(headers, 0x3c)} + 48, base);
  }
  for (const Rva pointer :
       base != module.image_base ? std::span(module.relocations) : std::span<const Rva>()) {
    memory.patch(base + pointer, field<uint64_t>(live->bytes_at(pointer), 0) + base - module.image_base);
  }
  return {live, &linkage, nullptr, base + module.table_rva};
}

/// Windows maps the names of the C runtime's API sets to one DLL.
std::string_view host_of(std::string_view dll) {
  return dll.starts_with("api-ms-win-crt-") ? "ucrtbase.dll" : dll;
}

}  // namespace

bool LoadedImage::contains(uint64_t address) const {
  return !module->sections.empty() && address - base() < module->sections.back().range.end;
}

bool LoadedImage::needs_only_epoch() const {
  return std::ranges::count(module->imports, kEpochName, &Import::name) > 0 &&
         std::ranges::none_of(module->sections,
                              [](const Section& one) { return one.name.starts_with(".tls"); });
}

Result<LoadedProgram> LoadedProgram::load(const Module& module, std::span<const Library> libraries,
                                          GuestMemory& memory) {
  if (extent_of(module) > kLargestImage) {
    return fail("too large: an image to run may take at most 1 GiB");
  }
  const uint64_t base = module.image_base;
  const bool meets_libraries = !libraries.empty() && base + kRoomForImage > kFirstLibraryBase &&
                               base < kFirstLibraryBase + (libraries.size() * kRoomForImage);
  if (base < 0x10000 || base >= (uint64_t{1} << 47U) - kRoomForImage || is_stack_address(base) ||
      meets_libraries) {
    return fail(fmt::format("it cannot be run at its image base, {:#x}", base));
  }
  LoadedProgram program;
  program.own_linkage_ = std::make_unique<const Linkage>(read_linkage(module));
  program.images.push_back(map_image(module, *program.own_linkage_, base, memory));
  size_t stubs = kSpareStubs + module.imports.size();
  for (const Library& library : libraries) {
    if (extent_of(library.module) > kLargestImage) {
      return fail(fmt::format("{} is too large: an image to run may take at most 1 GiB", library.name));
    }
    const uint64_t place = kFirstLibraryBase + ((program.images.size() - 1) * kRoomForImage);
    program.images.push_back(map_image(library.module, library.linkage, place, memory));
    program.images.back().library = &library;
    stubs += library.linkage.needs.size();
  }
  program.next_stub_ = align_up(base + extent_of(module) + 1, kPageBytes);
  program.end = program.next_stub_ + (stubs * kStubSpacing);
  program.make_teb(memory);
  for (LoadedImage& image : program.images) {
    program.bind(image, memory);
  }
  if (module.table_rva == 0 && !module.table.empty()) {
    program.images.front().table_address = program.end;
    const size_t table_size = module.table.size() * sizeof(RuntimeFunction);
    std::memcpy(memory.map(program.end, table_size, GuestMemory::kRead).data(), module.table.data(),
                table_size);
    program.end += table_size;
  }
  program.end = align_up(program.end, 0x10000);
  return program;
}

void LoadedProgram::make_teb(GuestMemory& memory) {
  constexpr auto kReadWrite = GuestMemory::kRead | GuestMemory::kWrite;
  teb = align_up(end, kPageBytes);
  system_data = teb + (2 * kPageBytes);
  end = system_data + (2 * kPageBytes);
  const std::span<uint8_t> bytes = memory.map(teb, 0x1900, kReadWrite);
  store(bytes, kTebStackBase, GuestMemory::kStackEnd);
  store(bytes, kTebStackLimit, GuestMemory::kStackBegin);
  store(bytes, 0x30, teb);
  store(bytes, 0x40, std::array{kProcessId, kThreadId});
  store(bytes, 0x60, system_data + offsetof(SystemData, peb));
  static_assert(sizeof(SystemData) <= kPageBytes);
  store(memory.map(system_data, sizeof(SystemData), kReadWrite), 0,
        SystemData::at(system_data, main().base()));
}

uint64_t LoadedProgram::add_stub(Stub stub) {
  stubs.emplace(next_stub_, std::move(stub));
  next_stub_ += kStubSpacing;
  return next_stub_ - kStubSpacing;
}

/// An image has a slot for each import. An object only has an address for it, or one for `__imp_NAME`.
void LoadedProgram::bind(LoadedImage& image, GuestMemory& memory) {
  const Module& module = *image.module;
  Rva taken_up_to = 0;
  for (const Linkage::Need& need : image.linkage->needs) {
    const bool is_in_section = module.section_at(need.slot) != nullptr;
    const bool is_slot_name = need.name.starts_with(kSlotPrefix);
    const std::string name = need.name.substr(is_slot_name ? kSlotPrefix.size() : 0);
    if (!is_in_section && (name == "_tls_index" || name == kEpochName) && image.needs_only_epoch()) {
      memory.map(image.base() + need.slot, sizeof(uint32_t), GuestMemory::kRead);
      continue;
    }
    uint64_t address = find(need.dll, name);
    const LoadedImage* source = image_at(address);
    if (source != nullptr) {
      image.uses.push_back(static_cast<size_t>(source - images.data()));
    }
    if (!is_in_section && !is_slot_name) {
      const auto near = stubs.find(address);
      const Stub stub = near != stubs.end() ? near->second : Stub{name, "", nullptr, source ? address : 0};
      stubs.emplace(image.base() + need.slot, stub);
      continue;
    }
    address = address != 0
                  ? address
                  : add_stub({.name = name, .dll = need.dll, .is_for_library = image.library != nullptr});
    if (is_in_section) {
      memory.patch(image.base() + need.slot, address);
    } else if (need.slot >= taken_up_to && module.section_at(uint64_t{need.slot} + 7) == nullptr) {
      store(memory.map(image.base() + need.slot, 8, GuestMemory::kRead), 0, address);
      taken_up_to = need.slot + 8;
    }
  }
}

const LoadedImage* LoadedProgram::image_at(uint64_t address) const {
  const auto image =
      std::ranges::find_if(images, [&](const LoadedImage& one) { return one.contains(address); });
  return image != images.end() ? &*image : nullptr;
}

const LoadedImage* LoadedProgram::library_named(std::string_view name) const {
  const auto image = std::ranges::find_if(images, [&](const LoadedImage& one) {
    return one.library != nullptr && one.library->name == host_of(name);
  });
  return image != images.end() ? &*image : nullptr;
}

uint64_t LoadedProgram::find_export(const LoadedImage& image, std::string_view name, unsigned hops) {
  constexpr unsigned kMostHops = 4;
  const auto found = image.linkage->exports.find(name);
  if (found == image.linkage->exports.end() || hops > kMostHops) {
    return 0;
  }
  if (found->second.forward.empty()) {
    return image.base() + found->second.rva;
  }
  const Linkage::Need next = forwarded_to(found->second.forward);
  return find(next.dll, next.name, hops + 1);
}

/// First the DLL that is named, if the user gave it; then unspool's own; then any other DLL.
uint64_t LoadedProgram::find(std::string_view dll, std::string_view name, unsigned hops) {
  const LoadedImage* named = library_named(dll);
  if (named != nullptr && !named->library->is_fallback && named->linkage->exports.contains(name)) {
    return find_export(*named, name, hops);
  }
  if (const std::optional<size_t> offset = find_variable(name)) {
    return system_data + *offset;
  }
  if (const Service service = find_service(name)) {
    const auto [known, is_new] = services_.try_emplace(std::string(name));
    known->second = is_new ? add_stub({known->first, "", service}) : known->second;
    return known->second;
  }
  if (named != nullptr || hops > 0 || name.starts_with('#')) {
    return named != nullptr ? find_export(*named, name, hops) : 0;
  }
  const auto other = std::ranges::find_if(images, [&](const LoadedImage& image) {
    return image.library != nullptr && image.linkage->exports.contains(name);
  });
  return other != images.end() ? find_export(*other, name, hops) : 0;
}

std::string LoadedProgram::describe_missing(const Stub& met) const {
  std::map<std::string_view, std::set<std::string_view>> by_dll;
  for (const auto& [address, stub] : stubs) {
    if (stub.is_missing() && stub.name != met.name && (met.is_for_library || !stub.is_for_library)) {
      by_dll[host_of(stub.dll)].insert(stub.name);
    }
  }
  std::string text;
  for (const auto& [dll, names] : by_dll) {
    text += fmt::format("{}{}", text.empty() ? "" : "; ", fmt::join(names, ", "));
    text += dll.empty() ? "" : fmt::format(" of {}", dll);
  }
  return text;
}

}  // namespace unspool
