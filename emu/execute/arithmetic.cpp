// Instructions that compute on general registers.
#include "emu/execute/algebra.h"
#include "emu/execute/machine.h"

namespace unspool {
namespace {

bool is_twice_the_same_register(const Form& form) {
  return form.first.kind == Operand::kGpr && form.second.is_gpr(form.first.reg) && !form.has_high_byte;
}

/// Fences and probes such as `lock or dword ptr [rsp], 0` write what they read.
bool leaves_unchanged(const Form& form, const Value& right) {
  if (form.first.kind == Operand::kGpr && form.first.size == 4) {
    return false;
  }
  const bool is_zero = right == Value() && !form.has_high_byte;
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_ADD:
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_XOR:
    case ZYDIS_MNEMONIC_SHL:
    case ZYDIS_MNEMONIC_SHR:
    case ZYDIS_MNEMONIC_SAR:
    case ZYDIS_MNEMONIC_ROL:
    case ZYDIS_MNEMONIC_ROR:
      return is_zero;
    case ZYDIS_MNEMONIC_OR:
      return is_zero || is_twice_the_same_register(form);
    case ZYDIS_MNEMONIC_AND:
      return right == Value::number(-1) || is_twice_the_same_register(form);
    case ZYDIS_MNEMONIC_MOV:
    case ZYDIS_MNEMONIC_XCHG:
      return is_twice_the_same_register(form);
    default:
      return false;
  }
}

/// What computing with a stand-in for the top of the stack gives, where an operand is a stack address.
enum class StackResult : uint8_t { kUnknown, kAddress, kNumber };

StackResult stack_result(const Form& form, const Value& left, const Value& right) {
  constexpr int64_t kKnownLowBits = 15;
  const bool is_whole = form.first.size == 8;
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_ADD:
      return is_whole && left.is_on_stack() != right.is_on_stack() ? StackResult::kAddress
                                                                   : StackResult::kUnknown;
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_CMP:
      if (!is_whole || !left.is_on_stack()) {
        return StackResult::kUnknown;
      }
      return right.is_on_stack() ? StackResult::kNumber : StackResult::kAddress;
    case ZYDIS_MNEMONIC_AND:
    case ZYDIS_MNEMONIC_TEST:
      return right.is_known_number() && (right.offset & ~kKnownLowBits) == 0 &&
                     (is_whole || form.gprs_out == 0 || form.first.size == 4)
                 ? StackResult::kNumber
                 : StackResult::kUnknown;
    default:
      return StackResult::kUnknown;
  }
}

/// The bit of its first operand that an instruction copies to the carry flag.
std::optional<unsigned> bit_in_carry(const Form& form, const Value& right) {
  const unsigned width = 8U * form.first.size;
  if (!right.is_known_number() || right.offset < 0 || right.offset >= width ||
      form.second.kind != Operand::kImmediate) {
    return std::nullopt;
  }
  const auto count = static_cast<unsigned>(right.offset);
  if (form.mnemonic == ZYDIS_MNEMONIC_BT) {
    return count;
  }
  if (count != 0 && (form.mnemonic == ZYDIS_MNEMONIC_SHR || form.mnemonic == ZYDIS_MNEMONIC_SAR)) {
    return count - 1;
  }
  return count != 0 && form.mnemonic == ZYDIS_MNEMONIC_SHL ? std::optional(width - count) : std::nullopt;
}

/// The bits of its result that an instruction decides, whatever its first operand is.
Bits bits_set_by(const Form& form, const Value& right) {
  if (!right.is_known_number() || form.has_high_byte) {
    return {};
  }
  const auto number = static_cast<uint64_t>(right.offset);
  const uint64_t all = truncate(UINT64_MAX, form.first.size);
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_OR:
      return {.ones = number & all};
    case ZYDIS_MNEMONIC_AND:
      return {.zeros = ~number & all};
    case ZYDIS_MNEMONIC_SHL:
      return {.zeros = ((uint64_t{1} << (number & (form.first.size == 8 ? 63U : 31U))) - 1) & all};
    default:
      return {};
  }
}

bool only_compares(const Form& form) {
  return form.gprs_out == 0 && !form.memory.writes;
}

}  // namespace

