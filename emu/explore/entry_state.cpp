#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

/// Canonical, as unwinders that check addresses expect, and far from any image.
constexpr uint64_t kReturnAddress = 0x7e57'ca11'e400;
/// An interrupted thread's stack pointer is unrelated to the frame that records it.
constexpr uint64_t kInterruptedRsp = kStackTop + 0x12340;

/// Labels of unknown values count up from zero, so these are distinct from all of them.
Value callers_value(uint64_t number, Kind kind) {
  return {scramble(~number), 0, kind};
}

}  // namespace

Entry make_entry(EntryKind kind, uint64_t shift) {
  Entry entry;
  State& state = entry.state;
  for (uint8_t reg = 0; reg < kRegisterCount; ++reg) {
    state.set_gpr(reg, callers_value(reg, is_nonvolatile(Gpr{reg}) ? Kind::kCallers : Kind::kUnknown));
    const Kind xmm_kind = reg >= kFirstNonvolatileXmm ? Kind::kCallers : Kind::kUnknown;
    state.set_xmm(reg, {callers_value(0x100U + reg, xmm_kind), callers_value(0x200U + reg, xmm_kind)});
  }
  entry.caller = state.registers;
  entry.caller.rip = kReturnAddress;
  const uint64_t return_slot = kStackTop - 8 - shift;
  state.stack.store(return_slot, 8, {kReturnAddress, 0, Kind::kCallers});
  state.set_gpr(kRsp,
                {return_slot - (kind == EntryKind::kMachineFrameWithErrorCode ? 8 : 0), 0, Kind::kKnown});
  entry.caller.gpr[kRsp] = return_slot + 8;
  if (kind != EntryKind::kCall) {
    entry.caller.gpr[kRsp] = kInterruptedRsp;
    state.stack.store(return_slot + 24, 8, {kInterruptedRsp, 0, Kind::kCallers});
  }
  return entry;
}

}  // namespace unspool
