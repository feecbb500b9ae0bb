#include "emu/check/open_points.h"

#include "decode/unwind/version3_unwinder.h"

namespace unspool {

RegisterSet try_other_readings(const Module& module, const Snapshot& state, const ApxContext& truth,
                               RegisterSet owed, Frame& frame) {
  const bool is_version_3 = first_link(module, *frame.entry)->info.version == 3;
  for (const v3::Reading reading : v3::kOtherReadings) {
    Frame other{.caller = state.registers(), .entry = frame.entry, .apx = state.registers().apx};
    if (is_version_3 && v3::unwind(module, *frame.entry, state, reading, other) &&
        (wrong_registers(truth, other) & owed) == 0) {
      frame = other;
      return 0;
    }
  }
  return wrong_registers(truth, frame) & owed;
}

}  // namespace unspool
