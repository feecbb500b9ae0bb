#include "fuzz/generator/program.h"

namespace unspool {
namespace {

using x64::imm;
using x64::mem;
using x64::reg;
using x64::reg32;

constexpr uint32_t kHandlersOwnCode = 0x2222;

}  // namespace

Builder::Label Program::helper(Helper which) {
  const auto known = helpers_.find(which);
  return known != helpers_.end() ? known->second : helpers_.emplace(which, code.new_label()).first->second;
}

Builder::Label Program::slot_for(Builder::Label target) {
  return slots_.emplace_back(code.new_label(), target).first;
}

void Program::call_raise_exception(uint32_t exception_code) {
  code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRcx), imm(exception_code)});
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kRdx), reg32(kRdx)});
  code.branch(ZYDIS_MNEMONIC_CALL, code.import("RaiseException"));
}

void Program::emit_shared_parts() {
  for (const auto& [which, label] : helpers_) {
    code.bind(label);
    emit_helper(which);
    code.endp();
  }
  for (const auto& [slot, target] : slots_) {
    code.bind(slot);
    code.address_of(target);
  }
}

void Program::emit_helper(Helper which) {
  constexpr std::array<const char*, 6> kNames = {"leaf",     "probe",   "never_returns",
                                                 "declines", "catches", "raises"};
  const char* name = kNames[static_cast<size_t>(which)];
  if (which == Helper::kCatches || which == Helper::kRaises) {
    const Builder::Label decline = code.new_label();
    code.proc_frame(name);
    code.alloc_stack(0x38);
    code.endprolog();
    which == Helper::kCatches ? emit_catcher(decline) : emit_raiser(decline);
    code.bind(decline);
    code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), imm(1)});
    code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(0x38)});
  } else {
    code.proc(name);
  }
  for (int64_t slot = 1; which == Helper::kLeaf && slot <= 4; ++slot) {
    code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRsp, 8 * slot), reg(kR9)});
  }
  if (which == Helper::kLeaf || which == Helper::kDeclines) {
    code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), imm(1)});
  }
  code.emit(which == Helper::kNeverReturns ? ZYDIS_MNEMONIC_UD2 : ZYDIS_MNEMONIC_RET);
}

void Program::emit_catcher(Builder::Label decline) {
  code.emit(ZYDIS_MNEMONIC_TEST, {mem(kRcx, 4, 4), imm(6)});
  code.branch(ZYDIS_MNEMONIC_JNZ, decline, true);
  // RtlUnwindEx(frame, dispatcher->ControlPc, record, 0, context, 0)
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRsp, 0x20), reg(kR8)});
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRsp, 0x28), imm(0)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kR8), reg(kRcx)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRcx), reg(kRdx)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRdx), mem(kR9, 0)});
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kR9), reg32(kR9)});
  code.branch(ZYDIS_MNEMONIC_CALL, code.import("RtlUnwindEx"));
}

void Program::emit_raiser(Builder::Label decline) {
  code.emit(ZYDIS_MNEMONIC_CMP, {mem(kRcx, 0, 4), imm(kHandlersOwnCode)});
  code.branch(ZYDIS_MNEMONIC_JZ, decline, true);
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kR8), reg32(kR8)});
  call_raise_exception(kHandlersOwnCode);
}

}  // namespace unspool
