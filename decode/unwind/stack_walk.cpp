#include "decode/unwind/stack_walk.h"

namespace unspool {

const Module* StackWalk::module() const {
  for (const Module* candidate : modules_) {
    if (candidate->section_at(context_.rip - candidate->image_base) != nullptr) {
      return candidate;
    }
  }
  return nullptr;
}

UnwindResult<Frame> StackWalk::next() {
  const Module* owner = module();
  UnwindResult<Frame> frame = owner != nullptr ? unwind_frame(*owner, context_, stack_)
                                               : unwind_frame(Module{}, nullptr, context_, stack_);
  if (!frame) {
    return frame;
  }
  const uint64_t rsp = context_.gpr[kRsp];
  const uint64_t callers_rsp = frame->caller.gpr[kRsp];
  if (frame->machine_frame ? callers_rsp == rsp : callers_rsp <= rsp) {
    return fail(UnwindError::kStackNotAdvancing, rsp);
  }
  context_ = frame->caller;
  return frame;
}

}  // namespace unspool
