#include "emu/machine/stack.h"

#include <algorithm>

namespace unspool {

std::vector<Stack::Slot>::const_iterator Stack::first_below(uint64_t end) const {
  return std::ranges::partition_point(slots_, [end](const Slot& slot) { return slot.address >= end; });
}

/// Saved registers lie side by side at the top, so the distance from there nearly always gives the index.
/// Searching for each would be an eighth of a whole check.
bool Stack::read(uint64_t address, uint64_t& value) const {
  if (!slots_.empty() && address <= slots_.front().address && address >= slots_.back().address) {
    const uint64_t distance = (slots_.front().address - address) / sizeof(uint64_t);
    const Slot* slot = &slots_[std::min<uint64_t>(distance, slots_.size() - 1)];
    while (slot->address < address) {
      --slot;
    }
    while (slot->address > address) {
      ++slot;
    }
    if (slot->address == address && slot->size == sizeof(uint64_t) && !slot->is_dead) {
      value = slot->value.bits;
      return true;
    }
  }
  value = scramble(~address);
  return true;
}

std::optional<Value> Stack::load(uint64_t address, unsigned size) const {
  const auto slot = first_below(address + 1);
  if (slot == slots_.end() || address + size > slot->address + slot->size) {
    return std::nullopt;
  }
  Value value = slot->value;
  const uint64_t skipped = address - slot->address;
  if (value.kind == Kind::kUnknown) {
    value.bits += skipped;
  } else {
    value.bits = truncate(value.bits >> (8 * skipped), size);
  }
  return value;
}

void Stack::store(uint64_t address, unsigned size, Value value, bool is_below_rsp) {
  constexpr size_t kUsualSlots = 16;
  if (value.kind == Kind::kCallers && size < sizeof(uint64_t) && update_part(address, size, value.bits)) {
    return;
  }
  erase(address, size);
  slots_.reserve(kUsualSlots);
  if (slots_.size() < kMostSlots || make_room()) {
    slots_.insert(first_below(address), {address, value, static_cast<uint8_t>(size), is_below_rsp});
  }
}

/// A save survives an update of some of its bytes, such as the fence `lock or dword ptr [rsp], 0`.
bool Stack::update_part(uint64_t address, unsigned size, uint64_t bits) {
  const auto slot = slots_.begin() + (first_below(address + 1) - slots_.cbegin());
  if (slot == slots_.end() || address + size > slot->address + slot->size ||
      slot->value.kind != Kind::kCallers) {
    return false;
  }
  const uint64_t shift = 8 * (address - slot->address);
  slot->value.bits &= ~(truncate(UINT64_MAX, size) << shift);
  slot->value.bits |= truncate(bits, size) << shift;
  return true;
}

/// Gives up what matters least: unknown values, then short constants, then anything but the caller's.
bool Stack::make_room() {
  const auto drop = [this](auto predicate) { return std::erase_if(slots_, predicate) > 0; };
  return drop([](const Slot& slot) { return slot.value.kind == Kind::kUnknown; }) ||
         drop([](const Slot& slot) {
           return slot.value.kind != Kind::kCallers && slot.value.bits <= UINT32_MAX;
         }) ||
         drop([](const Slot& slot) { return slot.value.kind != Kind::kCallers; });
}

void Stack::erase(uint64_t address, uint64_t size) {
  const auto first = first_below(address + size);
  auto last = first;
  while (last != slots_.end() && last->address + last->size > address) {
    ++last;
  }
  slots_.erase(first, last);
}

bool Stack::holds_callers_value(uint64_t address, uint64_t size) const {
  for (auto slot = first_below(address + size); slot != slots_.end() && slot->address + slot->size > address;
       ++slot) {
    if (slot->value.kind == Kind::kCallers) {
      return true;
    }
  }
  return false;
}

std::optional<uint64_t> Stack::find(uint64_t bits) const {
  for (const Slot& slot : slots_) {
    if (slot.value.kind == Kind::kCallers && slot.value.bits == bits && !slot.is_dead) {
      return slot.address;
    }
  }
  return std::nullopt;
}

}  // namespace unspool
