// The bodies of generated functions.
#include "fuzz/generator/generator.h"

#include "decode/tables/chain.h"
#include "fuzz/generator/frame_emitter.h"

namespace unspool {
namespace {

using x64::imm;
using x64::reg;
using x64::reg32;

class BodyEmitter {
 public:
  BodyEmitter(Program& program, size_t index)
      : program_(program),
        code_(program.code),
        choices_(program.choices),
        plan_(program.plans[index]),
        frame_(program, index),
        spare_(plan_.spare_saves) {}

  void emit() {
    Scope scope{frame_.prolog(), plan_.home_saves};
    std::ranges::copy(plan_.saves, std::back_inserter(scope.saved));
    for (const Gpr pushed : plan_.pushes) {
      clobber({pushed});
    }
    for (const Save& slot : scope.saved) {
      clobber(slot);
    }
    if (plan_.is_dynamic) {
      move_rsp();
    }
    statements(scope);
    if (program_.has_exceptions) {
      call();
    }
    frame_.epilog(scope.saved, FrameEmitter::Exit::kLast);
  }

  /// After all functions, so that these parts do not adjoin their own.
  void emit_cold_parts() {
    for (const ColdPart& part : cold_parts_) {
      code_.chain(part.scope.fragment);
      code_.endprolog();
      code_.bind(part.start);
      filler();
      if (choices_.one_in(3)) {
        frame_.epilog(part.scope.saved, FrameEmitter::Exit::kEarly);
      } else {
        code_.branch(ZYDIS_MNEMONIC_JMP, part.back);
      }
      code_.endp();
    }
  }

 private:
  /// The fragment whose codes are in force, and what they have saved besides the pushes.
  struct Scope {
    Builder::Fragment fragment;
    std::vector<Save> saved;
    unsigned depth = 0;
  };
  struct ColdPart {
    Scope scope;
    Builder::Label start;
    Builder::Label back;
  };

  void clobber(const Save& slot) {
    if (slot.is_xmm) {
      code_.emit(ZYDIS_MNEMONIC_PXOR, {x64::xmm(slot.reg), x64::xmm(slot.reg)});
    } else if (slot.reg != plan_.frame_register) {
      code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(Gpr{slot.reg}), imm(slot.reg)});
    }
  }

  /// Each ends in a byte that starts an epilog instruction, for an unwinder that scans from the wrong place.
  void filler() { code_.bytes({0xb1, choices_.pick<uint8_t>({0x01, 0xc3, 0x5b})}); }

