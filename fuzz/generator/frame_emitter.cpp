#include "fuzz/generator/frame_emitter.h"

#include <fmt/format.h>

namespace unspool {

using x64::imm;
using x64::mem;
using x64::reg;
using x64::reg32;

Builder::Fragment FrameEmitter::prolog() {
  using enum Program::Helper;
  std::optional<Builder::Handler> handler;
  if (plan_.handler_flags != 0) {
    const Program::Helper routine =
        program_.has_exceptions ? program_.choices.pick({kCatches, kDeclines, kRaises}) : kDeclines;
    handler = Builder::Handler{program_.helper(routine), plan_.handler_flags, {0, 0, 0, 0}};
  }
  code_.bind(program_.entries[index_]);
  primary_ = code_.proc_frame(fmt::format("f{}", index_), std::move(handler), plan_.version);
  if (plan_.version == 3 && program_.choices.one_in(3)) {
    code_.count_epilogs_from_start();
  }
  if (plan_.entry != EntryKind::kCall) {
    code_.pushframe(plan_.entry == EntryKind::kMachineFrameWithErrorCode);
  }
  for (const Save& home : plan_.home_saves) {
    code_.emit(ZYDIS_MNEMONIC_MOV,
               {mem(kRsp, static_cast<int64_t>(home.offset - plan_.depth_of_base())), reg(Gpr{home.reg})});
  }
  pushes();
  allocation();
  // As MSVC has it: the codes of these saves wait until their offsets are right.
  for (const Save& home : plan_.home_saves) {
    code_.savereg(Gpr{home.reg}, home.offset);
  }
  if (plan_.exits_in_prolog) {
    const Builder::Label rest = code_.new_label();
    branch_on_input(rest);
    epilog({}, Exit::kEarly);
    code_.bind(rest);
  }
  for (const Save& slot : plan_.saves) {
    save(slot);
  }
  code_.endprolog();
  is_in_prolog_ = false;
  return primary_;
}

void FrameEmitter::pushes() {
  if (plan_.pushes_flags) {
    code_.push_eflags();
  }
  if (plan_.version == 3) {
    return described_pushes();
  }
  for (size_t count = 1; count <= plan_.pushes.size(); ++count) {
    const Gpr pushed = plan_.pushes[count - 1];
    count == 1 && plan_.starts_with_rex ? code_.rex_push_reg(pushed) : code_.push_reg(pushed);
    if (count == plan_.sets_frame_after) {
      code_.set_frame(plan_.frame_register, plan_.frame_offset);
    }
  }
}

void FrameEmitter::allocation() {
  if (plan_.probes) {
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), imm(static_cast<int32_t>(plan_.size))});
    code_.branch(ZYDIS_MNEMONIC_CALL, program_.helper(Program::Helper::kProbe));
    code_.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), reg(kRax)});
    code_.allocstack(plan_.size);
  } else if (plan_.size != 0) {
    code_.alloc_stack(plan_.size);
  }
  if (plan_.has_frame_register() && plan_.sets_frame_after == 0) {
    code_.set_frame(plan_.frame_register, plan_.frame_offset);
  }
}

/// A slot beyond a 32-bit displacement is reached through RAX.
x64::Operand FrameEmitter::slot_operand(const Save& slot) {
  const Gpr base = plan_.has_frame_register() ? plan_.frame_register : kRsp;
  const auto displacement = static_cast<int64_t>(slot.offset - plan_.frame_offset);
  const uint16_t size = slot.is_xmm ? 16 : 8;
  if (displacement <= INT32_MAX) {
    return mem(base, displacement, size);
  }
  code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), imm(INT32_MIN)});
  return mem(base, kRax, displacement + INT32_MIN, size);
}