std::optional<Calculator::Numbers> Machine::known_inputs(const Form& form, const Operands& operands,
                                                         const State& state) {
  if (has_more_bits(form.gprs_in, Calculator::kMostRegisters) ||
      has_more_bits(form.gprs_out, Calculator::kMostRegisters) ||
      (form.flags_in != 0 && !determines(state.facts.flags(), form.flags_in))) {
    return std::nullopt;
  }
  Calculator::Numbers inputs{.flags = static_cast<FlagBits>(any_member(state.facts.flags()) & form.flags_in)};
  bool is_known = true;
  const auto bits_of = [&](const Value& value, bool is_operand) {
    is_known = is_known && (value.is_known_number() || (is_operand && value.is_known_stack_address()));
    return static_cast<uint64_t>(value.offset) + (value.is_on_stack() ? kStackTop : 0);
  };
  size_t count = 0;
  for_each_bit(form.gprs_in, [&](unsigned reg) {
    // A register of which only the low bytes are known serves where no more are used.
    const Value& whole = state.gprs[reg];
    const bool is_left = form.first.is_gpr(reg);
    const bool is_operand = is_left || form.second.is_gpr(reg);
    const bool is_narrowed = is_operand && !whole.is_fixed() && form.mnemonic != ZYDIS_MNEMONIC_MUL &&
                             form.mnemonic != ZYDIS_MNEMONIC_DIV && form.mnemonic != ZYDIS_MNEMONIC_IDIV;
    inputs.registers[count++] =
        bits_of(is_narrowed ? (is_left ? operands.left : operands.right) : whole, is_operand);
  });
  if (form.memory.reads) {
    inputs.memory = bits_of(form.first.kind == Operand::kMemory ? operands.left : operands.right, true);
  }
  return is_known ? std::optional(inputs) : std::nullopt;
}

/// Runs the instruction in Unicorn if its inputs are known. Returns whether it did.
bool Machine::calculate(const Instruction& instruction, const Operands& operands, State& state) {
  const Form& form = *instruction.form;
  const bool reads_left =
      form.first.kind == Operand::kMemory
          ? form.memory.reads
          : form.first.kind == Operand::kGpr && (form.gprs_in & gpr_bit(form.first.reg)) != 0;
  if (!operands.right.is_fixed() || (reads_left && !operands.left.is_fixed())) {
    return false;
  }
  const bool uses_stack = operands.left.is_on_stack() || operands.right.is_on_stack();
  const StackResult kind =
      uses_stack ? stack_result(form, operands.left, operands.right) : StackResult::kNumber;
  const bool is_meaningless =
      kind == StackResult::kUnknown || (kind == StackResult::kAddress && only_compares(form));
  const std::optional<Calculator::Numbers> inputs =
      is_meaningless ? std::nullopt : known_inputs(form, operands, state);
  const Calculator::Numbers* outputs = inputs ? calculator_.compute(instruction, *inputs) : nullptr;
  if (outputs == nullptr) {
    return false;
  }
  const auto value_of = [kind](uint64_t bits) {
    return kind == StackResult::kAddress ? Value::stack(bits - kStackTop) : Value::number(bits);
  };
  // First, since the instruction may change its own base register.
  if (form.memory.writes) {
    const Value stored = value_of(truncate(outputs->memory, form.memory.size));
    memory_.store(instruction, state, {&stored, 1});
  }
  size_t count = 0;
  for_each_bit(form.gprs_out, [&](unsigned reg) {
    const Value result = value_of(outputs->registers[count++]);
    const Operand& operand = form.first.is_gpr(reg) ? form.first : form.second;
    if (operand.is_gpr(reg) && operand.size < 4 && !state.gprs[reg].is_fixed()) {
      write(operand, result, instruction, state);
    } else {
      state.set_gpr(reg, result);
    }
  });
  if (form.flags_out != 0) {
    const FlagBits exact = kind == StackResult::kNumber ? form.flags_out & ~form.flags_undefined : 0;
    state.facts.set_flags(
        unknown_flags(form, state) & where_equal(exact, outputs->flags),
        scramble(inputs->registers[0] + scramble(inputs->registers[1] + inputs->memory)) | 1U);
  }
  return true;
}

/// The first operand's new value, where algebra gives more than an unknown one.
std::optional<Value> Machine::result_of(const Instruction& instruction, const Operands& operands,
                                        const State& state) {
  const Form& form = *instruction.form;
  const auto& [left, right] = operands;
  Algebra algebra(symbols_, state.facts);
  const auto count = static_cast<unsigned>(right.offset & (form.first.size == 8 ? 63 : 31));
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_MOV:
      return right;
    case ZYDIS_MNEMONIC_ADD:
      return algebra.add(left, right);
    case ZYDIS_MNEMONIC_SUB:
      return algebra.subtract(left, right);
    case ZYDIS_MNEMONIC_INC:
    case ZYDIS_MNEMONIC_DEC:
      return left.plus(form.mnemonic == ZYDIS_MNEMONIC_INC ? 1 : -1);
    case ZYDIS_MNEMONIC_NEG:
      return algebra.multiply(left, -1);
    case ZYDIS_MNEMONIC_XOR:
      return is_twice_the_same_register(form) ? std::optional(Value()) : std::nullopt;
    case ZYDIS_MNEMONIC_IMUL:
      return form.third.kind == Operand::kImmediate
                 ? std::optional(algebra.multiply(right, instruction.immediate))
                 : std::nullopt;
    default:
      break;
  }
  if (!right.is_known_number()) {
    return std::nullopt;
  }
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_AND:
      return algebra.mask(left, right.offset);
    case ZYDIS_MNEMONIC_SHL:
      return algebra.multiply(left, static_cast<int64_t>(uint64_t{1} << count));
    case ZYDIS_MNEMONIC_ROL:
    case ZYDIS_MNEMONIC_ROR:
      if (form.first.size != 8 || left.is_on_stack()) {
        return std::nullopt;
      }
      return algebra.rotate_left(left, form.mnemonic == ZYDIS_MNEMONIC_ROL ? count : 64 - count);
    case ZYDIS_MNEMONIC_SHR:
      return count == 0 ? left
                        : algebra.shift_right(algebra.cut(left, View(form.first.size, false)), count,
                                              form.first.size);
    default:
      return std::nullopt;
  }
}

