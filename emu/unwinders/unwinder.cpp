#include "emu/unwinders/unwinder.h"

#include <fmt/format.h>

#include "emu/unwinders/debuggers/debuggers.h"
#include "emu/unwinders/image.h"

namespace unspool {
namespace {

/// As the loader maps it: the headers of an image, zeros between the sections, and up to the end of the last
/// page.
bool read_module_bytes(const Module& module, uint64_t rva, std::span<uint8_t> bytes) {
  const uint64_t size =
      module.sections.empty() ? 0 : align_up(uint64_t{module.sections.back().range.end} + 16, 0x1000);
  if (rva > size || bytes.size() > size - rva) {
    return false;
  }
  const Bytes headers = headers_of(module);
  while (!bytes.empty()) {
    const Bytes source = head(rva < headers.size() ? tail(headers, rva) : module.bytes_at(rva), bytes.size());
    bytes.front() = 0;
    std::ranges::copy(source, bytes.begin());
    const size_t count = std::max<size_t>(source.size(), 1);
    bytes = bytes.subspan(count);
    rva += count;
  }
  return true;
}

}  // namespace

Question::Question(const Snapshot& state) : context(state.registers()) {
  for (const Slot& slot : state.slots()) {
    slots[slot_count++] = slot;
  }
}

bool Question::read(const Module& module, uint64_t address, std::span<uint8_t> bytes) const {
  if (!is_stack_address(address)) {
    return read_module_bytes(module, address - module.image_base, bytes);
  }
  read_stack(address, bytes);
  return true;
}

void Question::read_stack(uint64_t address, std::span<uint8_t> bytes) const {
  const auto whole = std::ranges::find(used_slots(), address, &Slot::address);
  if (whole != used_slots().end() && bytes.size() == sizeof(whole->bits)) {
    store(bytes, 0, whole->bits);
    return;
  }
  for (size_t index = 0; index < bytes.size(); ++index) {
    bytes[index] = static_cast<uint8_t>(scramble(~(address + index)));
  }
  for (const Slot& slot : used_slots()) {
    const uint64_t offset = slot.address - address;
    const bool overlaps = offset + sizeof(slot.bits) < bytes.size() + sizeof(slot.bits);
    for (size_t byte = 0; overlaps && byte < sizeof(slot.bits); ++byte) {
      store(bytes, offset + byte, static_cast<uint8_t>(slot.bits >> (8 * byte)));
    }
  }
}

uint64_t Question::hash() const {
  uint64_t hash = hash_bytes(std::bit_cast<std::array<uint8_t, sizeof(context)>>(context));
  for (const Slot& slot : used_slots()) {
    hash = scramble(scramble(hash ^ slot.address) ^ slot.bits);
  }
  return hash;
}

uint64_t hash_bytes(Bytes bytes) {
  return std::hash<std::string_view>()(as_text(bytes));
}

void Answer::fail(Status failure, std::string_view what) {
  status = failure;
  detail = {};
  what.copy(detail.data(), detail.size() - 1);
}

OpenedUnwinder open_unwinder(std::string_view spec, Isolation isolation) {
  if (spec == "builtin") {
    return nullptr;
  }
  const std::string_view kind = spec.substr(0, spec.find(':'));
  const std::string path(spec.substr(std::min(kind.size() + 1, spec.size())));
  if (kind == "lldb" || kind == "gdb") {
    return kind == "lldb" ? open_lldb(path) : open_gdb(path);
  }
  const auto named = [&](const Error& error) { return Error{fmt::format("{}: {}", path, error.message)}; };
  if (kind == "ntdll" && !path.empty()) {
    return open_ntdll(path).map_error(named);
  }
  if (kind == "plugin" && !path.empty()) {
    return open_plugin(path, isolation).map_error(named);
  }
  if (kind == "dbghelp" && !path.empty()) {
    return open_dbghelp(path).map_error(named);
  }
  return fail(fmt::format(
      "--unwinder takes builtin, ntdll:PATH or plugin:PATH, or a debugger: lldb[:PROGRAM], gdb[:PROGRAM] or "
      "dbghelp:PATH; not `{}`",
      spec));
}

}  // namespace unspool
