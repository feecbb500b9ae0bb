#include "decode/unwind/stack_walk.h"

namespace unspool {

std::optional<uint64_t> WalkedFrame::handler_for(uint8_t pass) const {
  if (!function || !unwound.handler || (unwound.handler->flags & pass) == 0) {
    return std::nullopt;
  }
  return function->module->image_base + unwound.handler->routine;
}

UnwindResult<WalkedFrame> walk_frame(const FunctionTables& tables, const Context& context,
                                     const Memory& stack) {
  return walk_frame(tables, ApxContext{context}, stack);
}

UnwindResult<WalkedFrame> walk_apx_frame(const FunctionTables& tables, const ApxContext& context,
                                         const Memory& stack) {
  static const Module no_module;
  std::optional<FoundFunction> function = tables.find(context.rip);
  const UnwindResult<Frame> frame = function
                                        ? unwind_frame(*function->module, &function->entry, context, stack)
                                        : unwind_frame(no_module, nullptr, context, stack);
  if (!frame) {
    return fail(frame.error());
  }
  const uint64_t rsp = context.gpr[kRsp];
  const uint64_t callers_rsp = frame->caller.gpr[kRsp];
  if (frame->machine_frame ? callers_rsp == rsp : callers_rsp <= rsp) {
    return fail(UnwindError::kStackNotAdvancing, rsp);
  }
  return WalkedFrame{context, std::move(function), *frame};
}

UnwindResult<WalkedFrame> StackWalk::next() {
  UnwindResult<WalkedFrame> frame = walk_frame(tables_, context_, stack_);
  if (frame) {
    context_ = frame->unwound.apx_caller();
  }
  return frame;
}

UnwindResult<std::optional<WalkedFrame>> StackWalk::next_with_handler(uint8_t pass) {
  // Machine frames may lead in a circle.
  constexpr unsigned kMostMachineFrames = 256;
  for (unsigned machine_frames = 0; !done();) {
    UnwindResult<WalkedFrame> frame = next();
    if (!frame || frame->handler_for(pass)) {
      return std::move(frame).map([](WalkedFrame found) { return std::optional(std::move(found)); });
    }
    if (frame->unwound.machine_frame && ++machine_frames > kMostMachineFrames) {
      return fail(UnwindError::kStackNotAdvancing, context_.gpr[kRsp]);
    }
  }
  return std::nullopt;
}

}  // namespace unspool