  void move_rsp() {
    if (choices_.one_in(2)) {
      code_.emit(ZYDIS_MNEMONIC_AND, {reg(kRsp), imm(choices_.pick({-32, -64}))});
      return;
    }
    code_.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), reg32(kR9)});
    code_.emit(ZYDIS_MNEMONIC_AND, {reg32(kRax), imm(0x70)});
    code_.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), reg(kRax)});
  }

  void statements(const Scope& scope) {
    for (unsigned count = choices_.below(4); count > 0 && statements_left_ > 0; --count) {
      --statements_left_;
      statement(scope);
    }
  }

  void statement(const Scope& scope) {
    switch (choices_.below(12)) {
      case 0:
      case 1:
        return near_miss();
      case 2:
      case 3:
        return call();
      case 4:
      case 5:
      case 6:
        return shrink_wrap(scope);
      case 7:
        return early_exit(scope);
      case 8:
        return conditional(scope);
      case 9:
        return cold_part(scope);
      case 10:
        return indirect_stretch(scope);
      default:
        return rare_statement(scope);
    }
  }

  /// Code that looks like the end of an epilog, and is not.
  void near_miss() {
    const Builder::Label next = code_.new_label();
    if (plan_.may_move_rsp() && choices_.one_in(2)) {
      code_.bytes({0x50, 0x48, 0x83, 0xec, 8, 0x48, 0x83, 0xc4, 8,
                   0x59});  // push rax; sub rsp, 8; add rsp, 8; pop rcx
    }
    const unsigned form = choices_.below(5);
    if (form < 2) {
      code_.branch(ZYDIS_MNEMONIC_JMP, next, form == 0);
    } else if (form == 2) {
      code_.load_address(kRax, program_.slot_for(next));
      code_.bytes({0xff, 0x20});  // jmp [rax]
    } else {
      code_.load_address(form == 3 ? kRax : kR11, next);
      code_.emit(ZYDIS_MNEMONIC_JMP, {reg(form == 3 ? kRax : kR11)});
    }
    code_.bind(next);
    filler();
  }

  void call() {
    if (!plan_.can_call()) {
      return filler();
    }
    if (program_.has_exceptions && choices_.one_in(3)) {
      program_.call_raise_exception(0x1111);
    } else {
      code_.branch(ZYDIS_MNEMONIC_CALL, frame_.callee());
    }
    // Without it the call may return into the epilog, which only a handler minds.
    if (plan_.handler_flags != 0) {
      code_.emit(ZYDIS_MNEMONIC_NOP);
    }
  }

  void go_on_in(const Scope& scope) {
    code_.chain(scope.fragment);
    code_.endprolog();
    filler();
  }

  void shrink_wrap(const Scope& outer) {
    filler();
    Scope inner{code_.chain(outer.fragment), outer.saved, outer.depth + 1};
    const std::optional<Save> slot = spare_.empty() ? std::nullopt : std::optional(choices_.take(spare_));
    if (slot) {
      frame_.save(*slot);
      inner.saved.push_back(*slot);
    }
    code_.endprolog();
    slot ? clobber(*slot) : filler();
    statements(inner);
    if (slot) {
      frame_.restore(*slot);
    }
    go_on_in(outer);
  }

  void early_exit(const Scope& scope) {
    const Builder::Label skip = code_.new_label();
    const bool again = choices_.one_in(4) && plan_.entry == EntryKind::kCall;
    if (again) {
      code_.emit(ZYDIS_MNEMONIC_SHR, {reg32(kR9), imm(1)});
      code_.branch(ZYDIS_MNEMONIC_JNB, skip);
    } else {
      frame_.branch_on_input(skip);
    }
    frame_.epilog(scope.saved, again ? FrameEmitter::Exit::kAgain : FrameEmitter::Exit::kEarly);
    code_.bind(skip);
  }

  void conditional(const Scope& scope) {
    const Builder::Label skip = code_.new_label();
    frame_.branch_on_input(skip);
    statements(scope);
    code_.bind(skip);
  }

  void cold_part(const Scope& scope) {
    const ColdPart& part = cold_parts_.emplace_back(ColdPart{scope, code_.new_label(), code_.new_label()});
    frame_.branch_on_input(part.start);
    code_.bind(part.back);
  }

  void indirect_stretch(const Scope& scope) {
    filler();
    code_.indirect(scope.fragment);
    filler();
    // Such an entry has no list of epilogs of its own.
    if (plan_.version == 1 && choices_.one_in(2)) {
      early_exit(scope);
    }
    call();
    go_on_in(scope);
  }

  void rare_statement(const Scope& scope) {
    if (choices_.one_in(8)) {
      filler();
      Scope link = scope;
      for (; link.depth < kMaxChainLinks; ++link.depth) {
        link.fragment = code_.chain(link.fragment);
        code_.endprolog();
        code_.emit(ZYDIS_MNEMONIC_NOP);
      }
      return go_on_in(scope);
    }
    if (!plan_.can_call()) {
      return filler();
    }
    const Builder::Label skip = code_.new_label();
    code_.emit(ZYDIS_MNEMONIC_TEST, {reg32(kR8), reg32(kR8)});
    code_.branch(ZYDIS_MNEMONIC_JZ, skip, true);
    code_.branch(ZYDIS_MNEMONIC_CALL, program_.helper(Program::Helper::kNeverReturns));
    code_.emit(ZYDIS_MNEMONIC_INT3);
    code_.bind(skip);
  }

  Program& program_;
  Builder& code_;
  Choices& choices_;
  const FramePlan& plan_;
  FrameEmitter frame_;
  std::vector<Save> spare_;
  std::vector<ColdPart> cold_parts_;
  /// Each may be an epilog, and a version 3 record has room for seven with the first and the last.
  unsigned statements_left_ = plan_.version == 3 ? 5 : 6;
};

}  // namespace

Result<Generated> generate(Bytes recipe, bool with_exceptions) {
  recipe = head(recipe, kRecipeSize);
  const bool is_version_3 = take_version_3_mark(recipe);
  Program program(recipe, with_exceptions);
  const size_t count =
      with_exceptions ? 2 + program.choices.below(3) : program.choices.pick<size_t>({1, 1, 1, 1, 1, 2, 2, 3});
  const uint64_t input = program.choices.below(256);
  for (size_t index = 0; index < count; ++index) {
    program.plans.push_back(plan_frame(program.choices, !with_exceptions, with_exceptions, is_version_3));
    program.entries.push_back(program.code.new_label());
  }
  std::vector<BodyEmitter> bodies;
  bodies.reserve(count);
  for (size_t index = 0; index < count; ++index) {
    bodies.emplace_back(program, index).emit();
  }
  for (BodyEmitter& body : bodies) {
    body.emit_cold_parts();
  }
  program.emit_shared_parts();
  const bool can_run = program.plans.front().entry == EntryKind::kCall;
  return std::move(program.code).finish().map([&](Module module) {
    const Rva entry = module.table.front().begin;
    return Generated{
        std::move(module), count, can_run ? std::optional(entry) : std::nullopt, {0, 0, 0, input}};
  });
}

}  // namespace unspool
