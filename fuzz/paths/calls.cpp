// Calls, landing pads, and the callees that are at hand.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

constexpr std::array<std::string_view, static_cast<size_t>(Callee::kCount)> kCalleeNames = {
    "plain", "spills", "spills_if_asked", "framed", "forwards", "stores", "clobbers"};

Label callee_label(Writer& writer, Callee callee) {
  std::optional<Label>& label = writer.callees[static_cast<size_t>(callee)];
  if (!label) {
    label = writer.code.new_label();
  }
  return *label;
}

void call_import(Assembler& code) {
  code.emit_encoded({0xff, 0x15, 0, 0, 0, 0});  // call [rip + slot]
  code.refer_to(code.label_at(kCalleeSlot));
}

void jump_to_import(Assembler& code, Rva slot) {
  code.emit_encoded({0xff, 0x25, 0, 0, 0, 0});  // jmp [rip + slot]
  code.refer_to(code.label_at(slot));
}

void call_stranger(Writer& writer) {
  const unsigned way = writer.choices.below(3);
  if (way == 0) {
    call_import(writer.code);
    return;
  }
  const Operand pointer = mem(array_register(writer), 0);
  if (way == 1) {
    writer.code.emit(ZYDIS_MNEMONIC_CALL, {pointer});
  } else {
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), pointer});
    writer.code.emit(ZYDIS_MNEMONIC_CALL, {reg(kRax)});
  }
}

void call_at_hand(Writer& writer) {
  const Layout& layout = writer.layout;
  auto callee = static_cast<Callee>(writer.choices.below(static_cast<size_t>(Callee::kClobbers)));
  if (callee == Callee::kSpillsIfAsked && can_afford(writer, 2)) {
    load_number(writer, {0, 1});
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRcx), reg32(kRax)});
  } else if (callee == Callee::kSpillsIfAsked) {
    callee = Callee::kSpills;
  } else if (callee == Callee::kStores) {
    const uint32_t slot = layout.buffer_slots - (writer.slips.here(Slip::kCalleeStoresTooFar) ? 0 : 1);
    writer.code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRcx), layout.local(layout.buffer + (8 * slot))});
  }
  if (writer.slips.here(Slip::kCalleeClobbers)) {
    callee = Callee::kClobbers;
  }
  writer.code.branch(ZYDIS_MNEMONIC_CALL, callee_label(writer, callee));
}

void write_framed_callee(Writer& writer) {
  Assembler& code = writer.code;
  TableEntry entry{.range = {code.here(), 0}};
  const auto offset = [&] { return static_cast<uint8_t>(code.here() - entry.range.begin); };
  code.emit(ZYDIS_MNEMONIC_PUSH, {reg(kRbx)});
  const Operation push = push_operation(offset(), kRbx);
  code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(32)});
  entry.record.operations = {allocate_operation(offset(), 32), push};
  entry.record.prolog_size = offset();
  code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRbx), reg32(kRcx)});
  call_import(code);
  code.emit(ZYDIS_MNEMONIC_ADD, {reg32(kRax), reg32(kRbx)});
  code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(32)});
  code.emit(ZYDIS_MNEMONIC_POP, {reg(kRbx)});
  code.emit(ZYDIS_MNEMONIC_RET);
  entry.range.end = code.here();
  writer.entries.push_back(std::move(entry));
}

/// A callee fills its home area from the bottom, so it meets f's return address before f's own arguments.
void spill_arguments(Assembler& code, Gpr base, unsigned count) {
  constexpr std::array<Gpr, 4> kArguments = {kRcx, kRdx, kR8, kR9};
  for (unsigned slot = 0; slot < count; ++slot) {
    code.emit(ZYDIS_MNEMONIC_MOV, {mem(base, 8 + (8 * slot)), reg(kArguments[slot])});
  }
}

