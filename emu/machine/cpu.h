#pragma once

#include <memory>

#include "emu/machine/instruction.h"

namespace unspool {

/// The memory that an instruction accesses. An access returns false if it faults.
class Bus {
 public:
  virtual ~Bus() = default;
  virtual bool read(uint64_t address, std::span<uint8_t> bytes) = 0;
  virtual bool write(uint64_t address, Bytes bytes) = 0;
};

/// Executes single instructions in Unicorn. It keeps no general or vector register between them, so a
/// snapshot is a plain copy of the caller's state. Not for use by two threads at once.
/// If Unicorn itself fails, which no input can cause, it throws std::runtime_error.
class Cpu {
 public:
  enum class Outcome : uint8_t { kDone, kMemoryFault, kException, kRejected };

  Cpu();
  ~Cpu();
  Cpu(const Cpu&) = delete;
  Cpu& operator=(const Cpu&) = delete;

  /// Runs an instruction that has a stand-in, with its explicit memory operand at `operand_address`.
  /// Registers and flags change only if it completes. RIP is left to the caller.
  Outcome execute(const Instruction& instruction, uint64_t operand_address, Context& registers,
                  uint32_t& eflags, Bus& bus);

  /// Resets what does persist between instructions: the x87 unit and MXCSR.
  void reset();

 private:
  class Engine;
  std::unique_ptr<Engine> engine_;
};

}  // namespace unspool