/// Each path knows the result if it knows the inputs.
Value Machine::unknown_result(const Form& form, const Operands& operands, const State& state) {
  const bool uses_left = form.first.kind != Operand::kGpr || (form.gprs_in & gpr_bit(form.first.reg)) != 0;
  Value sum = uses_left ? operands.left : Value();
  bool is_closed = symbols_.is_closed(sum) && symbols_.is_closed(operands.right) && form.flags_in == 0;
  for_each_bit(is_closed ? form.gprs_in : 0, [&](unsigned reg) {
    const Value& input = state.gprs[reg];
    is_closed = is_closed && symbols_.is_closed(input) && !input.is_on_stack();
    sum = symbols_.meaning(input).loops != 0 ? input : sum;
  });
  return is_closed ? Algebra(symbols_, state.facts).derive(sum, operands.right) : symbols_.unknown();
}

/// The same operation on the same values gives the same result, which a thorough state remembers.
Value Machine::result_in(const Instruction& instruction, const Operands& operands, State& state) {
  const Form& form = *instruction.form;
  const auto& [left, right] = operands;
  const bool is_remembered = state.facts.is_thorough() && form.flags_in == 0 && !form.has_high_byte &&
                             !has_more_bits(form.gprs_in | form.gprs_out, 2) &&
                             form.second.kind != Operand::kAbsent &&
                             form.mnemonic != ZYDIS_MNEMONIC_CMPXCHG && (left.tags | right.tags) == 0;
  Source source;
  if (is_remembered) {
    const uint64_t operation = (form.mnemonic * 16U) + form.first.size + scramble(instruction.immediate);
    source = {left.hash() + scramble(right.hash() + operation), {left.symbol, right.symbol}};
    if (const std::optional<Value> earlier = state.facts.recall(source)) {
      return *earlier;
    }
  }
  const std::optional<Value> exact =
      form.has_high_byte ? std::nullopt : result_of(instruction, operands, state);
  Value result = exact ? *exact : unknown_result(form, operands, state);
  if (!result.is_on_stack()) {
    state.leak(form.gprs_in);
    state.has_leaked = state.has_leaked || left.is_on_stack() || right.is_on_stack();
  }
  if (is_remembered) {
    result = Algebra(symbols_, state.facts).cut(result, View(form.first.size, false));
    state.facts.remember(source, result);
  }
  return result;
}

