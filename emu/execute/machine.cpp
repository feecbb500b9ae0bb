// Moves, the stack and calls.
#include "emu/execute/machine.h"

#include "emu/execute/algebra.h"
#include "emu/state/join.h"

namespace unspool {
namespace {

bool counts_bits(const Form& form) {
  return form.first.size >= 4 &&
         (form.mnemonic == ZYDIS_MNEMONIC_POPCNT || form.mnemonic == ZYDIS_MNEMONIC_LZCNT ||
          form.mnemonic == ZYDIS_MNEMONIC_TZCNT);
}

/// Unicorn cannot run these, but known inputs still give a result that no input of the function changes.
bool computes_bits(const Form& form) {
  constexpr std::array kMnemonics = {
      ZYDIS_MNEMONIC_SHLX, ZYDIS_MNEMONIC_SHRX,   ZYDIS_MNEMONIC_SARX,  ZYDIS_MNEMONIC_RORX,
      ZYDIS_MNEMONIC_ANDN, ZYDIS_MNEMONIC_BZHI,   ZYDIS_MNEMONIC_BEXTR, ZYDIS_MNEMONIC_BLSI,
      ZYDIS_MNEMONIC_BLSR, ZYDIS_MNEMONIC_BLSMSK, ZYDIS_MNEMONIC_PDEP,  ZYDIS_MNEMONIC_PEXT,
      ZYDIS_MNEMONIC_MULX, ZYDIS_MNEMONIC_POPCNT, ZYDIS_MNEMONIC_LZCNT, ZYDIS_MNEMONIC_TZCNT};
  return form.gprs_out != 0 && std::ranges::count(kMnemonics, form.mnemonic) > 0;
}

}  // namespace

void Machine::apply_to_rsp(const Instruction& instruction, State& state) {
  const Value old_rsp = state.rsp();
  apply(instruction, state);
  settle_rsp(old_rsp, state);
}

/// Memory below RSP is dead: Windows may overwrite it at any time.
void Machine::settle_rsp(const Value& old_rsp, State& state) {
  Value rsp = state.rsp();
  if (!rsp.is_on_stack()) {
    rsp = symbols_.add({.kind = Meaning::kOtherStack}).plus(old_rsp.offset);
  }
  state.set_gpr(kRsp, rsp.tagged(Value::kOnStack));
  if (rsp.term() == old_rsp.term() && rsp.offset <= old_rsp.offset) {
    return;
  }
  state.stack.erase(rsp.term(), {INT64_MIN, wrapping_add(rsp.offset, -1)});
  if (rsp.is_fixed() && !old_rsp.is_fixed()) {
    state.stack.erase(old_rsp.term(), {});
  } else if (symbols_.meaning(rsp).kind == Meaning::kPadding) {
    state.stack.erase(0, {INT64_MIN, wrapping_add(state.facts.range_of(rsp.tagged(0), symbols_).high, -1)});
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
      return write_halves(read_halves(form.second, instruction, state), instruction, state);
    case Effect::kLaneCopy:
      return copy_lane(instruction, state);
    case Effect::kSaveVectors:
      return save_vectors(instruction, state);
    case Effect::kLoadVectors:
      return load_vectors(instruction, state);
    case Effect::kStringStore:
      return store_string(instruction, state);
    case Effect::kConditionalCopy:
    case Effect::kSetOnCondition:
      return copy_on_condition(instruction, state);
    case Effect::kLoadAddress:
      return write(form.first, memory_.address_of(instruction, state), instruction, state);
    case Effect::kPush:
      return push(read(form.first, instruction, state), instruction.rva, state, form.width);
    case Effect::kPop:
      return pop(instruction, state);
    case Effect::kEnter:
      return enter(instruction, state);
    case Effect::kLeave: {
      const Value frame = state.gprs[kRbp];
      state.set_gpr(kRbp, memory_.load_at(frame, 8, state));
      return state.set_gpr(kRsp, frame.plus(8));
    }
    case Effect::kExchange: {
      // Zydis lists a memory operand first, so its address is taken before a register changes.
      const Value first = read(form.first, instruction, state);
      write(form.first, read(form.second, instruction, state), instruction, state);
      return write(form.second, first, instruction, state);
    }
    case Effect::kClear:
      return clear(instruction, state);
    case Effect::kOpaque:
      return make_outputs_unknown(instruction, state);
  }
}

/// A register is read whole, whatever the operand's size.
Value Machine::read(const Operand& operand, const Instruction& instruction, State& state) {
  switch (operand.kind) {
    case Operand::kGpr:
      return state.gprs[operand.reg];
    case Operand::kMemory:
      return memory_.load(instruction, state);
    case Operand::kImmediate:
      return Value::number(instruction.immediate);
    default:
      return instruction.form->recipe != nullptr ? read_apx_target(instruction, state) : symbols_.unknown();
  }
}

void Machine::write(const Operand& operand, const Value& value, const Instruction& instruction,
                    State& state) {
  const Value cut =
      operand.size >= 8 ? value : Algebra(symbols_, state.facts).cut(value, View(operand.size, false));
  if (operand.kind == Operand::kMemory) {
    memory_.store(instruction, state, {&cut, 1});
  } else if (operand.kind == Operand::kGpr && operand.size >= 4) {
    state.set_gpr(operand.reg, cut);
  } else if (operand.kind == Operand::kGpr) {
    write_low_bytes(operand, instruction.form->has_high_byte ? symbols_.unknown() : cut, state);
  }
  state.has_leaked = state.has_leaked || (value.is_on_stack() && operand.size < 8);
}

void Machine::write_low_bytes(const Operand& operand, const Value& value, State& state) {
  const Value& old = state.gprs[operand.reg];
  const auto size = static_cast<uint8_t>(operand.size);
  if (old.is_known_number() && View(size, false).range().contains(state.facts.range_of(value, symbols_))) {
    state.set_gpr(operand.reg, value.plus(old.offset - View(size, false).of(old.offset)));
  } else if (value.is_known_number()) {
    state.set_gpr(operand.reg, symbols_.add({.kind = Meaning::kLowBytes, .size = size, .first = value}));
  } else {
    state.set_gpr(operand.reg, symbols_.unknown());
  }
}

void Machine::copy(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  Value value =
      form.second.kind == Operand::kGpr ? state.gprs[form.second.reg] : read(form.second, instruction, state);
  if (form.first.kind == Operand::kGpr && form.first.size == 8 && form.second.size == 8) {
    return state.set_gpr(form.first.reg, value);
  }
  if (form.second.size < form.first.size && form.second.kind != Operand::kImmediate) {
    const bool extends_sign = form.mnemonic != ZYDIS_MNEMONIC_MOVZX;
    state.has_leaked = state.has_leaked || value.is_on_stack();
    value = Algebra(symbols_, state.facts).cut(value, View(form.second.size, extends_sign));
  }
  write(form.first, value, instruction, state);
}

Value Machine::value_on_condition(bool holds, const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  if (form.effect == Effect::kSetOnCondition) {
    return Value::number(holds ? 1 : 0);
  }
  const Value value = read(holds ? form.second : form.first, instruction, state);
  return Algebra(symbols_, state.facts).cut(value, View(form.first.size, false));
}

void Machine::execute_as_if(bool holds, const Instruction& instruction, State& state) {
  if (instruction.form->recipe != nullptr) {
    return execute_apx(instruction, holds, state);
  }
  const Value old_rsp = state.rsp();
  write(instruction.form->first, value_on_condition(holds, instruction, state), instruction, state);
  settle_rsp(old_rsp, state);
}

void Machine::copy_on_condition(const Instruction& instruction, State& state) {
  const unsigned code = instruction.form->condition_code;
  const bool may_hold = state.facts.side(code, symbols_).is_possible();
  Value value = value_on_condition(may_hold, instruction, state);
  if (may_hold && state.facts.side(code ^ 1U, symbols_).is_possible()) {
    const Value other = value_on_condition(false, instruction, state);
    state.has_leaked = state.has_leaked || value.is_on_stack() != other.is_on_stack();
    value = value == other ? value : Joiner(module_, symbols_).choose(value, state.facts, other, state.facts);
  }
  write(instruction.form->first, value, instruction, state);
}

void Machine::push(const Value& value, Rva rva, State& state, unsigned size) {
  // The value may be RSP itself.
  const Value pushed = size == 8 ? value : symbols_.unknown(View(size, false));
  state.set_gpr(kRsp, state.rsp().plus(-int64_t{size}));
  memory_.store_at(state.rsp(), size, {&pushed, 1}, rva, state);
}

void Machine::pop(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  const Value value = memory_.load_at(state.rsp(), form.width, state);
  state.set_gpr(kRsp, state.rsp().plus(form.width));
  write(form.first, value, instruction, state);
  if (form.flags_out != 0) {
    state.facts.set_flags(kAnyFlags);
  }
}

void Machine::enter(const Instruction& instruction, State& state) {
  push(state.gprs[kRbp], instruction.rva, state);
  state.set_gpr(kRbp, state.rsp());
  const int64_t size =
      static_cast<uint16_t>(instruction.immediate) + (8 * int64_t{instruction.form->nesting});
  state.set_gpr(kRsp, state.rsp().plus(-size));
}

void Machine::store_string(const Instruction& instruction, State& state) {
  constexpr int64_t kMostRounds = int64_t{1} << 40U;
  const Form& form = *instruction.form;
  const Value start = state.gprs[kRdi];
  const Value count = form.repeats ? state.gprs[kRcx] : Value::number(1);
  memory_.note_indexed_store();
  const int64_t step = state.may_run_backwards ? -form.width : form.width;
  const auto lowest = [&](int64_t rounds) { return step < 0 ? start.plus((rounds - 1) * step) : start; };
  if (count.is_known_number() && count.offset >= 0 && count.offset < kMostRounds) {
    if (count.offset != 0) {
      memory_.store_at(lowest(count.offset), count.offset * form.width, {}, instruction.rva, state);
    }
  } else {
    for (const Value& one : symbols_.has_stack(start) ? symbols_.alternatives(count) : std::vector<Value>()) {
      const int64_t most = std::min({state.facts.range_of(one, symbols_).high,
                                     state.facts.range_of(count, symbols_).high, kMostRounds});
      if (symbols_.has_known(one) && !one.is_stale() && most > 0) {
        memory_.may_store_at(lowest(most), most * form.width, instruction.rva, state,
                             symbols_.meaning(one).loops);
      }
    }
    if (start.is_on_stack() || symbols_.has_stack(start)) {
      memory_.note_need_of_numbers();
    }
    state.leak(gpr_bit(kRdi));
    memory_.disturb(state);
  }
  Algebra algebra(symbols_, state.facts);
  const Value distance = algebra.multiply(count, step);
  for_each_bit(form.gprs_out, [&](unsigned reg) {
    state.set_gpr(reg, reg == kRcx ? Value() : algebra.add(state.gprs[reg], distance));
  });
}

void Machine::clear(const Instruction& instruction, State& state) {
  const Operand& target = instruction.form->first;
  if (target.kind == Operand::kXmm) {
    state.set_xmm(target.reg, {});
  } else {
    write(target, Value(), instruction, state);
    state.facts.set_flags(FlagSet{1} << (kZero | kParity));
  }
}

void Machine::make_registers_unknown(uint32_t gprs, uint16_t xmms, State& state) {
  for_each_bit(gprs, [&](unsigned reg) { state.set_gpr(reg, symbols_.unknown()); });
  for_each_bit(xmms, [&](unsigned reg) { state.set_xmm(reg, {}); });
}

bool Machine::has_closed_inputs(const Form& form, const State& state) const {
  bool is_closed = !form.memory.reads;
  for_each_bit(form.gprs_in, [&](unsigned reg) {
    is_closed = is_closed && symbols_.is_closed(state.gprs[reg]) && !state.gprs[reg].is_on_stack();
  });
  return is_closed;
}

void Machine::make_outputs_unknown(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  if (form.memory.reads) {
    memory_.note_read(instruction, state);
  }
  if (form.memory.writes) {
    memory_.store(instruction, state, {});
  }
  state.leak(form.gprs_in);
  if (form.writes_hidden_memory) {
    memory_.disturb(state);
  }
  const bool is_closed = computes_bits(form) && has_closed_inputs(form, state);
  make_registers_unknown(form.gprs_out, form.xmms_out, state);
  for_each_bit(is_closed || counts_bits(form) ? form.gprs_out : 0, [&](unsigned reg) {
    const Interval range = counts_bits(form) ? Interval{0, 8 * int64_t{form.first.size}} : Interval();
    state.set_gpr(reg,
                  Algebra(symbols_, state.facts).derive(is_closed ? Value() : state.gprs[reg], {}, range));
  });
  if (form.flags_out != 0) {
    state.facts.set_flags(unknown_flags(form, state));
  }
  if (form.mnemonic == ZYDIS_MNEMONIC_STD || form.mnemonic == ZYDIS_MNEMONIC_CLD) {
    state.may_run_backwards = form.mnemonic == ZYDIS_MNEMONIC_STD;
  }
}

Facts Machine::test_counter(const Instruction& instruction, State& state) {
  if (instruction.writes(kRax)) {
    // XBEGIN says there why a transaction has failed.
    state.set_gpr(kRax, symbols_.unknown());
  }
  const bool counts = instruction.writes(kRcx);
  if (counts) {
    state.set_gpr(kRcx, state.gprs[kRcx].plus(-1));
  }
  Facts facts = state.facts;
  const Value& counter = state.gprs[kRcx];
  const bool is_exact = instruction.is(ZYDIS_MNEMONIC_LOOP) || instruction.is(ZYDIS_MNEMONIC_JRCXZ);
  const bool is_zero = counter == Value();
  facts.set_flags(kAnyFlags);
  if (counter.is_known_number() && (is_exact || (is_zero && counts))) {
    facts.set_flags(is_zero ? where_set(kZero) : ~where_set(kZero), counter.hash());
  }
  return facts;
}

void Machine::apply_writes(const CallEffects& effects, Rva rva, State& state) {
  constexpr SlotSet kFarSlots = SlotSet{1} << 63U;
  const Value rsp = state.rsp();
  if (effects.writes.slots == CallEffects::kHomeArea) {
    memory_.store_at(rsp, kHomeAreaSize, {}, rva, state);
  } else {
    for_each_bit(effects.writes.slots & ~kFarSlots,
                 [&](unsigned slot) { memory_.store_at(rsp.plus(8 * int64_t{slot}), 8, {}, rva, state); });
  }
  state.leak(UINT16_MAX & ~CallEffects::kNonvolatileGprMask);
  const Writes& writes = effects.writes;
  for_each_bit(writes.pointers | (state.has_leaked ? kArgumentGprMask : 0), [&](unsigned place) {
    const Value pointer =
        place < kRegisterCount ? state.gprs[place] : stack_argument(place - kRegisterCount, state);
    const Interval offsets = writes.offsets[place];
    const bool is_written = (writes.pointers & (1U << place)) != 0;
    if (!effects.is_seen || writes.has_wild_stores || (is_written && !effects.always_writes)) {
      memory_.hand_over(pointer, state);
    }
    if (!is_written || offsets.width() >= UINT32_MAX) {
      return;
    }
    const Value first = pointer.plus(offsets.low);
    const bool is_sparse = (writes.sparse & (1U << place)) != 0;
    if (effects.always_writes && !is_sparse) {
      return memory_.store_at(first, offsets.width() + 1, {}, rva, state);
    }
    if (effects.always_writes) {
      // Only the bytes at its ends are sure to be written.
      memory_.store_at(first, 1, {}, rva, state);
      memory_.store_at(pointer.plus(offsets.high), 1, {}, rva, state);
      memory_.hand_over(pointer, state);
    }
    memory_.may_store_at(first, offsets.width() + 1, rva, state);
  });
}

/// At a call.
Value Machine::stack_argument(unsigned number, const State& state) {
  return memory_.load_at(state.rsp().plus(kHomeAreaSize + (8 * int64_t{number})), 8, state);
}

void Machine::step_over_call(const CallEffects& effects, Rva rva, State& state) {
  const Value old_rsp = state.rsp();
  Value move = effects.stack_move;
  Algebra algebra(symbols_, state.facts);
  if (!move.is_fixed()) {
    const unsigned reg = move.symbol - entry_gpr(0);
    const Value source = reg < kRegisterCount ? algebra.cut(state.gprs[reg], move.view) : symbols_.unknown();
    move = algebra.multiply(source, move.scale).plus(move.offset);
  }
  std::optional<Value> result = effects.result;
  if (result && !result->is_fixed()) {
    result = state.gprs[result->symbol - entry_gpr(0)].plus(result->offset);
  }
  const auto points_to_stack = [&](Gpr reg) { return state.gprs[reg].is_on_stack(); };
  if (!effects.is_seen && (effects.gprs_kept & gpr_bit(kRax)) == 0 &&
      std::ranges::any_of(kArgumentGprs, points_to_stack)) {
    result = symbols_.add({.returned_by = rva});
  }
  apply_writes(effects, rva, state);
  make_registers_unknown(~effects.gprs_kept & UINT16_MAX & ~gpr_bit(kRsp),
                         static_cast<uint16_t>(~effects.xmms_kept), state);
  if (!state.apx.empty() || (~effects.gprs_kept & kApxBits) != 0) [[unlikely]] {
    forget_apx_registers(~effects.gprs_kept, state);
  }
  if (result) {
    state.set_gpr(kRax, *result);
  }
  if (!effects.keeps_red_zone) {
    state.stack.erase(old_rsp.term(), {INT64_MIN, wrapping_add(old_rsp.offset, -1)});
  }
  memory_.disturb(state);
  state.facts.set_flags(effects.flags);
  if (move != Value()) {
    state.set_gpr(kRsp, algebra.add(old_rsp, move));
    settle_rsp(old_rsp, state);
  }
}

}  // namespace unspool
