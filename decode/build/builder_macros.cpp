// The macros of ksamd64.inc.
#include "decode/build/builder.h"

namespace unspool {

void Builder::alloc_stack(uint64_t size) {
  if (size > INT32_MAX) {
    emit(ZYDIS_MNEMONIC_MOV, {x64::reg32(kRax), x64::imm(static_cast<int32_t>(size))});
    emit(ZYDIS_MNEMONIC_SUB, {x64::reg(kRsp), x64::reg(kRax)});
  } else {
    emit(ZYDIS_MNEMONIC_SUB, {x64::reg(kRsp), x64::imm(static_cast<int64_t>(size))});
  }
  allocstack(size);
}

void Builder::save_reg(Gpr reg, uint64_t slot) {
  emit(ZYDIS_MNEMONIC_MOV, {x64::mem(kRsp, static_cast<int64_t>(slot)), x64::reg(reg)});
  savereg(reg, slot);
}

void Builder::push_reg(Gpr reg) {
  emit(ZYDIS_MNEMONIC_PUSH, {x64::reg(reg)});
  pushreg(reg);
}

void Builder::rex_push_reg(Gpr reg) {
  if (reg >= kR8) {
    return push_reg(reg);
  }
  bytes({0x48, static_cast<uint8_t>(0x50U | reg)});
  pushreg(reg);
}

void Builder::save_xmm128(unsigned xmm, uint64_t slot) {
  emit(ZYDIS_MNEMONIC_MOVAPS, {x64::mem(kRsp, static_cast<int64_t>(slot), 16), x64::xmm(xmm)});
  savexmm128(xmm, slot);
}

void Builder::set_frame(Gpr reg, uint64_t frame_offset) {
  if (frame_offset == 0) {
    emit(ZYDIS_MNEMONIC_MOV, {x64::reg(reg), x64::reg(kRsp)});
  } else {
    emit(ZYDIS_MNEMONIC_LEA, {x64::reg(reg), x64::mem(kRsp, static_cast<int64_t>(frame_offset))});
  }
  setframe(reg, frame_offset);
}

void Builder::push_eflags() {
  emit(ZYDIS_MNEMONIC_PUSHFQ);
  allocstack(8);
}

}  // namespace unspool
