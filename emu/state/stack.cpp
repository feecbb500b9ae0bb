#include "emu/state/stack.h"

#include "emu/state/symbols.h"

namespace unspool {
namespace {

bool reaches(const Stack::Slot& slot, uint64_t area, int64_t offset) {
  return slot.area == area && wrapping_add(slot.offset, slot.size) > offset;
}

}  // namespace

std::vector<Stack::Slot>::const_iterator Stack::first_from(uint64_t area, int64_t offset) const {
  // Most accesses are near RSP, and so near the end.
  const Slot wanted{.area = area, .offset = offset};
  auto slot = slots_.end();
  while (slot != slots_.begin() && !std::prev(slot)->precedes(wanted)) {
    --slot;
  }
  return slot;
}

bool Stack::has_area(uint64_t area) const {
  const auto slot = first_from(area, INT64_MAX);
  return slot != slots_.end() && slot->area == area;
}

const Stack::Slot* Stack::find(const Value& address) const {
  const auto slot = first_from(address.term(), address.offset);
  return slot != slots_.end() && reaches(*slot, address.term(), address.offset) ? &*slot : nullptr;
}

void Stack::store(const Value& address, unsigned size, const Value& value, bool is_dead) {
  erase(address.term(), {address.offset, wrapping_add(address.offset, size - 1)});
  const Slot slot{address.term(), address.offset, value, static_cast<uint8_t>(size), is_dead};
  // Code that spills hundreds of values needs none of them back here.
  constexpr size_t kManySlots = 40;
  if (slots_.size() >= kManySlots && !value.is_fixed() && Symbols::is_plain(value.symbol) &&
      value.tags == 0 && save_in(slot) == 0) {
    return;
  }
  if (slots_.size() < kMostSlots || make_room()) {
    slots_.insert(first_from(slot.area, slot.offset), slot);
  }
}

/// Gives up what matters least: small numbers and unknown values, then anything but a save.
bool Stack::make_room() {
  const auto drop = [this](auto is_spare) {
    return std::erase_if(slots_,
                         [&](const Slot& slot) { return save_in(slot) == 0 && is_spare(slot.value); }) > 0;
  };
  return drop([](const Value& value) { return !value.is_on_stack() && value.offset <= UINT32_MAX; }) ||
         drop([](const Value& /*value*/) { return true; });
}

void Stack::erase(uint64_t area, Interval offsets) {
  const auto first = first_from(area, offsets.high);
  auto last = first;
  for (; last != slots_.end() && reaches(*last, area, offsets.low); ++last) {
    has_lost_save_ = has_lost_save_ || save_in(*last) != 0;
  }
  slots_.erase(first, last);
}

bool Stack::holds_save(uint64_t area, Interval offsets) const {
  for (auto slot = first_from(area, offsets.high); slot != slots_.end() && reaches(*slot, area, offsets.low);
       ++slot) {
    if (save_in(*slot) != 0) {
      return true;
    }
  }
  return false;
}

}  // namespace unspool
