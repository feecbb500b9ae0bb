#pragma once

#include <vector>

#include "emu/machine/cpu.h"

namespace unspool {

/// Has Unicorn compute instructions whose inputs are all known. It remembers the answers, because a binary
/// asks the same few questions again and again.
class Calculator {
 public:
  static constexpr int kMostRegisters = 3;

  /// The inputs of an instruction, or its outputs.
  struct Numbers {
    /// Those of the form's mask, in ascending order.
    std::array<uint64_t, kMostRegisters> registers{};
    uint64_t memory = 0;
    FlagBits flags = 0;

    bool operator==(const Numbers& other) const {
      const auto same = [](uint64_t left, uint64_t right) { return left == right; };
      return std::ranges::equal(registers, other.registers, same) && memory == other.memory &&
             flags == other.flags;
    }
  };

  explicit Calculator(Cpu& cpu) : cpu_(cpu) {}

  /// Null if it faults, as a division by zero does. The answer lasts until the next call.
  const Numbers* compute(const Instruction& instruction, const Numbers& inputs);

 private:
  struct Answer {
    Encoding stand_in;
    int64_t immediate = 0;
    Numbers inputs;
    Numbers outputs;
  };

  bool run(const Instruction& instruction, const Numbers& inputs, Numbers& outputs);

  Cpu& cpu_;
  /// Direct-mapped.
  std::vector<Answer> answers_;
};

}  // namespace unspool
