#pragma once

#include "emu/machine/cpu.h"
#include "emu/machine/data_memory.h"

namespace unspool {

/// The bytes at RSP that a callee may use as its own.
inline constexpr uint64_t kHomeAreaSize = 32;

/// What a call does to its caller. The defaults are what the calling convention allows.
struct CallEffects {
  static constexpr uint16_t kNonvolatileGprMask = 0xf0f8;
  static constexpr uint16_t kNonvolatileXmmMask = 0xffc0;

  uint16_t gprs_kept = kNonvolatileGprMask;
  uint16_t xmms_kept = kNonvolatileXmmMask;
  /// A bit for each of the four slots of the home area.
  uint8_t home_slots_kept = 0;
  /// Under a private convention, a caller may keep values below RSP.
  bool keeps_red_zone = false;
  bool returns = true;
  /// It comes back with another RSP.
  bool moves_stack = false;
};

/// Executes the instructions of one function without real inputs.
///
/// Unicorn computes every result that depends on a known value, on RSP or on a register of the caller's.
/// A result of unknown inputs is unknown whatever the instruction is, and just gets a new label.
/// Control flow is the explorer's.
class Machine {
 public:
  Machine(const Module& module, Cpu& cpu, uint8_t frame_register)
      : cpu_(cpu), memory_(module, labels_, frame_register) {}

  /// Applies an instruction's effect on registers, flags and memory, but not on RIP.
  void execute(const Instruction& instruction, State& state);
  /// Leaves the state as it is at the return address.
  void step_over_call(const CallEffects& effects, State& state);
  static void push_address(uint64_t address, State& state);
  /// For a branch that is forced against what is known: the constants that ruled it out cannot all hold.
  void forget_constants(State& state);
  /// Where an indirect jump goes.
  Value jump_target(const Instruction& instruction, State& state) {
    return read(instruction.form->first, instruction, state);
  }

  Value unknown(const State& state) { return labels_.next(state); }
  const DataMemory& memory() const { return memory_; }
  DataMemory& memory() { return memory_; }
  /// The greatest alignment that the code has imposed on a stack address.
  uint64_t stack_alignment() const { return stack_alignment_; }

 private:
  using Halves = std::array<Value, 2>;
  struct Inputs;

  Value read(const Operand& operand, const Instruction& instruction, State& state);
  void write(const Operand& operand, Value value, const Instruction& instruction, State& state);
  Halves read_vector(const Operand& operand, const Instruction& instruction, State& state);
  Inputs gather_inputs(const Instruction& instruction, State& state);

  void apply(const Instruction& instruction, State& state);
  void compute(const Instruction& instruction, State& state);
  bool run_on_cpu(const Instruction& instruction, const Inputs& inputs, State& state);
  void copy(const Instruction& instruction, State& state);
  void copy_vector(const Instruction& instruction, State& state);
  void load_address(const Instruction& instruction, State& state);
  void push(const Instruction& instruction, State& state);
  void pop(const Instruction& instruction, State& state);
  void zero(const Instruction& instruction, State& state);
  void make_outputs_unknown(const Instruction& instruction, State& state);
  void make_registers_unknown(unsigned gprs, unsigned xmms, State& state);
  std::optional<Conditions::Comparison> comparison_in(const Instruction& instruction, State& state);
  void note_alignment(const Instruction& instruction, State& state);

  Cpu& cpu_;
  Labels labels_;
  DataMemory memory_;
  uint64_t stack_alignment_ = 16;
};

}  // namespace unspool
