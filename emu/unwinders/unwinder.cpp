#include "emu/unwinders/unwinder.h"

#include <fmt/format.h>

namespace unspool {
namespace {

uint8_t stack_byte(const Question& question, uint64_t address) {
  for (const Question::Slot& slot : std::span(question.slots).first(question.slot_count)) {
    if (address - slot.address < sizeof(uint64_t)) {
      return static_cast<uint8_t>(slot.bits >> (8 * (address - slot.address)));
    }
  }
  return static_cast<uint8_t>(scramble(~address));
}

void read_stack(const Question& question, uint64_t address, std::span<uint8_t> bytes) {
  const auto slots = std::span(question.slots).first(question.slot_count);
  const auto whole = std::ranges::find(slots, address, &Question::Slot::address);
  if (whole != slots.end() && bytes.size() == sizeof(uint64_t)) {
    store(bytes, 0, whole->bits);
    return;
  }
  for (uint8_t& byte : bytes) {
    byte = stack_byte(question, address++);
  }
}

/// As the loader maps it: zeros between the sections, and up to the end of the last page.
bool read_module_bytes(const Module& module, uint64_t rva, std::span<uint8_t> bytes) {
  const uint64_t size =
      module.sections.empty() ? 0 : align_up(uint64_t{module.sections.back().range.end} + 16, 0x1000);
  if (rva > size || bytes.size() > size - rva) {
    return false;
  }
  while (!bytes.empty()) {
    const Bytes source = head(module.bytes_at(rva), bytes.size());
    bytes.front() = 0;
    std::ranges::copy(source, bytes.begin());
    const size_t count = std::max<size_t>(source.size(), 1);
    bytes = bytes.subspan(count);
    rva += count;
  }
  return true;
}

}  // namespace

Question::Question(const Snapshot& state)
    : context(state.registers()), slot_count(static_cast<uint32_t>(state.slots().size())) {
  std::ranges::copy(state.slots(), slots.begin());
}

bool Question::read(const Module& module, uint64_t address, std::span<uint8_t> bytes) const {
  if (!is_stack_address(address)) {
    return read_module_bytes(module, address - module.image_base, bytes);
  }
  read_stack(*this, address, bytes);
  return true;
}

void Answer::fail(Status failure, std::string_view what) {
  status = failure;
  detail = {};
  what.copy(detail.data(), detail.size() - 1);
}

Result<std::shared_ptr<const UnwinderSource>> open_unwinder(std::string_view spec, Isolation isolation) {
  if (spec == "builtin") {
    return nullptr;
  }
  const std::string path(spec.substr(spec.find(':') + 1));
  if (path.empty() || (!spec.starts_with("ntdll:") && !spec.starts_with("plugin:"))) {
    return fail(fmt::format("--unwinder takes builtin, ntdll:PATH or plugin:PATH, not `{}`", spec));
  }
  return (spec.starts_with("ntdll:") ? open_ntdll(path) : open_plugin(path, isolation))
      .map_error([&](const Error& error) { return Error{fmt::format("{}: {}", path, error.message)}; });
}

}  // namespace unspool
