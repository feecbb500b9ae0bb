#include "emu/run/linkage.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool {
namespace {

Range data_directory(Bytes optional_header, uint32_t index) {
  constexpr size_t kCountField = 108;
  const Bytes record = tail(optional_header, kCountField + 4 + (size_t{index} * 8));
  const Rva begin = index < field<uint32_t>(optional_header, kCountField) ? field<Rva>(record, 0) : 0;
  return begin == 0 ? Range{} : Range{begin, begin + field<uint32_t>(record, 4)};
}

/// The module has its imports' slots and names already. This adds their DLLs and ordinals.
void name_dlls(const Module& module, Range directory, std::vector<Linkage::Need>& needs) {
  constexpr size_t kDescriptorSize = 20;
  constexpr size_t kLongestDllName = 260;
  for (Bytes row = module.bytes_at(directory.begin); directory.begin != 0 && field<Rva>(row, 16) != 0;
       row = tail(row, kDescriptorSize)) {
    const auto first_slot = field<Rva>(row, 16);
    const std::string dll = to_lower(c_string(head(module.bytes_at(field<Rva>(row, 12)), kLongestDllName)));
    Reader lookup(module.bytes_at(field<Rva>(row, 0) != 0 ? field<Rva>(row, 0) : first_slot));
    auto need = std::ranges::lower_bound(needs, first_slot, {}, &Linkage::Need::slot);
    for (auto entry = lookup.read<uint64_t>(); entry != 0 && need != needs.end() && need->dll.empty();
         entry = lookup.read<uint64_t>(), ++need) {
      need->dll = dll;
      if (need->name.empty()) {
        need->name = fmt::format("#{}", entry & UINT16_MAX);
      }
    }
  }
}

void list_exports(const Module& module, Range directory, Linkage& linkage) {
  const Bytes header = directory.begin != 0 ? module.bytes_at(directory.begin) : Bytes{};
  const auto array = [&](size_t count_field, size_t address_field, size_t stride) {
    const size_t count = std::min<uint32_t>(field<uint32_t>(header, count_field), UINT16_MAX);
    return head(module.bytes_at(field<Rva>(header, address_field)), count * stride);
  };
  const Bytes addresses = array(20, 28, 4);
  const Bytes names = array(24, 32, 4);
  const Bytes ordinals = array(24, 36, 2);
  const auto add = [&](std::string name, size_t index) {
    if (const auto rva = field<Rva>(addresses, index * 4); rva != 0) {
      linkage.exports[std::move(name)] = {rva, directory.contains(rva) ? c_string(module.bytes_at(rva)) : ""};
    }
  };
  for (size_t index = 0; index < names.size() / 4; ++index) {
    add(std::string(c_string(module.bytes_at(field<Rva>(names, index * 4)))),
        field<uint16_t>(ordinals, index * 2));
  }
  for (size_t index = 0; index < addresses.size() / 4; ++index) {
    add(fmt::format("#{}", field<uint32_t>(header, 16) + index), index);
  }
}

}  // namespace

Linkage read_linkage(const Module& module) {
  Linkage linkage;
  for (const Import& import : module.imports) {
    linkage.needs.push_back({import.rva, "", std::string(import.name)});
  }
  if (!as_text(module.file).starts_with("MZ")) {
    return linkage;
  }
  constexpr uint16_t kIsDll = 0x2000;
  const Bytes header = tail(module.file, field<uint32_t>(module.file, 0x3c));
  const Bytes optional_header = tail(header, 24);
  linkage.headers = head(module.file, field<uint32_t>(optional_header, 60));
  linkage.is_dll = (field<uint16_t>(header, 22) & kIsDll) != 0;
  linkage.entry_point = field<Rva>(optional_header, 16);
  linkage.tls_directory = data_directory(optional_header, 9).begin;
  list_exports(module, data_directory(optional_header, 0), linkage);
  name_dlls(module, data_directory(optional_header, 1), linkage.needs);
  return linkage;
}

Linkage::Need forwarded_to(std::string_view forward) {
  const size_t dot = forward.rfind('.');
  const std::string dll = to_lower(forward.substr(0, dot));
  return {0, dll.ends_with(".dll") ? dll : dll + ".dll", std::string(forward.substr(dot + 1))};
}

}  // namespace unspool
