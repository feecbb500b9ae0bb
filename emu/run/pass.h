#pragma once

#include "emu/check/comparison.h"
#include "emu/run/dispatcher.h"

namespace unspool::dispatch {

/// One frame, ready for its handler to be called.
struct Stop {
  ApxContext context;
  ApxContext caller;
  DispatcherRecord dispatcher;
  Region region = Region::kLeaf;
  /// An unwind was at this frame when the present exception interrupted it.
  bool has_collided = false;
};

/// What the two passes share: the walk over guest and system frames, and the call of a handler.
class Pass {
 protected:
  Pass(Process& process, uint8_t flag, const ApxContext& origin)
      : process_(process), flag_(flag), cursor_(origin) {}

  /// Nothing at the root, or if the run has ended.
  std::optional<Stop> next_frame() {
    std::optional<DispatcherRecord> interrupted;
    while (const std::optional<SystemFrame> system = process_.system_frame_at(cursor_)) {
      if (system->kind == SystemFrame::kRoot) {
        audit_catcher(cursor_);
        return std::nullopt;
      }
      const auto record =
          process_.memory.get<DispatcherRecord>(system->dispatcher_record).value_or(DispatcherRecord{});
      cursor_ = system->origin;
      if (system->kind == SystemFrame::kSearchHandler) {
        nested_frame_ = std::max(nested_frame_, record.establisher_frame);
      } else if (system->kind == SystemFrame::kUnwindHandler) {
        process_.trace("collides with the unwind at {}", process_.place(record.control_pc));
        cursor_ = process_.memory.get<ContextRecord>(record.context).value_or(ContextRecord{}).to_context();
        interrupted = record;
        break;
      }
    }
    std::optional<Stop> stop = unwind_cursor();
    if (stop && interrupted) {
      stop->dispatcher = *interrupted;
      stop->has_collided = true;
    }
    return stop;
  }

  /// Why Windows would go no further than this frame, if it would not.
  std::optional<std::string> bad_stack(const Stop& stop) const {
    const uint64_t limit = process_.memory.get<uint64_t>(process_.program.teb + kTebStackLimit).value_or(0);
    const uint64_t base = process_.memory.get<uint64_t>(process_.program.teb + kTebStackBase).value_or(0);
    const uint64_t rsp = stop.context.gpr[kRsp];
    // In an epilog the establisher frame differs between versions of Windows.
    const uint64_t frame = stop.region == Region::kEpilog ? rsp : stop.dispatcher.establisher_frame;
    for (const uint64_t address : {rsp, frame}) {
      if (address < limit || address >= base) {
        return fmt::format(
            "the frame of {} is at {:#x}, outside the TEB's stack bounds {:#x}-{:#x}; code that switches "
            "stacks must set StackBase and StackLimit",
            process_.place(stop.context.rip), address, limit, base);
      }
    }
    if (frame % 8 != 0) {
      return fmt::format("the frame of {} is at {:#x}, which is not 8-byte aligned",
                         process_.place(stop.context.rip), frame);
    }
    return std::nullopt;
  }

  /// Returns the disposition.
  std::optional<uint32_t> call_handler(const Stop& stop, uint64_t record, uint64_t context,
                                       const ApxContext& origin) {
    const DispatcherRecord& dispatcher = stop.dispatcher;
    dispatcher_at_ = dispatcher_at_ != 0 ? dispatcher_at_ : process_.reserve(sizeof(DispatcherRecord));
    process_.memory.put(dispatcher_at_, dispatcher);
    process_.trace("calls {} with frame {:#x}", process_.place(dispatcher.handler),
                   dispatcher.establisher_frame);
    if (process_.injection && process_.is_injecting()) {
      ++process_.injection->handler_calls;
    }
    const SystemFrame::Kind kind =
        flag_ == kFlagExceptionHandler ? SystemFrame::kSearchHandler : SystemFrame::kUnwindHandler;
    const std::optional<uint64_t> result = process_.call(
        dispatcher.handler, std::array{record, dispatcher.establisher_frame, context, dispatcher_at_},
        {kind, origin, dispatcher_at_});
    return result ? std::optional(static_cast<uint32_t>(*result)) : std::nullopt;
  }