void FrameEmitter::save(const Save& slot) {
  const bool fits_macro = is_in_prolog_ && slot.offset <= INT32_MAX;
  if (fits_macro) {
    return slot.is_xmm ? code_.save_xmm128(slot.reg, slot.offset)
                       : code_.save_reg(Gpr{slot.reg}, slot.offset);
  }
  if (slot.is_xmm) {
    code_.emit(ZYDIS_MNEMONIC_MOVDQA, {slot_operand(slot), x64::xmm(slot.reg)});
    code_.savexmm128(slot.reg, slot.offset);
  } else {
    code_.emit(ZYDIS_MNEMONIC_MOV, {slot_operand(slot), reg(Gpr{slot.reg})});
    code_.savereg(Gpr{slot.reg}, slot.offset);
  }
}

void FrameEmitter::restore(const Save& slot) {
  code_.emit(slot.is_xmm ? ZYDIS_MNEMONIC_MOVAPS : ZYDIS_MNEMONIC_MOV,
             {slot.is_xmm ? x64::xmm(slot.reg) : reg(Gpr{slot.reg}), slot_operand(slot)});
}

void FrameEmitter::branch_on_input(Builder::Label target) {
  // test r9b, 1 << bit
  code_.bytes({0x41, 0xf6, 0xc1, static_cast<uint8_t>(1U << program_.choices.below(8))});
  code_.branch(program_.choices.pick({ZYDIS_MNEMONIC_JZ, ZYDIS_MNEMONIC_JNZ}), target);
}

Builder::Label FrameEmitter::callee() {
  const size_t next = index_ + 1 + (program_.choices.one_in(4) ? 1 : 0);
  const bool can_be_called = next < program_.plans.size() && program_.plans[next].entry == EntryKind::kCall;
  return can_be_called ? program_.entries[next] : program_.helper(Program::Helper::kLeaf);
}

FrameEmitter::Ending FrameEmitter::choose_ending(Exit exit) {
  if (exit == Exit::kAgain) {
    return Ending::kSelf;
  }
  if (plan_.entry != EntryKind::kCall) {
    return Ending::kIret;
  }
  const auto ending = static_cast<Ending>(
      program_.choices.one_in(2) ? program_.choices.below(static_cast<size_t>(Ending::kSelf)) : 0);
  // Only the first function has a caller that puts up with popped arguments.
  const bool fits =
      (ending != Ending::kRetImm || index_ == 0) && (ending != Ending::kShortJump || exit == Exit::kLast);
  return fits ? ending : Ending::kRet;
}

void FrameEmitter::prepare(Ending ending) {
  if (ending == Ending::kRax || ending == Ending::kR10) {
    code_.load_address(ending == Ending::kRax ? kRax : kR10, callee());
  } else if (ending == Ending::kMemory || ending == Ending::kMemoryDisp) {
    code_.load_address(kRax, program_.slot_for(callee()));
  }
  if (ending == Ending::kMemoryDisp) {
    code_.emit(ZYDIS_MNEMONIC_SUB, {reg(kRax), imm(8)});
  }
}

void FrameEmitter::release_from_frame_register() {
  const int64_t distance = plan_.distance_to_pops();
  // Windows misreads the displacement after R12's SIB byte, and these would read as pops.
  const bool would_be_misread = plan_.frame_register == kR12 && distance >= 0x40 && distance < 0x60;
  if (distance > INT32_MAX) {
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(kR11), imm(static_cast<int32_t>(distance))});
    code_.emit(ZYDIS_MNEMONIC_ADD, {reg(kR11), reg(plan_.frame_register)});
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg(kRsp), reg(kR11)});
  } else if (would_be_misread || program_.choices.one_in(6)) {
    code_.emit(ZYDIS_MNEMONIC_LEA, {reg(kR11), mem(plan_.frame_register, distance)});
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg(kRsp), reg(kR11)});
  } else if (distance == 0 && program_.choices.one_in(2)) {
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg(kRsp), reg(plan_.frame_register)});
  } else {
    code_.emit(ZYDIS_MNEMONIC_LEA, {reg(kRsp), mem(plan_.frame_register, distance)});
  }
}

