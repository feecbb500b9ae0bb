#include "emu/run/shadow_stack.h"

#include "emu/check/comparison.h"

namespace unspool {

void ShadowStack::resume_at(uint64_t rsp) {
  while (!callers_.empty() && callers_.back().context.gpr[kRsp] <= rsp) {
    callers_.pop_back();
  }
}

void ShadowStack::forget_verification() {
  for (Caller& caller : callers_) {
    caller.is_verified = false;
  }
}

void ShadowStack::verify(const FunctionTables& tables, GuestMemory& memory, const ApxContext& context,
                         const std::function<void(const Mismatch&)>& report) {
  const uint64_t written_up_to = memory.take_highest_stack_write();
  ApxContext current = context;
  for (size_t index = callers_.size(); index-- > 0;) {
    const ApxContext truth = callers_[index].context;
    if (callers_[index].is_interrupted) {
      current = truth;
    } else {
      const UnwindResult<WalkedFrame> frame =
          walk_frame(tables, current, LiveStack(memory, current.gpr[kRsp]));
      const bool is_right = frame && wrong_registers(truth, frame->unwound) == 0;
      if (!is_right) {
        report({callers_.size() - 1 - index, current, truth, frame, callers_[index].callee});
      }
      // One wrong frame must not hide the others, so the walk goes on from the truth.
      current = is_right ? frame->unwound.apx_caller() : truth;
    }
    if (callers_[index].is_verified && truth.gpr[kRsp] >= written_up_to) {
      return;
    }
    callers_[index].is_verified = true;
  }
}

}  // namespace unspool
