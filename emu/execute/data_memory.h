#pragma once

#include "decode/image/module.h"
#include "emu/machine/instruction.h"
#include "emu/state/state.h"

namespace unspool {

/// Slots of eight bytes above a return address, from the first of the home area. The last bit stands for
/// all from there on.
using SlotSet = uint64_t;

/// A store that overwrites a save for some of the addresses that it may have.
struct UncertainStore {
  Rva rva = 0;
  /// Running these would tell.
  LoopSet loops = 0;
};

/// Loads and stores. The stack is tracked, constant parts of the image are read, and everything else holds
/// unknown values and swallows stores.
class DataMemory {
 public:
  DataMemory(const Module& module, Symbols& symbols) : module_(module), symbols_(symbols) {}

  Value address_of(const Instruction& instruction, const State& state);

  /// Reads an operand of up to eight bytes. What a comparison reads is the same when it is read again.
  Value load(const Instruction& instruction, State& state, bool is_compared = false);
  Value load_at(const Value& address, unsigned size, const State& state);
  /// For an operand whose value is of no use.
  void note_read(const Instruction& instruction, const State& state);

  /// Overwrites `size` bytes. `values` are the first eight-byte parts; the rest becomes unknown.
  void store_at(const Value& address, uint64_t size, std::span<const Value> values, Rva rva, State& state);
  void store(const Instruction& instruction, State& state, std::span<const Value> values);
  /// A store that happens on only some of the state's paths, if on any.
  void may_store_at(const Value& address, uint64_t size, Rva rva, const State& state, LoopSet loops = 0);

  /// Something that is not followed may have written anywhere that it can reach, except over the saves.
  void disturb(State& state) const;

  const std::vector<UncertainStore>& uncertain_stores() const { return uncertain_stores_; }
  /// What the code has written of its caller's frame.
  SlotSet slots_written() const { return slots_written_; }
  /// The addresses in code sections that were read as data.
  const std::vector<Rva>& data_in_code() const { return data_in_code_; }

 private:
  std::optional<Value> load_slot(const Value& address, unsigned size, const State& state);
  std::optional<Value> load_constant(const Value& address, unsigned size, const State& state);
  Value table_entry(const Value& address, unsigned size, const State& state);
  bool is_constant(uint64_t address) const;
  void note_data(uint64_t address);
  bool is_in_area(const Value& address, const State& state) const;
  Interval offsets_of(const Value& address, uint64_t size, const State& state) const;
  void note_write(Interval offsets);
  void forget_locals(State& state, uint64_t spared_area) const;

  const Module& module_;
  Symbols& symbols_;
  std::vector<UncertainStore> uncertain_stores_;
  SlotSet slots_written_ = 0;
  std::vector<Rva> data_in_code_;
};

}  // namespace unspool
