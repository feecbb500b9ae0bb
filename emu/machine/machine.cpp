#include "emu/machine/machine.h"

namespace unspool {
namespace {

/// How far RSP is taken to drop when the code sets it to an unknown value.
constexpr uint64_t kGuessedAllocation = 0x1000;

template <class Action>
void for_each_bit(unsigned mask, Action action) {
  for (; mask != 0; mask &= mask - 1) {
    action(static_cast<unsigned>(std::countr_zero(mask)));
  }
}

/// The one piece of memory that an instruction accesses while the machine runs it.
class OperandBus final : public Bus {
 public:
  OperandBus(uint64_t address, Xmm contents) : address_(address), bytes_(std::bit_cast<Buffer>(contents)) {}

  bool read(uint64_t address, std::span<uint8_t> bytes) override {
    const std::optional<Bytes> source = slice(bytes_, address - address_, bytes.size());
    if (source) {
      std::ranges::copy(*source, bytes.begin());
    }
    return source.has_value();
  }

  bool write(uint64_t address, Bytes bytes) override {
    if (!slice(bytes_, address - address_, bytes.size())) {
      return false;
    }
    std::ranges::copy(bytes, bytes_.begin() + (address - address_));
    return true;
  }

  Xmm contents() const { return std::bit_cast<Xmm>(bytes_); }

 private:
  using Buffer = std::array<uint8_t, sizeof(Xmm)>;
  uint64_t address_;
  Buffer bytes_;
};

void move_rsp(State& state, int64_t amount) {
  state.registers.gpr[kRsp] += static_cast<uint64_t>(amount);
}

/// The flags after an instruction whose result is not known.
FlagSet unknown_flags(const Form& form, const State& state) {
  return forget(state.conditions.possible(), form.flags_out) & where_equal(form.flags_cleared, 0);
}

/// Flags that an instruction leaves alone are as old as they were.
uint32_t flags_origin(const Form& form, const State& state, uint32_t origin) {
  constexpr FlagBits kAll = kCarry | kParity | kZero | kSign | kOverflow;
  return form.flags_out == kAll ? origin : std::min(origin, state.conditions.origin());
}

}  // namespace

/// What the inputs of an instruction amount to.
struct Machine::Inputs {
  Kind kind = Kind::kKnown;
  uint32_t origin = 0;
  unsigned table_entries = 0;
  uint32_t table = 0;
  Xmm memory;

  void add(Value value) {
    kind = std::max(kind, value.kind);
    if (value.kind == Kind::kTableEntry) {
      ++table_entries;
      table = value.origin;
    } else {
      origin = std::min(origin, value.origin);
    }
  }

