// Prologs, epilogs, and the saves that chained fragments make.
#include <ranges>

#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

Operation operation_for(const Save& save) {
  return save.is_xmm ? save_xmm_operation(0, save.number, save.offset)
                     : save_operation(0, static_cast<Gpr>(save.number), save.offset);
}

void write_save(Writer& writer, const Save& save) {
  if (writer.slips.here(Slip::kMissingSave)) {
    writer.code.emit(ZYDIS_MNEMONIC_NOP);
  } else {
    writer.code.emit(save.move(), {writer.layout.local(save.offset, save.size()), save.operand()});
  }
  describe_last(writer, operation_for(save));
}

void write_restore(Writer& writer, const Save& save, bool may_slip) {
  if (!may_slip || !writer.slips.here(Slip::kMissingRestore)) {
    writer.code.emit(save.move(), {save.operand(), writer.layout.local(save.offset, save.size())});
  }
}

void set_frame_register(Writer& writer) {
  const Layout& layout = writer.layout;
  uint32_t offset = layout.sets_frame_early ? 0 : layout.frame_offset;
  if (offset == 0) {
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg(*layout.frame_register), reg(kRsp)});
  } else {
    writer.code.emit(ZYDIS_MNEMONIC_LEA, {reg(*layout.frame_register), mem(kRsp, offset)});
  }
  describe_last(writer, set_frame_operation(0));
  offset += writer.slips.here(Slip::kWrongFrameOffset) ? 16U : 0U;
  UnwindRecord& record = writer.entries.back().record;
  record.frame_register = *layout.frame_register;
  record.frame_offset = static_cast<uint8_t>(offset);
}

void build_frame(Writer& writer) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  // These are described later, when their offsets count from the finished frame.
  std::vector<Save> early = layout.home_saves;
  std::vector<Save> ordinary = layout.saves;
  if (!ordinary.empty() && writer.slips.here(Slip::kSaveBelowRsp)) {
    early.push_back(ordinary.back());
    ordinary.pop_back();
  }
  for (const Save& save : early) {
    const int64_t from_entry = int64_t{save.offset} - layout.return_address();
    code.emit(save.move(), {mem(kRsp, from_entry, save.size()), save.operand()});
  }
  for (const Gpr pushed : layout.pushes) {
    code.emit(ZYDIS_MNEMONIC_PUSH, {reg(pushed)});
    describe_last(writer, push_operation(0, pushed));
  }
  if (layout.sets_frame_early) {
    set_frame_register(writer);
  }
  code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(layout.allocation)});
  describe_last(writer, allocate_operation(0, layout.allocation));
  if (layout.frame_register && !layout.sets_frame_early) {
    set_frame_register(writer);
  }
  for (const Save& save : early) {
    describe_last(writer, operation_for(save));
  }
  for (const Save& save : ordinary) {
    write_save(writer, save);
  }
}

/// Makes an aligned slot, and a home area below it.
void realign(Writer& writer) {
  constexpr uint32_t kRoom = 64;
  const Layout& layout = writer.layout;
  std::vector<uint32_t> shifts;
  for (uint32_t shift = 0; shift < layout.realignment; shift += 16) {
    shifts.push_back(shift);
  }
  uint32_t slot = 32;
  if (writer.slips.here(Slip::kAlignedStoreTooFar)) {
    // With one alignment of the entry, this is the last push.
    slot = kRoom + layout.allocation + shifts[writer.slips.variant(shifts.size())];
  }
  add_unknown(writer, Unknown::kAlignment, 0, std::move(shifts));
  writer.code.emit(ZYDIS_MNEMONIC_AND, {reg(kRsp), imm(-int64_t{layout.realignment})});
  writer.code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(kRoom)});
  writer.code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRsp, slot), imm(0)});
}

void release_stack(Writer& writer, const Scope& scope) {
  const Layout& layout = writer.layout;
  uint32_t size = layout.allocation;
  if (writer.slips.here(Slip::kWrongRelease)) {
    size = writer.slips.variant(2) == 0 ? size + 8 : size - 8;
  }
  bool from_rsp = writer.choices.one_in(2);
  if (scope.loops > 0) {
    from_rsp = false;
  } else if (layout.is_dynamic) {
    from_rsp = writer.slips.here(Slip::kReleaseFromRsp);
  }
  if (from_rsp || !layout.frame_register) {
    writer.code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(size)});
  } else {
    writer.code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRsp), layout.local(size)});
  }
}