void write_callee(Writer& writer, Callee callee) {
  Assembler& code = writer.code;
  const Label done = code.new_label();
  switch (callee) {
    case Callee::kFramed:
      return write_framed_callee(writer);
    case Callee::kForwards:
      return jump_to_import(code, kCalleeSlot);
    case Callee::kSpills:
      spill_arguments(code, kRsp, 4 - writer.choices.below(3));
      break;
    case Callee::kSpillsIfAsked:
      code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), reg(kRsp)});
      code.emit(ZYDIS_MNEMONIC_TEST, {reg32(kRcx), reg32(kRcx)});
      code.branch(ZYDIS_MNEMONIC_JZ, done);
      spill_arguments(code, kRax, 4);
      break;
    case Callee::kStores:
      code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRcx, 0), imm(0)});
      break;
    case Callee::kClobbers: {
      // A spare register is saved, so changing one does f no harm.
      std::vector<Gpr> victims = writer.layout.unsaved;
      std::ranges::copy(writer.layout.spare, std::back_inserter(victims));
      code.emit(ZYDIS_MNEMONIC_MOV, {reg32(victims[writer.slips.variant(victims.size())]), imm(1)});
      break;
    }
    default:
      break;
  }
  code.bind(done);
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kRax), reg32(kRax)});
  code.emit(ZYDIS_MNEMONIC_RET);
}

}  // namespace

void write_call(Writer& writer, const Scope& scope) {
  if (writer.choices.below(5) < 3) {
    call_at_hand(writer);
    return;
  }
  call_stranger(writer);
  if (writer.choices.one_in(2) && can_afford(writer, 2)) {
    const Label after = writer.code.new_label();
    add_unknown(writer, Unknown::kResult, writer.code.here(), {0, 1});
    writer.code.emit(ZYDIS_MNEMONIC_TEST, {reg32(kRax), reg32(kRax)});
    writer.code.branch(ZYDIS_MNEMONIC_JZ, after);
    write_block(writer, scope);
    writer.code.bind(after);
  }
}

void write_guarded_call(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  call_stranger(writer);
  GuardedCall guarded{{code.starts().back(), code.here()}, code.new_label()};
  std::vector<uint32_t> times = {0, 1};
  if (scope.loops > 0) {
    times.push_back(2);
  }
  guarded.unknown = add_unknown(writer, Unknown::kException, code.here(), std::move(times));
  // A row of a scope table must hold the return address.
  code.emit(ZYDIS_MNEMONIC_NOP);
  const Label back = code.label_at(code.here());
  writer.deferred.emplace_back([&writer, scope, pad = guarded.pad, back] {
    writer.code.bind(pad);
    write_block(writer, scope);
    if (writer.choices.one_in(3)) {
      write_epilog(writer, scope, false);
    } else {
      writer.code.branch(ZYDIS_MNEMONIC_JMP, back);
    }
  });
  if (writer.slips.here(Slip::kWrongLandingPad)) {
    guarded.pad = writer.slips.variant(3) == 0 && scope.loops == 0 ? writer.exit : writer.exit_pops;
  }
  writer.guarded_calls.push_back(guarded);
}

void write_tail_jump(Writer& writer, bool is_in_rax) {
  if (!is_in_rax && writer.choices.one_in(2)) {
    jump_to_import(writer.code, kCalleeSlot);
  } else if (!is_in_rax) {
    const Callee callee = writer.choices.pick({Callee::kPlain, Callee::kSpills, Callee::kFramed});
    writer.code.branch(ZYDIS_MNEMONIC_JMP, callee_label(writer, callee));
  } else if (writer.slips.here(Slip::kTailJumpWithoutRex)) {
    writer.code.emit(ZYDIS_MNEMONIC_JMP, {reg(kRax)});
  } else {
    writer.code.emit_encoded({0x48, 0xff, 0xe0});  // rex.w jmp rax
  }
}

void write_callees(Writer& writer, Module& module) {
  module.imports.push_back({kCalleeSlot, "stranger"});
  for (size_t callee = 0; callee < writer.callees.size(); ++callee) {
    if (const std::optional<Label> label = writer.callees[callee]) {
      writer.code.align(16);
      writer.code.bind(*label);
      module.symbols.push_back({writer.code.here(), SymbolKind::kFunction, kCalleeNames[callee]});
      write_callee(writer, static_cast<Callee>(callee));
    }
  }
}

Rva write_handler(Writer& writer, Module& module) {
  const bool is_gcc = writer.layout.handler == Layout::kLsda;
  module.imports.push_back({kHandlerSlot, is_gcc ? "__gxx_personality_seh0" : "__C_specific_handler"});
  writer.code.align(16);
  const Rva thunk = writer.code.here();
  jump_to_import(writer.code, kHandlerSlot);
  return thunk;
}

}  // namespace unspool::paths
