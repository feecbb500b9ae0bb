#pragma once

#include <map>
#include <unordered_map>

#include "decode/image/module.h"
#include "emu/machine/instruction.h"
#include "emu/state/state.h"

namespace unspool {

/// Slots of eight bytes above a return address, from the first of the home area. The last bit stands for
/// all from there on.
using SlotSet = uint64_t;

inline constexpr std::array<Gpr, 4> kArgumentGprs = {kRcx, kRdx, kR8, kR9};

/// The places in which a function may be given a pointer are numbered: the general registers, and then the
/// first arguments on the stack.
inline constexpr unsigned kStackArguments = 8;
inline constexpr unsigned kPointerPlaces = kRegisterCount + kStackArguments;
inline constexpr uint32_t kArgumentGprMask = gpr_bit(kRcx) | gpr_bit(kRdx) | gpr_bit(kR8) | gpr_bit(kR9);

/// What a function writes outside its own frame.
struct Writes {
  SlotSet slots = 0;
  /// The places whose pointers it writes through, a bit for each.
  uint32_t pointers = 0;
  /// Those of them for which another argument says how far, as with memcpy.
  uint32_t buffers = 0;
  /// Those of them that may have gaps among their bytes.
  uint32_t sparse = 0;
  /// For each of them, the offsets that it writes.
  std::array<Interval, kPointerPlaces> offsets;
  /// It also stores where the inputs say, or calls what may.
  bool has_wild_stores = false;
  bool has_indexed_stores = false;

  void add_store(unsigned place, Interval written);
  void add(const Writes& other);
};

/// What the loads and stores of an exploration have shown.
struct Accesses {
  /// The first store that overwrites a save for only some of the addresses that it may have.
  std::optional<Rva> uncertain_store;
  /// Running these loops would tell more of such stores.
  LoopSet loops_to_run = 0;
  /// The stores that went to more than one stack address, and whether the inputs had a part in any.
  /// Only thorough states note them.
  std::map<Rva, bool> walking_stores;
  Writes writes;
  /// The addresses in code sections that were read as data.
  std::vector<Rva> data_in_code;
  /// The offsets that are written through the result of a call that was given a stack address.
  std::map<Rva, Interval> stores_through_results;
  bool has_forgotten_locals = false;
  /// It has used a stack address that is not fixed, where forgotten numbers could have told more.
  bool needs_numbers = false;
};

/// Loads and stores. The stack is tracked, constant parts of the image are read, and everything else holds
/// unknown values and swallows stores.
class DataMemory {
 public:
  /// With `trusts_locals`, what cannot be followed is taken to leave the locals alone. That is not sound.
  DataMemory(const Module& module, Symbols& symbols, bool trusts_locals)
      : module_(module), symbols_(symbols), trusts_locals_(trusts_locals) {}

  Value address_of(const Instruction& instruction, const State& state);

  /// Reads an operand of up to eight bytes. What a comparison reads is the same when it is read again.
  Value load(const Instruction& instruction, State& state, bool is_compared = false);
  Value load_at(const Value& address, unsigned size, const State& state);
  /// For an operand whose value is of no use.
  void note_read(const Instruction& instruction, const State& state);

  /// Overwrites `size` bytes. `values` are the first eight-byte parts; the rest becomes unknown.
  void store_at(const Value& address, uint64_t size, std::span<const Value> values, Rva rva, State& state);
  void store(const Instruction& instruction, State& state, std::span<const Value> values);
  void note_need_of_numbers() { accesses_.needs_numbers = true; }
  void note_indexed_store() { accesses_.writes.has_indexed_stores = true; }
  /// A store that happens on only some of the state's paths, if on any.
  void may_store_at(const Value& address, uint64_t size, Rva rva, const State& state, LoopSet loops = 0);

  /// Something that is not followed may have written anywhere that it can reach, except over the saves.
  void disturb(State& state);

  /// A callee is given this address, and may write anything from there up to the next save.
  void hand_over(const Value& address, State& state);

  /// While the states are only supposed, a store that may overwrite a save is noted apart from the accesses.
  void set_rehearsing(bool is_rehearsing) {
    is_rehearsing_ = is_rehearsing;
    has_doubt_of_rehearsal_ = false;
  }
  bool has_doubt_of_rehearsal() const { return has_doubt_of_rehearsal_; }

  const Accesses& accesses() const { return accesses_; }

 private:
  std::optional<Value> load_slot(const Value& address, unsigned size, const State& state);
  std::optional<Value> load_constant(const Value& address, unsigned size);
  Value table_entry(const Value& address, const Instruction& instruction, const State& state);
  bool is_constant(uint64_t address) const;
  void note_data(uint64_t address);
  bool is_in_area(const Value& address, const State& state) const;
  Interval offsets_of(const Value& address, uint64_t size, const State& state) const;
  std::optional<unsigned> pointer_place_of(const Value& value) const;
  Value unknown_slot(const Value& address, unsigned size);
  void note_write(Interval offsets);
  void note_address(const Value& address, uint64_t size, Rva rva, const State& state);
  void note_buffer(const MemoryOperand& operand, const State& state);
  /// `offsets` count from the caller's RSP.
  void forget_locals(State& state, uint64_t spared_area, Interval offsets = {});

  const Module& module_;
  Symbols& symbols_;
  bool trusts_locals_;
  bool is_rehearsing_ = false;
  bool has_doubt_of_rehearsal_ = false;
  Accesses accesses_;
  std::unordered_map<Rva, Value> first_addresses_;
};

}  // namespace unspool
