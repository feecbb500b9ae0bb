#pragma once

#include <optional>
#include <vector>

#include "decode/unwind/memory.h"
#include "emu/machine/value.h"

namespace unspool {

/// The stack of one path, as the few slots whose contents are worth remembering. A frame of 4 GiB costs
/// nothing, and a snapshot is a short copy.
class Stack final : public Memory {
 public:
  /// Bounds the cost of a snapshot. Saving every nonvolatile register takes 29 slots.
  static constexpr size_t kMostSlots = 128;

  /// What an unwinder sees. A slot that holds nothing reads as noise, never as an error.
  bool read(uint64_t address, uint64_t& value) const override;

  /// Nothing unless one slot holds all `size` (up to 8) bytes.
  std::optional<Value> load(uint64_t address, unsigned size) const;
  /// Windows may overwrite a slot that `is_below_rsp`. Code that takes the risk gets its value back from
  /// `load`, but an unwinder never does, even once RSP has moved down.
  void store(uint64_t address, unsigned size, Value value, bool is_below_rsp = false);
  void erase(uint64_t address, uint64_t size);
  /// Whether any of these bytes holds a value of the caller's.
  bool holds_callers_value(uint64_t address, uint64_t size) const;

  /// Memory below RSP is dead: Windows may overwrite it at any time.
  void erase_below(uint64_t rsp) {
    while (!slots_.empty() && slots_.back().address < rsp) {
      slots_.pop_back();
    }
  }

  template <class Predicate>
  void erase_if(Predicate predicate) {
    std::erase_if(slots_, [&](const Slot& slot) { return predicate(slot.value); });
  }

  /// Calls `action(address, bits)` for each slot that `read` gives back.
  template <class Action>
  void for_each_readable(Action action) const {
    for (const Slot& slot : slots_) {
      if (slot.size == sizeof(uint64_t) && !slot.is_dead) {
        action(slot.address, slot.value.bits);
      }
    }
  }

  /// Where the stack holds these bits as a value of the caller's.
  std::optional<uint64_t> find(uint64_t bits) const;

 private:
  struct Slot {
    uint64_t address;
    Value value;
    uint8_t size;
    bool is_dead;
  };

  /// The highest slot that starts below `end`.
  std::vector<Slot>::const_iterator first_below(uint64_t end) const;
  bool update_part(uint64_t address, unsigned size, uint64_t bits);
  bool make_room();

  /// Disjoint, from the highest address down.
  std::vector<Slot> slots_;
};

}  // namespace unspool