  /// The frame that execution is about to go on in must have the registers that it had.
  void audit_catcher(const ApxContext& context) const {
    const ShadowStack::Caller* truth = shadow_of(context);
    if (truth == nullptr) {
      return;
    }
    if (const RegisterSet wrong = wrong_registers(truth->context, context); wrong != 0) {
      process_.mismatch(context.rip, fmt::format("the frame that catches does not get {} back",
                                                 register_name(leading_register(wrong))));
    }
  }

  void set_flags(uint64_t record, uint32_t set, uint32_t clear) const {
    const uint64_t at = record + offsetof(ExceptionRecord, flags);
    process_.memory.put(at, (process_.memory.get<uint32_t>(at).value_or(0) & ~clear) | set);
  }

  void raise_instead(uint32_t code, uint64_t chained, const ApxContext& origin) const {
    if (process_.nested_failures++ > 8) {
      return process_.end(RunReport::kFailed, "unhandled exception " + describe(ExceptionRecord{code}));
    }
    dispatch_exception(process_, {code, ExceptionRecord::kNoncontinuable, chained, origin.rip}, origin);
  }

  Process& process_;
  uint8_t flag_;
  ApxContext cursor_;
  /// The outermost frame whose handler was running when this exception was raised.
  uint64_t nested_frame_ = 0;

 private:
  /// The record of the frame that has this RIP and RSP. If there is none, the walk has gone astray.
  const ShadowStack::Caller* shadow_of(const ApxContext& context) const {
    const std::vector<ShadowStack::Caller>& callers = process_.shadow.callers();
    const auto rsp_of = [](const ShadowStack::Caller& caller) { return caller.context.gpr[kRsp]; };
    for (const ShadowStack::Caller& caller :
         std::ranges::equal_range(callers, context.gpr[kRsp], std::greater(), rsp_of)) {
      if (caller.context.rip == context.rip) {
        return &caller;
      }
    }
    return nullptr;
  }

  /// Handlers are called for the right frames if each frame's caller is the next that the shadow stack has.
  void audit_step(const ApxContext& context, const ApxContext& caller) const {
    const ShadowStack::Caller* own = shadow_of(context);
    if (own != nullptr && own != process_.shadow.callers().data() && shadow_of(caller) != own - 1) {
      process_.mismatch(
          context.rip, fmt::format("dispatch goes on at {}, and the caller is {}", process_.place(caller.rip),
                                   process_.place((own - 1)->context.rip)));
    }
  }

  std::optional<Stop> unwind_cursor() {
    constexpr size_t kMostFrames = 200'000;
    const UnwindResult<WalkedFrame> frame =
        walk_frame(process_.tables, cursor_, LiveStack(process_.memory, cursor_.gpr[kRsp]));
    if (!frame || ++frames_ > kMostFrames) {
      const std::string reason = frame ? "the frames never end" : describe(frame.error());
      process_.mismatch(cursor_.rip, "dispatch cannot unwind this frame: " + reason);
      process_.end(RunReport::kFailed, "exception dispatch loses the stack: " + reason);
      return std::nullopt;
    }
    Stop stop{cursor_, frame->unwound.apx_caller(), {}, frame->unwound.region};
    audit_step(stop.context, stop.caller);
    stop.dispatcher.control_pc = cursor_.rip;
    stop.dispatcher.establisher_frame = frame->unwound.establisher_frame;
    const std::optional<uint64_t> handler = frame->handler_for(flag_);
    if (handler && frame->function && frame->unwound.handler) {
      stop.dispatcher.image_base = frame->function->module->image_base;
      stop.dispatcher.function_entry = frame->function->row_address;
      stop.dispatcher.handler = *handler;
      stop.dispatcher.handler_data = stop.dispatcher.image_base + frame->unwound.handler->data;
    }
    process_.trace("frame {} ({}){}", process_.place(cursor_.rip), region_name(stop.region),
                   handler ? "" : ": no handler");
    cursor_ = stop.caller;
    return process_.has_ended() ? std::nullopt : std::optional(stop);
  }

  uint64_t dispatcher_at_ = 0;
  size_t frames_ = 0;
};

}  // namespace unspool::dispatch
