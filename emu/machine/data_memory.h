#pragma once

#include "decode/image/module.h"
#include "emu/machine/instruction.h"
#include "emu/machine/state.h"

namespace unspool {

/// An array in the image that code has indexed: perhaps a jump table.
struct Table {
  Rva start = 0;
  uint8_t entry_size = 0;
  /// The number of entries, if a branch on the path bounded the index.
  std::optional<uint64_t> count;
};

/// Makes unknown values, each with a label of its own.
class Labels {
 public:
  Value next(const State& state) { return {scramble(++count_), state.step, Kind::kUnknown}; }

 private:
  uint64_t count_ = 0;
};

/// What identifies a value that is not known, for `Conditions`.
constexpr uint64_t label_of(Value value) {
  return value.kind == Kind::kUnknown ? value.bits : scramble(value.bits + value.origin);
}

/// The memory operands of instructions. The stack is tracked, constant parts of the image are read, and
/// everything else holds unknown values and swallows stores.
class DataMemory {
 public:
  /// `frame_register` is the one that the code keeps pointing at its frame, or zero.
  DataMemory(const Module& module, Labels& labels, uint8_t frame_register)
      : module_(module), labels_(labels), frame_register_(frame_register) {}

  Value address_of(const Instruction& instruction, const State& state) const;
  /// Reads up to eight bytes of the operand, from `offset`.
  Value load(const Instruction& instruction, const State& state, unsigned offset = 0);
  /// Overwrites the operand. `values` are its first eight-byte parts; the rest becomes unknown.
  void store(const Instruction& instruction, State& state, std::span<const Value> values);
  /// Reads through a pointer that no operand names.
  Value load_at(Value address, unsigned size, const State& state);

  /// Something that the machine does not follow may have written anywhere, except over saved registers.
  void disturb(State& state);
  /// Whether the bits point into the stack or the image.
  bool is_pointer(Value value) const;

  const std::vector<Table>& tables() const { return tables_; }
  /// The parts of code sections that were read as data. An empty range has an unknown end.
  const std::vector<Range>& data_in_code() const { return data_in_code_; }
  /// For an array that turns out to start further on, because its lowest index is not zero.
  void forget_data_at(Rva rva) {
    std::erase_if(data_in_code_, [rva](Range data) { return data.begin == rva; });
  }

 private:
  std::optional<Value> load_from_table(const Instruction& instruction, const State& state);
  std::optional<uint64_t> read_constant(uint64_t address, unsigned size) const;
  bool may_hit_saves(const MemoryOperand& operand, Value address, const State& state) const;

  const Module& module_;
  Labels& labels_;
  uint8_t frame_register_;
  std::vector<Table> tables_;
  std::vector<Range> data_in_code_;
};

}  // namespace unspool