void write_pops(Writer& writer, const Scope& scope) {
  std::vector<Gpr> pops(writer.layout.pushes.rbegin(), writer.layout.pushes.rend());
  // Version 2 says how long the pops are, so a change to them would also make a malformed list.
  const bool may_slip = writer.layout.version == 1 && writer.layout.has_frame;
  if (may_slip && scope.loops == 0 && !pops.empty() && writer.slips.here(Slip::kWrongPops)) {
    const unsigned variant = writer.slips.variant(3);
    if (variant == 0) {
      pops.pop_back();
    } else if (variant == 1 && pops.size() > 1) {
      std::swap(pops.front(), pops.back());
    } else {
      pops.front() = kR10;
    }
  }
  for (const Gpr popped : pops) {
    writer.code.emit(ZYDIS_MNEMONIC_POP, {reg(popped)});
  }
  if (may_slip && writer.slips.here(Slip::kInstructionInEpilog)) {
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kR10), imm(1)});
  }
}

/// The blocks that were deferred within a fragment need its codes, so they go inside it.
void write_late_body(Writer& writer, const Scope& scope) {
  std::vector<std::function<void()>> outer = std::exchange(writer.deferred, {});
  write_work(writer, scope);
  write_block(writer, scope);
  if (!writer.deferred.empty()) {
    const Label after = writer.code.new_label();
    writer.code.branch(ZYDIS_MNEMONIC_JMP, after);
    write_deferred(writer);
    writer.code.bind(after);
    write_work(writer, scope);
  }
  writer.deferred = std::move(outer);
}

}  // namespace

void write_prolog(Writer& writer) {
  const Layout& layout = writer.layout;
  writer.entries.push_back({.range = {writer.code.here(), 0}});
  writer.entries.back().record.version = layout.version;
  if (layout.has_frame) {
    build_frame(writer);
  }
  end_prolog(writer);
  if (layout.realignment != 0) {
    realign(writer);
  }
  for (const auto& [variable, incoming] :
       {std::pair(kBitsArgument, kRcx), std::pair(kNumberArgument, kRdx), std::pair(kArrayArgument, kR8)}) {
    if (layout.variable_registers[variable] != incoming) {
      writer.code.emit(ZYDIS_MNEMONIC_MOV, {layout.variable(variable, 8), reg(incoming)});
    }
  }
}

void write_epilog(Writer& writer, const Scope& scope, bool is_last) {
  enum Ending : uint8_t { kReturn, kJump, kJumpToRax };
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  const Ending ending = writer.choices.pick({kReturn, kReturn, kReturn, kReturn, kJump, kJumpToRax});
  if (is_last) {
    code.bind(writer.exit);
  }
  if (ending == kJumpToRax) {
    const Gpr array = array_register(writer);
    code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), mem(array, 0)});
  }
  for (const Save& save : layout.late_saves | std::views::take(scope.late_saves)) {
    write_restore(writer, save, scope.loops == 0);
  }
  for (const std::vector<Save>* list : {&layout.saves, &layout.home_saves}) {
    for (const Save& save : *list) {
      write_restore(writer, save, scope.loops == 0);
    }
  }
  if (layout.has_frame) {
    release_stack(writer, scope);
  }
  const Rva first_pop = code.here();
  if (is_last) {
    code.bind(writer.exit_pops);
  }
  write_pops(writer, scope);
  if (layout.version == 2 && !writer.slips.here(Slip::kUnlistedEpilog)) {
    writer.entries.back().epilogs.push_back({first_pop, code.here()});
  }
  if (ending == kReturn) {
    code.emit(ZYDIS_MNEMONIC_RET);
  } else {
    write_tail_jump(writer, ending == kJumpToRax);
  }
}

void write_late_save(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  const Save& save = writer.layout.late_saves[scope.late_saves];
  const size_t outer = writer.frame_entry;
  const Label saved = code.new_label();
  const Label after = code.new_label();
  if (writer.choices.below(4) != 0) {
    const Condition condition = write_test(writer, scope);
    code.branch(condition.jump_unless, writer.slips.here(Slip::kSkippedSave) ? saved : after);
  } else {
    // The entry that ends here must not be empty, or end with a call.
    write_work(writer, scope);
  }
  start_fragment(writer, outer);
  const size_t inner = writer.entries.size() - 1;
  write_save(writer, save);
  end_prolog(writer);
  code.bind(saved);
  Scope inside = scope;
  ++inside.late_saves;
  writer.frame_entry = inner;
  write_late_body(writer, inside);
  writer.frame_entry = outer;

  const size_t parent = writer.slips.here(Slip::kWrongParent) ? inner : outer;
  const bool is_misplaced = writer.slips.here(Slip::kWrongBoundary);
  const bool ends_early = is_misplaced && writer.slips.variant(2) == 0;
  if (ends_early) {
    start_fragment(writer, parent);
  }
  write_restore(writer, save, true);
  code.bind(after);
  if (is_misplaced && !ends_early) {
    code.emit(ZYDIS_MNEMONIC_NOP);
  }
  if (!ends_early) {
    start_fragment(writer, parent);
  }
  write_work(writer, scope);
}

}  // namespace unspool::paths