  Value result(uint64_t bits) const { return {bits, kind == Kind::kTableEntry ? table : origin, kind}; }
};

void Machine::execute(const Instruction& instruction, State& state) {
  const uint64_t old_rsp = state.rsp();
  ++state.step;
  apply(instruction, state);
  if (const Value rsp = state.gpr(kRsp); !rsp.is_address() || !is_stack_address(rsp.bits)) {
    state.set_gpr(kRsp, {old_rsp - kGuessedAllocation, state.step, Kind::kGuessed});
  }
  if (state.rsp() > old_rsp) {
    state.stack.erase_below(state.rsp());
  }
}

void Machine::apply(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  switch (form.effect) {
    case Effect::kNone:
      return;
    case Effect::kCompute:
      return compute(instruction, state);
    case Effect::kCopy:
      return copy(instruction, state);
    case Effect::kVectorCopy:
      return copy_vector(instruction, state);
    case Effect::kLoadAddress:
      return load_address(instruction, state);
    case Effect::kPush:
      return push(instruction, state);
    case Effect::kPop:
      return pop(instruction, state);
    case Effect::kLeave: {
      const Value frame = state.gpr(kRbp);
      state.set_gpr(kRbp, memory_.load_at(frame, 8, state));
      return state.set_gpr(kRsp, {frame.bits + 8, frame.origin, frame.kind});
    }
    case Effect::kExchange: {
      // Zydis lists a memory operand first, so its address is taken before a register changes.
      const Value first = read(form.first, instruction, state);
      write(form.first, read(form.second, instruction, state), instruction, state);
      return write(form.second, first, instruction, state);
    }
    case Effect::kClear:
      return zero(instruction, state);
    case Effect::kOpaque:
      if (form.memory.reads) {
        memory_.load(instruction, state);  // Tells data in the code from instructions.
      }
      return make_outputs_unknown(instruction, state);
  }
}

Value Machine::read(const Operand& operand, const Instruction& instruction, State& state) {
  switch (operand.kind) {
    case Operand::kGpr:
      return state.gpr(operand.reg);
    case Operand::kMemory:
      return memory_.load(instruction, state);
    case Operand::kImmediate:
      return {static_cast<uint64_t>(instruction.immediate), state.step, Kind::kKnown};
    default:
      return unknown(state);
  }
}

void Machine::write(const Operand& operand, Value value, const Instruction& instruction, State& state) {
  if (operand.kind == Operand::kGpr) {
    state.set_gpr(operand.reg, value);
  } else if (operand.kind == Operand::kMemory) {
    memory_.store(instruction, state, {&value, 1});
  }
}

Machine::Halves Machine::read_vector(const Operand& operand, const Instruction& instruction, State& state) {
  if (operand.kind == Operand::kXmm) {
    return state.xmm(operand.reg);
  }
  if (operand.kind == Operand::kMemory) {
    return {memory_.load(instruction, state), memory_.load(instruction, state, 8)};
  }
  return {unknown(state), unknown(state)};
}

Machine::Inputs Machine::gather_inputs(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  Inputs inputs;
  inputs.origin = state.step;
  for_each_bit(form.gprs_in, [&](unsigned reg) { inputs.add(state.gpr(reg)); });
  for_each_bit(form.xmms_in, [&](unsigned reg) {
    for (const Value& half : state.xmm(reg)) {
      inputs.add(half);
    }
  });
  for (unsigned offset = 0; form.memory.reads && offset < form.memory.size; offset += 8) {
    const Value part = memory_.load(instruction, state, offset);
    (offset == 0 ? inputs.memory.low : inputs.memory.high) = part.bits;
    inputs.add(part);
  }
  const bool still_an_entry = inputs.table_entries == 1 && form.mnemonic == ZYDIS_MNEMONIC_ADD;
  const bool only_sets_flags = form.gprs_out == 0 && form.xmms_out == 0 && !form.memory.writes;
  if ((inputs.kind == Kind::kTableEntry && !still_an_entry) ||
      (only_sets_flags && inputs.kind != Kind::kKnown)) {
    inputs.kind = Kind::kUnknown;
  }
  if (form.flags_in != 0) {
    inputs.origin = std::min(inputs.origin, state.conditions.origin());
    inputs.kind = determines(state.conditions.possible(), form.flags_in) ? inputs.kind : Kind::kUnknown;
  }
  return inputs;
}

void Machine::compute(const Instruction& instruction, State& state) {
  const Inputs inputs = gather_inputs(instruction, state);
  if (inputs.kind != Kind::kUnknown) {
    note_alignment(instruction, state);
    if (run_on_cpu(instruction, inputs, state)) {
      return;
    }
  }
  const std::optional<Conditions::Comparison> comparison = comparison_in(instruction, state);
  make_outputs_unknown(instruction, state);
  if (comparison) {
    state.conditions.compare(*comparison, state.conditions.possible(), state.step);
  }
}

bool Machine::run_on_cpu(const Instruction& instruction, const Inputs& inputs, State& state) {
  const Form& form = *instruction.form;
  // A store's address is that of before the instruction, which may change its own base register.
  const bool changes_address = form.memory.writes && form.gprs_out != 0;
  OperandBus bus(0, inputs.memory);
  uint32_t eflags = to_eflags(any_member(state.conditions.possible()));
  if (changes_address || cpu_.execute(instruction, 0, state.registers, eflags, bus) != Cpu::Outcome::kDone) {
    return false;
  }
  for_each_bit(form.gprs_out,
               [&](unsigned reg) { state.set_gpr(reg, inputs.result(state.registers.gpr[reg])); });
  for_each_bit(form.xmms_out, [&](unsigned reg) {
    state.set_xmm(
        reg, {inputs.result(state.registers.xmm[reg].low), inputs.result(state.registers.xmm[reg].high)});
  });
  if (form.memory.writes) {
    const Halves stored = {inputs.result(bus.contents().low), inputs.result(bus.contents().high)};
    memory_.store(instruction, state, std::span(stored).first(form.memory.size > 8 ? 2 : 1));
  }
  if (form.flags_out != 0) {
    const FlagBits exact = inputs.kind == Kind::kKnown ? form.flags_out & ~form.flags_undefined : 0;
    state.conditions.set(unknown_flags(form, state) & where_equal(exact, from_eflags(eflags)),
                         flags_origin(form, state, inputs.origin));
  }
  return true;
}

void Machine::copy(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  Value value = read(form.second, instruction, state);
  if (form.second.kind == Operand::kImmediate) {
    value.bits = truncate(value.bits, form.first.size);
  } else if (value.kind != Kind::kUnknown) {
    Inputs inputs{
        .kind = value.kind, .origin = value.origin, .table = value.origin, .memory = {value.bits, 0}};
    if (run_on_cpu(instruction, inputs, state)) {
      return;
    }
    value = unknown(state);
  }
  write(form.first, value, instruction, state);
}

/// Modelled, because Unicorn lacks the VEX and EVEX forms, and these are how XMM6-15 are saved.
void Machine::copy_vector(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  const Halves halves = read_vector(form.second, instruction, state);
  if (form.first.kind == Operand::kXmm) {
    state.set_xmm(form.first.reg, halves);
  } else if (form.first.kind == Operand::kMemory) {
    const bool worth_keeping = halves[0].kind != Kind::kUnknown || halves[1].kind != Kind::kUnknown;
    memory_.store(instruction, state, std::span(halves).first(worth_keeping ? 2 : 0));
  }
}

void Machine::load_address(const Instruction& instruction, State& state) {
  const Operand& target = instruction.form->first;
  Value address = memory_.address_of(instruction, state);
  if (address.kind != Kind::kUnknown) {
    address.bits = truncate(address.bits, target.size);
  }
  state.set_gpr(target.reg, address);
}

void Machine::push(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  Value value = read(form.first, instruction, state);
  const uint64_t slot = state.rsp() - 8;
  OperandBus bus(slot, {});
  uint32_t eflags = to_eflags(0);
  if (form.first.kind == Operand::kGpr &&
      cpu_.execute(instruction, 0, state.registers, eflags, bus) == Cpu::Outcome::kDone) {
    value.bits = bus.contents().low;
  } else {
    move_rsp(state, -8);
  }
  state.stack.store(slot, 8, value);
}

void Machine::pop(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  Value value = memory_.load_at(state.gpr(kRsp), 8, state);
  OperandBus bus(state.rsp(), {value.bits, 0});
  uint32_t eflags = to_eflags(0);
  if (form.first.kind == Operand::kGpr &&
      cpu_.execute(instruction, 0, state.registers, eflags, bus) == Cpu::Outcome::kDone) {
    value.bits = state.registers.gpr[form.first.reg];
  } else {
    move_rsp(state, 8);
  }
  write(form.first, value, instruction, state);
  if (form.flags_out != 0) {
    state.conditions.set(kAnyFlags, state.step);
  }
}

void Machine::zero(const Instruction& instruction, State& state) {
  const Operand& target = instruction.form->first;
  const Value nothing{0, state.step, Kind::kKnown};
  if (target.kind == Operand::kXmm) {
    state.set_xmm(target.reg, {nothing, nothing});
  } else {
    state.set_gpr(target.reg, nothing);
    state.conditions.set(FlagSet{1} << (kZero | kParity), state.step);
  }
}

void Machine::make_registers_unknown(unsigned gprs, unsigned xmms, State& state) {
  for_each_bit(gprs, [&](unsigned reg) { state.set_gpr(reg, unknown(state)); });
  for_each_bit(xmms, [&](unsigned reg) { state.set_xmm(reg, {unknown(state), unknown(state)}); });
}

void Machine::make_outputs_unknown(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  if (form.memory.writes) {
    memory_.store(instruction, state, {});
  }
  if (form.writes_hidden_memory) {
    memory_.disturb(state);
  }
  make_registers_unknown(form.gprs_out, form.xmms_out, state);
  if (form.flags_out != 0) {
    state.conditions.set(unknown_flags(form, state), flags_origin(form, state, state.step));
  }
}

std::optional<Conditions::Comparison> Machine::comparison_in(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  const bool subtracts = form.mnemonic == ZYDIS_MNEMONIC_CMP || form.mnemonic == ZYDIS_MNEMONIC_SUB;
  if ((!subtracts && form.mnemonic != ZYDIS_MNEMONIC_TEST) || form.has_high_byte) {
    return std::nullopt;
  }
  const Value left = read(form.first, instruction, state);
  const Value right = read(form.second, instruction, state);
  return Conditions::Comparison{
      .left = label_of(left),
      .right = right.is_known() ? truncate(right.bits, form.first.size) : label_of(right),
      .size = static_cast<uint8_t>(form.first.size),
      .subtracts = subtracts,
      .with_constant = right.is_known()};
}

void Machine::note_alignment(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  if (form.mnemonic != ZYDIS_MNEMONIC_AND || form.first.kind != Operand::kGpr) {
    return;
  }
  const Value address = state.gpr(form.first.reg);
  const Value mask = read(form.second, instruction, state);
  if (address.is_known() && is_stack_address(address.bits) && mask.is_known()) {
    // Both rounding down and taking the remainder depend on the alignment.
    const uint64_t low_bits = static_cast<int64_t>(mask.bits) < 0 ? ~mask.bits : mask.bits;
    stack_alignment_ =
        std::max(stack_alignment_, std::bit_ceil(std::min<uint64_t>(low_bits, UINT16_MAX) + 1));
  }
}

void Machine::step_over_call(const CallEffects& effects, State& state) {
  ++state.step;
  make_registers_unknown(static_cast<uint16_t>(~effects.gprs_kept & ~(1U << kRsp)),
                         static_cast<uint16_t>(~effects.xmms_kept), state);
  for_each_bit(~effects.home_slots_kept & 15U,
               [&](unsigned slot) { state.stack.erase(state.rsp() + (uint64_t{slot} * 8), 8); });
  if (!effects.keeps_red_zone) {
    state.stack.erase_below(state.rsp());
  }
  memory_.disturb(state);
  state.conditions.set(kAnyFlags, state.step);
  if (effects.moves_stack) {
    state.set_gpr(kRsp, {state.rsp() - kGuessedAllocation, state.step, Kind::kGuessed});
  }
}

void Machine::push_address(uint64_t address, State& state) {
  move_rsp(state, -8);
  state.stack.store(state.rsp(), 8, {address, state.step, Kind::kKnown});
}

void Machine::forget_constants(State& state) {
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    if (state.gpr(reg).is_known() && !memory_.is_pointer(state.gpr(reg))) {
      state.set_gpr(reg, unknown(state));
    }
  }
  memory_.disturb(state);
  state.conditions = {};
}

}  // namespace unspool
