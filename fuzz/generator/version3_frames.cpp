// The parts of prologs and epilogs that only version 3 can describe.
#include <utility>

#include "fuzz/generator/frame_emitter.h"

namespace unspool {

void FrameEmitter::stretch_sometimes() {
  // Enough of the longest nop to need offsets of 16 bits.
  constexpr int kNops = 29;
  for (int count = program_.choices.one_in(12) ? kNops : 0; count > 0; --count) {
    code_.bytes({0x66, 0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0});
  }
}

/// PUSH2 and POP2 fault unless RSP is aligned, and the frame register cannot be set between the two.
bool FrameEmitter::takes_pair(size_t pushed_before) {
  const size_t slots = pushed_before + (plan_.pushes_flags ? 1 : 0) +
                       (plan_.entry == EntryKind::kMachineFrameWithErrorCode ? 1 : 0);
  return plan_.uses_apx && slots % 2 == 1 && pushed_before + 2 <= plan_.pushes.size() &&
         pushed_before + 1 != plan_.sets_frame_after && !program_.choices.one_in(4);
}

void FrameEmitter::described_pushes() {
  for (size_t count = 0; count < plan_.pushes.size(); ++count) {
    const Gpr pushed = plan_.pushes[count];
    const bool has_hint = plan_.uses_apx && program_.choices.one_in(2);
    if (takes_pair(count)) {
      const Gpr second = plan_.pushes[++count];
      code_.instruction(x64::push2(pushed, second, has_hint));
      code_.push2reg(pushed, second);
    } else if (has_hint) {
      code_.instruction(x64::pushp(pushed));
      code_.pushreg(pushed);
    } else {
      code_.push_reg(pushed);
    }
    if (count + 1 == plan_.sets_frame_after) {
      code_.set_frame(plan_.frame_register, plan_.frame_offset);
    }
  }
  stretch_sometimes();
}

/// What version 1 would not allow among the pops. None of it touches a register that the ending needs.
void FrameEmitter::interlude() {
  switch (program_.choices.below(plan_.uses_apx ? 10 : 8)) {
    case 6:
      return code_.bytes({0xc5, 0xf8, 0x77});  // vzeroupper
    case 7:
      return code_.bytes({0x31, 0xd2});  // xor edx, edx
    case 8:
      return code_.bytes({0x62, 0xf4, 0xfc, 0x10, 0x01, 0xd1});  // add r16, rcx, rdx
    case 9:
      return code_.bytes({0x62, 0xf4, 0x7c, 0x0c, 0xff, 0xc2});  // {nf} inc edx
    default:
      return;
  }
}

void FrameEmitter::described_pops(bool owes_frame) {
  for (size_t count = plan_.pushes.size(); count > 0; --count) {
    const Gpr popped = plan_.pushes[count - 1];
    owes_frame = owes_frame || count == plan_.sets_frame_after;
    const bool has_hint = plan_.uses_apx && program_.choices.one_in(2);
    const bool is_pair = count >= 2 && takes_pair(count - 2);
    interlude();
    if (is_pair) {
      code_.instruction(x64::pop2(popped, plan_.pushes[count - 2], has_hint));
    } else if (has_hint) {
      code_.instruction(x64::popp(popped));
    } else {
      code_.emit(ZYDIS_MNEMONIC_POP, {x64::reg(popped)});
    }
    if (std::exchange(owes_frame, false)) {
      code_.setframe(plan_.frame_register, plan_.frame_offset);
    }
    is_pair ? code_.push2reg(plan_.pushes[--count - 1], popped) : code_.pushreg(popped);
  }
}

void FrameEmitter::described_epilog(const std::vector<Save>& saved, Ending ending) {
  const size_t restored_in_body = program_.choices.below(saved.size() + 1);
  std::ranges::for_each(std::span(saved).first(restored_in_body),
                        [this](const Save& slot) { restore(slot); });
  code_.epilog_begin();
  for (const Save& slot : std::span(saved).subspan(restored_in_body)) {
    restore(slot);
    slot.is_xmm ? code_.savexmm128(slot.reg, slot.offset) : code_.savereg(Gpr{slot.reg}, slot.offset);
  }
  prepare(ending);
  const uint64_t before_release = code_.offset();
  const bool is_dynamic = plan_.is_dynamic && !is_in_prolog_;
  release_stack(is_dynamic);
  // Where RSP has never moved, the frame register may go unmentioned.
  bool owes_frame =
      plan_.has_frame_register() && plan_.sets_frame_after == 0 && (is_dynamic || program_.choices.one_in(2));
  if (code_.offset() != before_release && std::exchange(owes_frame, false)) {
    code_.setframe(plan_.frame_register, plan_.frame_offset);
  }
  if (plan_.size != 0) {
    code_.allocstack(plan_.size);
  }
  stretch_sometimes();
  described_pops(owes_frame);
  if (plan_.pushes_flags) {
    code_.emit(ZYDIS_MNEMONIC_POP, {x64::reg(kRcx)});
    code_.allocstack(8);
  }
  if (plan_.entry == EntryKind::kMachineFrameWithErrorCode) {
    code_.emit(ZYDIS_MNEMONIC_ADD, {x64::reg(kRsp), x64::imm(8)});
    code_.allocstack(8);
  }
  interlude();
  if (ending == Ending::kIret) {
    code_.pushframe();
  }
  code_.epilog_end();
  if (ending == Ending::kRet && plan_.uses_apx && program_.choices.one_in(6)) {
    // jmpabs
    code_.bytes({0xd5, 0, 0xa1});
    return code_.address_of(callee());
  }
  finish(ending);
}

/// Half of the epilogs take the same choices as the one before, so that one may inherit from the other.
void FrameEmitter::version_3_epilog(const std::vector<Save>& saved, Exit exit) {
  const bool repeats = last_epilog_ && program_.choices.one_in(2);
  const Choices own = program_.choices;
  last_epilog_ = repeats ? last_epilog_ : own;
  program_.choices = *last_epilog_;
  described_epilog(saved, choose_ending(exit));
  program_.choices = repeats ? own : program_.choices;
}

}  // namespace unspool
