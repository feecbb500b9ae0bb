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
    /// The symbol of the caller's value that it holds, if that is owed.
    uint8_t save;

    [[gnu::always_inline]] bool operator==(const Slot& other) const {
      // What it saves follows from the rest.
      return value == other.value && offset == other.offset && area == other.area && size == other.size &&
             is_dead == other.is_dead;
    }
    /// By area, and then from the highest address down.
    bool precedes(const Slot& other) const {
      return area != other.area ? area < other.area : offset > other.offset;
    }
  };

  Stack() = default;
  /// `owed` are the values that count as saves.
  explicit Stack(ValueSet owed) : owed_(owed) {}

  ValueSet owed() const { return owed_; }
  /// Empty unless the slot holds a save.
  static ValueSet save_in(const Slot& slot) { return slot.save != kNoSymbol ? value_bit(slot.save) : 0; }
  /// The values that some slot holds.
  ValueSet saves() const { return saves_; }
  /// Whether each save of one stack is in the same place in the other.
  bool has_same_saves(const Stack& other) const { return save_places_ == other.save_places_; }
  std::span<const Slot> slots() const { return slots_; }
  bool has_area(uint64_t area) const;

  /// The slot that holds the byte at `address`, or null.
  const Slot* find(const Value& address) const;
  void store(const Value& address, unsigned size, const Value& value, bool is_dead = false);
  /// Forgets the slots that have a byte at one of these offsets.
  void erase(uint64_t area, Interval offsets);
  bool holds_save(uint64_t area, Interval offsets) const;

  /// Calls `keeps(slot)` for each slot in order, from `first` on. It may change the value, unless that is a
  /// save.
  template <class Predicate>
  void filter(Predicate keeps, size_t first = 0) {
    auto kept = slots_.begin() + static_cast<ptrdiff_t>(first);
    bool has_lost = false;
    for (Slot& slot : std::span(slots_).subspan(first)) {
      if (!keeps(slot)) {
        has_lost = has_lost || slot.save != kNoSymbol;
      } else if (&*kept++ != &slot) {
        *std::prev(kept) = slot;
      }
    }
    slots_.erase(kept, slots_.end());
    if (has_lost) {
      note_loss();
    }
  }

  /// A save has gone, or is no longer safe.
  void note_loss();
  /// Whether a save has gone since the last call of `take_loss`.
  bool has_loss() const { return has_lost_save_; }
  bool take_loss() { return std::exchange(has_lost_save_, false); }

  bool operator==(const Stack& other) const { return slots_ == other.slots_; }

 private:
  /// The first slot of the area that starts at or below `offset`, or else what follows the area.
  std::vector<Slot>::const_iterator first_from(uint64_t area, int64_t offset) const;
  bool make_room();
  void add_save(const Slot& slot);

  std::vector<Slot> slots_;
  ValueSet owed_ = 0;
  ValueSet saves_ = 0;
  /// A hash, since paths are compared at each join.
  uint64_t save_places_ = 0;
  bool has_lost_save_ = false;
};

}  // namespace unspool
