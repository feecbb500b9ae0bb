#pragma once

#include "emu/execute/call_effects.h"
#include "emu/machine/calculator.h"

namespace unspool {

/// Executes the instructions of one function without real inputs.
///
/// Unicorn computes each result whose inputs are known. Copies keep their values, sums keep their symbols,
/// and any other result of unknown inputs is a new symbol. Control flow is the explorer's.
class Machine {
 public:
  Machine(const Module& module, Calculator& calculator, bool trusts_locals)
      : module_(module), calculator_(calculator), memory_(module, symbols_, trusts_locals) {}

  /// Applies an instruction's effect on registers, flags and memory, but not on RIP.
  void execute(const Instruction& instruction, State& state) {
    if (instruction.form->recipe != nullptr) [[unlikely]] {
      execute_apx(instruction, std::nullopt, state);
    } else if (instruction.writes(kRsp)) {
      apply_to_rsp(instruction, state);
    } else {
      apply(instruction, state);
    }
  }
  /// The same for a CMOVcc or a SETcc whose condition is taken as given.
  void execute_as_if(bool holds, const Instruction& instruction, State& state);
  /// Leaves the state as it is at the return address.
  void step_over_call(const CallEffects& effects, Rva rva, State& state);
  void push(const Value& value, Rva rva, State& state, unsigned size = 8);
  /// For LOOP and JRCXZ, which leave the real flags alone: the facts as if RCX had been compared with zero.
  Facts test_counter(const Instruction& instruction, State& state);
  Value read(const Operand& operand, const Instruction& instruction, State& state);

  Symbols& symbols() { return symbols_; }
  const Symbols& symbols() const { return symbols_; }
  DataMemory& memory() { return memory_; }
  const DataMemory& memory() const { return memory_; }

 private:
  /// The first two operands of an instruction that computes.
  struct Operands {
    Value left;
    Value right;
  };

  void apply(const Instruction& instruction, State& state);
  void apply_to_rsp(const Instruction& instruction, State& state);
  void settle_rsp(const Value& old_rsp, State& state);
  void write(const Operand& operand, const Value& value, const Instruction& instruction, State& state);
  void write_low_bytes(const Operand& operand, const Value& value, State& state);
  void copy(const Instruction& instruction, State& state);
  void copy_on_condition(const Instruction& instruction, State& state);
  Value value_on_condition(bool holds, const Instruction& instruction, State& state);
  void apply_writes(const CallEffects& effects, Rva rva, State& state);
  Value stack_argument(unsigned number, const State& state);
  void pop(const Instruction& instruction, State& state);
  void enter(const Instruction& instruction, State& state);
  void store_string(const Instruction& instruction, State& state);
  void clear(const Instruction& instruction, State& state);
  bool has_closed_inputs(const Form& form, const State& state) const;
  void make_outputs_unknown(const Instruction& instruction, State& state);
  void make_registers_unknown(uint32_t gprs, uint16_t xmms, State& state);

  // In arithmetic.cpp.
  bool has_idle_inputs(const Form& form, const State& state) const;
  void compute(const Instruction& instruction, State& state);
  std::optional<Calculator::Numbers> known_inputs(const Form& form, const Operands& operands,
                                                  const State& state);
  bool calculate(const Instruction& instruction, const Operands& operands, State& state);
  std::optional<Value> result_of(const Instruction& instruction, const Operands& operands,
                                 const State& state);
  Value unknown_result(const Form& form, const Operands& operands, const State& state);
  Value result_in(const Instruction& instruction, const Operands& operands, State& state);
  void set_flags(const Form& form, const Operands& operands, const Value& result, State& state);

  // In apx.cpp.
  /// `holds` is the instruction's condition, if that is taken as given.
  void execute_apx(const Instruction& instruction, std::optional<bool> holds, State& state);
  void execute_guarded(const Instruction& step, const apx::Recipe& recipe, std::optional<bool> holds,
                       State& state);
  Value read_apx_target(const Instruction& instruction, State& state);
  void forget_apx_registers(uint32_t gprs, State& state);

  // In vectors.cpp.
  State::Halves read_halves(const Operand& operand, const Instruction& instruction, State& state);
  void write_halves(State::Halves halves, const Instruction& instruction, State& state);
  void copy_lane(const Instruction& instruction, State& state);
  void save_vectors(const Instruction& instruction, State& state);
  void load_vectors(const Instruction& instruction, State& state);
  SymbolId to_half(const Value& value, State& state);
  Value from_half(SymbolId half);

  const Module& module_;
  Calculator& calculator_;
  Symbols symbols_;
  DataMemory memory_;
};

/// The flags after an instruction whose result is not known.
inline FlagSet unknown_flags(const Form& form, const State& state) {
  constexpr FlagBits kAll = kCarry | kParity | kZero | kSign | kOverflow;
  const FlagSet possible = form.flags_out == kAll ? kAnyFlags : forget(state.facts.flags(), form.flags_out);
  return form.flags_cleared == 0 ? possible : possible & where_equal(form.flags_cleared, 0);
}

}  // namespace unspool
