#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "emu/state/entry_values.h"

namespace unspool {

/// The stack of one path, as the few slots whose contents are worth remembering. A frame of 4 GiB costs
/// nothing, and a snapshot is a short copy.
///
/// Slots lie in areas. One is at a known distance from the caller's RSP. An alloca or a realignment starts
/// another, which is named by the term of its addresses.
class Stack {
 public:
  /// Bounds the cost of a snapshot. Saving every nonvolatile register takes 29 slots.
  static constexpr size_t kMostSlots = 128;

  struct Slot {
    uint64_t area;
    int64_t offset;
    Value value;
    uint8_t size;
    /// It was written below RSP, where Windows may overwrite it. Code that takes the risk gets its value
    /// back, but an unwinder never does, even once RSP has moved down.
    bool is_dead;

    bool operator==(const Slot&) const = default;
    /// By area, and then from the highest address down.
    bool precedes(const Slot& other) const {
      return area != other.area ? area < other.area : offset > other.offset;
    }
  };

  /// `owed` are the values that count as saves.
  explicit Stack(ValueSet owed = 0) : owed_(owed) {}

  ValueSet owed() const { return owed_; }
  /// Empty unless the slot holds a save.
  ValueSet save_in(const Slot& slot) const { return slot.size == 8 ? value_bit(slot.value) & owed_ : 0; }
  std::span<const Slot> slots() const { return slots_; }
  bool has_area(uint64_t area) const;

  /// The slot that holds the byte at `address`, or null.
  const Slot* find(const Value& address) const;
  void store(const Value& address, unsigned size, const Value& value, bool is_dead = false);
  /// Forgets the slots that have a byte at one of these offsets.
  void erase(uint64_t area, Interval offsets);
  bool holds_save(uint64_t area, Interval offsets) const;

  /// Calls `keeps(slot)` for each slot in order. It may change the value, unless that is a save.
  template <class Predicate>
  void filter(Predicate keeps) {
    auto kept = slots_.begin();
    for (Slot& slot : slots_) {
      const bool is_save = save_in(slot) != 0;
      if (keeps(slot)) {
        *kept++ = slot;
      } else {
        has_lost_save_ = has_lost_save_ || is_save;
      }
    }
    slots_.erase(kept, slots_.end());
  }

  /// Whether a save has gone since the last call.
  bool take_loss() { return std::exchange(has_lost_save_, false); }

  bool operator==(const Stack& other) const { return slots_ == other.slots_; }

 private:
  /// The first slot of the area that starts at or below `offset`, or else what follows the area.
  std::vector<Slot>::const_iterator first_from(uint64_t area, int64_t offset) const;
  bool make_room();

  std::vector<Slot> slots_;
  ValueSet owed_;
  bool has_lost_save_ = false;
};

}  // namespace unspool