bool FrameEmitter::release_stack(bool is_dynamic) {
  const bool is_unusual = program_.choices.one_in(2);
  const bool can_leave = plan_.version == 1 && plan_.frame_register == kRbp && plan_.pushes.size() == 1 &&
                         plan_.distance_to_pops() == 0;
  if (can_leave && is_unusual) {
    code_.emit(ZYDIS_MNEMONIC_LEAVE);
    return true;
  }
  if (is_dynamic || (plan_.has_frame_register() && is_unusual)) {
    release_from_frame_register();
  } else if (plan_.size > INT32_MAX) {
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(kR11), imm(static_cast<int32_t>(plan_.size))});
    code_.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), reg(kR11)});
  } else if (plan_.size == 128 && is_unusual) {
    code_.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(-128)});
  } else if (plan_.size == 8 && is_unusual) {
    code_.emit(ZYDIS_MNEMONIC_POP, {reg(kRcx)});
  } else if (plan_.size != 0) {
    code_.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(static_cast<int64_t>(plan_.size))});
  }
  return false;
}

void FrameEmitter::epilog(const std::vector<Save>& saved, Exit exit) {
  if (plan_.version == 3) {
    version_3_epilog(saved, exit);
    return exit == Exit::kLast ? code_.endp() : void();
  }
  // Windows knows IRETQ only in version 2, and only without an error code.
  if (plan_.entry == EntryKind::kMachineFrameWithErrorCode ||
      (plan_.entry == EntryKind::kMachineFrame && plan_.version == 1)) {
    code_.emit(ZYDIS_MNEMONIC_UD2);
    return exit == Exit::kLast ? code_.endp() : void();
  }
  for (const Save& slot : saved) {
    restore(slot);
  }
  const Ending ending = choose_ending(exit);
  prepare(ending);
  const bool has_popped = release_stack(plan_.is_dynamic && !is_in_prolog_);
  code_.epilog_begin();
  for (auto pushed = plan_.pushes.rbegin(); pushed != plan_.pushes.rend() && !has_popped; ++pushed) {
    code_.emit(ZYDIS_MNEMONIC_POP, {reg(*pushed)});
  }
  if (plan_.pushes_flags) {
    code_.emit(ZYDIS_MNEMONIC_POP, {reg(kRcx)});
  }
  code_.epilog_end();
  // MSVC may give the return an entry of its own, so that the epilog runs past the end of the one before.
  if (exit == Exit::kLast && plan_.version == 1 && code_.offset() != 0 && program_.choices.one_in(8)) {
    code_.chain(primary_);
    code_.endprolog();
  }
  finish(ending);
  if (exit == Exit::kLast) {
    code_.endp();
  }
}

void FrameEmitter::finish(Ending ending) {
  switch (ending) {
    case Ending::kRet:
      return code_.bytes({0xc3});
    case Ending::kRepRet:
      return code_.bytes({0xf3, 0xc3});
    case Ending::kBndRet:
      return code_.bytes({0xf2, 0xc3});
    case Ending::kRetImm:
      return code_.bytes({0xc2, 0x10, 0});
    case Ending::kBndJump:
      code_.bytes({0xf2});
      [[fallthrough]];
    case Ending::kJump:
      return code_.branch(ZYDIS_MNEMONIC_JMP, callee());
    case Ending::kShortJump:
      // To the first byte after the entry.
      code_.bytes({0xeb, 0});
      code_.endp();
      code_.proc(fmt::format("f{}_tail", index_));
      return code_.bytes({0xc3});
    case Ending::kSlot:
      code_.bytes({0xff, 0x25, 0, 0, 0, 0});
      return code_.refer_to(program_.slot_for(callee()));
    case Ending::kRax:
      return code_.bytes({0x48, 0xff, 0xe0});
    case Ending::kR10:
      return code_.bytes({0x49, 0xff, 0xe2});
    case Ending::kMemory:
      return code_.bytes({0x48, 0xff, 0x20});
    case Ending::kMemoryDisp:
      return code_.bytes({0x48, 0xff, 0x60, 8});
    case Ending::kSelf:
      return code_.branch(ZYDIS_MNEMONIC_JMP, program_.entries[index_]);
    case Ending::kIret:
      return code_.bytes({0x48, 0xcf});
  }
}

}  // namespace unspool
