#include "emu/explore/entry_state.h"

namespace unspool {

State entry_state(EntryPoint entry, RegisterSet owed) {
  State state{.stack = Stack(values_of(owed))};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    state.gprs[reg] = Value::of(entry_gpr(reg));
    state.xmms[reg] = {entry_xmm(reg, 0), entry_xmm(reg, 1)};
  }
  // The processor aligns a machine frame as a call aligns its return address.
  const Value return_slot = Value::stack(kEntryOffset);
  state.gprs[kRsp] = return_slot.plus(-entry.machine_frame.value_or(0));
  state.stack.store(return_slot, 8, Value::of(kReturnAddress));
  if (entry.machine_frame) {
    constexpr int64_t kRspInMachineFrame = 24;
    state.stack.store(return_slot.plus(kRspInMachineFrame), 8, Value::of(kInterruptedRsp));
  }
  return state;
}

}  // namespace unspool
