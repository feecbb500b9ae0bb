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
  const bool is_save = size == 8 && (value_bit(value) & owed_) != 0;
  const Slot slot{address.term(), address.offset,
                  value,          static_cast<uint8_t>(size),
                  is_dead,        static_cast<uint8_t>(is_save ? value.symbol : kNoSymbol)};
  // Code that spills hundreds of values needs none of them back here.
  constexpr size_t kManySlots = 40;
  if (slots_.size() >= kManySlots && !value.is_fixed() && Symbols::is_plain(value.symbol) &&
      value.tags == 0 && !is_save) {
    return;
  }
  if (slots_.size() < kMostSlots || make_room()) {
    slots_.insert(first_from(slot.area, slot.offset), slot);
    add_save(slot);
  }
}

void Stack::add_save(const Slot& slot) {
  if (slot.save != kNoSymbol) {
    saves_ |= save_in(slot);
    save_places_ +=
        scramble(slot.area + (static_cast<uint64_t>(slot.offset) * 0x9e3779b97f4a7c15) + slot.save);
  }
}

void Stack::note_loss() {
  has_lost_save_ = true;
  saves_ = save_places_ = 0;
  for (const Slot& slot : slots_) {
    add_save(slot);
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
  bool has_lost = false;
  for (; last != slots_.end() && reaches(*last, area, offsets.low); ++last) {
    has_lost = has_lost || last->save != kNoSymbol;
  }
  slots_.erase(first, last);
  if (has_lost) {
    note_loss();
  }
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