void Machine::set_flags(const Form& form, const Operands& operands, const Value& result, State& state) {
  FlagSet flags = unknown_flags(form, state);
  const bool subtracts = form.mnemonic == ZYDIS_MNEMONIC_CMP || form.mnemonic == ZYDIS_MNEMONIC_SUB;
  const bool masks = form.mnemonic == ZYDIS_MNEMONIC_TEST || form.mnemonic == ZYDIS_MNEMONIC_AND;
  const auto& [left, right] = operands;
  // Equal numbers are neither below nor less than each other.
  constexpr FlagSet kContradictions =
      where_set(kZero) & (where_set(kCarry) | where_set(kSign) | where_set(kOverflow));
  flags &= subtracts ? ~kContradictions : kAnyFlags;
  Comparison comparison{left, right, Comparison::kSubtract, static_cast<uint8_t>(form.first.size)};
  if (form.has_high_byte || left.is_stale() || right.is_stale() ||
      (state.facts.is_rough() && left.term() != right.term())) {
    // A rough state has forgotten the numbers, but still tells a counted loop by them.
    const bool is_counted = state.facts.is_rough() && symbols_.is_closed(left) && symbols_.is_closed(right) &&
                            !left.is_on_stack();
    return state.facts.set_flags(flags, is_counted ? 1 : 0);
  }
  if (subtracts && left == right) {
    return state.facts.set_flags(FlagSet{1} << (kZero | kParity));
  }
  if (subtracts && left.term() == right.term() && left.tags == right.tags && form.first.size == 8) {
    // Two pointers into one array, as when a loop walks to its end.
    const FlagSet equality = left.offset == right.offset ? where_set(kZero) : ~where_set(kZero);
    return state.facts.set_flags(flags & equality,
                                 scramble(wrapping_subtract(left.offset, right.offset)) | 1U);
  }
  if (subtracts && left.is_on_stack() && right.is_on_stack() && form.first.size == 8) {
    // Where the stack lies makes no difference to their order.
    comparison.left = left.tagged(0).plus(kStackTop);
    comparison.right = right.tagged(0).plus(kStackTop);
  } else if (masks && is_twice_the_same_register(form)) {
    comparison.right = {};
  } else if (masks) {
    comparison.kind = Comparison::kMask;
  } else if (const std::optional<unsigned> bit = bit_in_carry(form, right)) {
    comparison.kind = Comparison::kCarryBit;
    comparison.right = Value::number(static_cast<int64_t>(uint64_t{1} << *bit));
  } else if (!subtracts) {
    const bool is_exact = (form.flags_out & ~form.flags_undefined & kZero) != 0 && !only_compares(form) &&
                          form.mnemonic != ZYDIS_MNEMONIC_BSF && form.mnemonic != ZYDIS_MNEMONIC_BSR &&
                          form.mnemonic != ZYDIS_MNEMONIC_CMPXCHG && form.mnemonic != ZYDIS_MNEMONIC_XADD;
    if (!is_exact) {
      return state.facts.set_flags(flags);
    }
    comparison = {result, {}, Comparison::kResult, comparison.size};
  }
  state.facts.compare(comparison, flags);
}

/// Whether some input is unknown, and none is an address or a value of the caller's that a result could keep.
bool Machine::has_idle_inputs(const Form& form, const State& state) const {
  const MemoryOperand& memory = form.memory;
  if (memory.present &&
      (memory.writes || memory.base >= kRegisterCount || memory.index != MemoryOperand::kNoRegister ||
       !is_unknown(state.gprs[memory.base]))) {
    return false;
  }
  uint32_t unknown = 0;
  uint32_t known = 0;
  for_each_bit(form.gprs_in, [&](unsigned reg) {
    unknown |= is_unknown(state.gprs[reg]) ? 1U << reg : 0;
    known |= state.gprs[reg].is_known_number() ? 1U << reg : 0;
  });
  return (unknown != 0 || memory.reads) && (unknown | known) == form.gprs_in;
}

void Machine::compute(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  if (state.facts.is_rough() && has_idle_inputs(form, state)) {
    make_registers_unknown(form.gprs_out, 0, state);
    return form.flags_out != 0 ? state.facts.set_flags(kAnyFlags) : void();
  }
  const auto operand_value = [&](const Operand& operand) {
    if (operand.kind == Operand::kMemory) {
      return memory_.load(instruction, state, only_compares(form));
    }
    if (operand.kind != Operand::kGpr) {
      // Only a shift by one has an immediate that takes no bytes.
      const int64_t immediate = form.immediate_size != 0 ? instruction.immediate : 1;
      return operand.kind == Operand::kImmediate ? Value::number(immediate) : Value();
    }
    const Value& whole = state.gprs[operand.reg];
    if (operand.size == 8 || form.has_high_byte) {
      return whole;
    }
    return state.facts.narrow(whole, View(operand.size, false), symbols_).value_or(whole);
  };
  const Operands operands{operand_value(form.first), operand_value(form.second)};
  if (calculate(instruction, operands, state)) {
    return;
  }
  Value result = operands.left;
  if (!only_compares(form) && !leaves_unchanged(form, operands.right)) {
    const Value other = result_in(instruction, operands, state);
    const bool writes_first =
        form.first.kind == Operand::kMemory
            ? form.memory.writes
            : form.first.kind == Operand::kGpr && form.gprs_out == gpr_bit(form.first.reg);
    if (writes_first) {
      result = Algebra(symbols_, state.facts).cut(other, View(form.first.size, false));
      write(form.first, result, instruction, state);
      state.facts.note_bits(result, bits_set_by(form, operands.right));
    } else {
      result = symbols_.unknown();
    }
    for_each_bit(writes_first && form.first.kind == Operand::kGpr ? 0 : form.gprs_out,
                 [&](unsigned reg) { state.set_gpr(reg, Algebra(symbols_, state.facts).derive(other, {})); });
  }
  if (form.flags_out != 0) {
    set_flags(form, operands, result, state);
  }
}

}  // namespace unspool
