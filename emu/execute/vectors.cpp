// Vector registers, which matter only as the homes of the caller's values. Unicorn lacks the VEX and EVEX
// forms, so the copies are modelled, and every other result is unknown.
#include "emu/execute/machine.h"
#include "emu/machine/lanes.h"

namespace unspool {
namespace {

/// Where FXSAVE and XSAVE put XMM0.
constexpr int64_t kFirstVectorOffset = 160;

/// XSAVE and XRSTOR only touch the XMM registers if a bit of EAX says so.
bool leaves_out_vectors(const Instruction& instruction, const State& state) {
  constexpr int64_t kSseState = 2;
  const Value& mask = state.gprs[kRax];
  return (instruction.form->gprs_in & gpr_bit(kRax)) != 0 && mask.is_known_number() &&
         (mask.offset & kSseState) == 0;
}

}  // namespace

SymbolId Machine::to_half(const Value& value, State& state) {
  if (value.is_known_stack_address()) {
    // Hand-written code parks RSP there.
    state.has_leaked = true;
    return symbols_.add({.kind = Meaning::kChoice, .first = value, .second = value}).symbol;
  }
  state.has_leaked = state.has_leaked || value.is_on_stack();
  return value.symbol < kEntrySymbols && value == Value::of(value.symbol) ? value.symbol : kNoSymbol;
}

Value Machine::from_half(SymbolId half) {
  if (half == kNoSymbol) {
    return symbols_.unknown();
  }
  return Symbols::is_plain(half) ? Value::of(half) : symbols_.meaning(Value::of(half)).first;
}

State::Halves Machine::read_halves(const Operand& operand, const Instruction& instruction, State& state) {
  if (operand.kind == Operand::kXmm) {
    return state.xmms[operand.reg];
  }
  if (operand.kind == Operand::kGpr) {
    return {to_half(state.gprs[operand.reg], state), kNoSymbol};
  }
  if (operand.kind != Operand::kMemory) {
    return {};
  }
  const Value address = memory_.address_of(instruction, state);
  if (!address.is_on_stack()) {
    memory_.note_read(instruction, state);
    return {};
  }
  return {to_half(memory_.load_at(address, 8, state), state),
          operand.size > 8 ? to_half(memory_.load_at(address.plus(8), 8, state), state) : kNoSymbol};
}

void Machine::write_halves(State::Halves halves, const Instruction& instruction, State& state) {
  const Operand& target = instruction.form->first;
  if (target.kind == Operand::kXmm) {
    state.set_xmm(target.reg, halves);
  } else if (target.kind == Operand::kGpr) {
    state.set_gpr(target.reg, from_half(halves[0]));
  } else if (target.kind == Operand::kMemory) {
    const std::array<Value, 2> values = {from_half(halves[0]), from_half(halves[1])};
    const size_t count = target.size > 8 && halves[1] != kNoSymbol ? 2 : (halves[0] != kNoSymbol ? 1 : 0);
    memory_.store(instruction, state, std::span(values).first(count));
  }
}

void Machine::copy_lane(const Instruction& instruction, State& state) {
  const Form& form = *instruction.form;
  const LaneMove move = lane_move_of(form.mnemonic);
  // A 512-bit register has four lanes of 128 bits.
  const bool has_four_lanes = std::max(form.first.size, form.second.size) == 64;
  const bool picks_high =
      move == LaneMove::kHigh ||
      (move >= LaneMove::kHalf && (instruction.immediate & (has_four_lanes ? 3 : 1)) != 0);
  // With three operands, the second is what the first would be with two.
  const bool has_third = form.third.kind != Operand::kAbsent && form.third.kind != Operand::kImmediate;
  const Operand& source = has_third ? form.third : form.second;
  const State::Halves moved = read_halves(source, instruction, state);
  if (move == LaneMove::kExtract) {
    return write_halves(picks_high ? State::Halves() : moved, instruction, state);
  }
  if (form.first.kind != Operand::kXmm) {
    return write_halves({moved[picks_high ? 1 : 0], kNoSymbol}, instruction, state);
  }
  const bool is_scalar_load = source.kind == Operand::kMemory && (form.mnemonic == ZYDIS_MNEMONIC_MOVSD ||
                                                                  form.mnemonic == ZYDIS_MNEMONIC_VMOVSD);
  State::Halves result{};
  if (move != LaneMove::kLowAlone && !is_scalar_load) {
    result = read_halves(has_third ? form.second : form.first, instruction, state);
  }
  if (move == LaneMove::kInsert) {
    result = picks_high ? result : moved;
  } else {
    result[picks_high ? 1 : 0] = moved[0];
  }
  state.set_xmm(form.first.reg, result);
}

void Machine::save_vectors(const Instruction& instruction, State& state) {
  const Value area = memory_.address_of(instruction, state);
  memory_.store_at(area, kFirstVectorOffset, {}, instruction.rva, state);
  for (unsigned reg = 0; reg < kRegisterCount && !leaves_out_vectors(instruction, state); ++reg) {
    const std::array<Value, 2> halves = {from_half(state.xmms[reg][0]), from_half(state.xmms[reg][1])};
    memory_.store_at(area.plus(kFirstVectorOffset + (16 * int64_t{reg})), 16, halves, instruction.rva, state);
  }
  // XSAVE's header, and the upper halves of YMM0-15. How much more it writes depends on the processor.
  constexpr int64_t kLegacySize = 512;
  if (instruction.form->memory.size > kLegacySize) {
    memory_.store_at(area.plus(kLegacySize), 16, {}, instruction.rva, state);
    constexpr int64_t kAvxState = 4;
    if (const Value& mask = state.gprs[kRax]; mask.is_known_number() && (mask.offset & kAvxState) != 0) {
      memory_.store_at(area.plus(kLegacySize + 64), 256, {}, instruction.rva, state);
    }
  }
}

void Machine::load_vectors(const Instruction& instruction, State& state) {
  const Value area = memory_.address_of(instruction, state);
  for (unsigned reg = 0; reg < kRegisterCount && !leaves_out_vectors(instruction, state); ++reg) {
    const Value slot = area.plus(kFirstVectorOffset + (16 * int64_t{reg}));
    state.set_xmm(reg, {to_half(memory_.load_at(slot, 8, state), state),
                        to_half(memory_.load_at(slot.plus(8), 8, state), state)});
  }
}

}  // namespace unspool
