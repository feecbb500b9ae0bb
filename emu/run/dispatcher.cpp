#include "emu/run/dispatcher.h"

#include <utility>

#include "emu/check/comparison.h"
#include "emu/run/system/jump_buffer.h"

namespace unspool {
namespace {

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

class Search : Pass {
 public:
  Search(Process& process, const ExceptionRecord& record, const ApxContext& origin)
      : Pass(process, kFlagExceptionHandler, origin),
        record_(record),
        origin_(origin),
        volatile_apx_(process.thread.volatile_apx) {}

  void run() {
    process_.trace("exception {} at {}", describe(record_), process_.place(record_.address));
    ContextRecord context = ContextRecord::from(origin_);
    context.eflags = process_.thread.eflags;
    context_at_ = process_.reserve(sizeof(ContextRecord));
    record_at_ = process_.reserve(sizeof(ExceptionRecord));
    const uint64_t caller_at = process_.reserve(sizeof(ContextRecord));
    if (!process_.memory.put(context_at_, context) || !process_.memory.put(record_at_, record_)) {
      return process_.end(RunReport::kFailed,
                          fmt::format("exception {} with no stack to dispatch it on", describe(record_)));
    }
    // A handler may remove itself.
    for (const uint64_t handler : std::vector(process_.system.vectored_handlers)) {
      if (ask(handler) != Answer::kPass) {
        return;
      }
    }
    while (std::optional<Stop> stop = next_frame()) {
      if (const std::optional<std::string> reason = bad_stack(*stop)) {
        return process_.end(RunReport::kFailed,
                            fmt::format("{}: the search stops, because {}", unhandled(), *reason));
      }
      if (stop->dispatcher.handler == 0) {
        continue;
      }
      // In this pass the dispatcher's context is the one that the frame has been unwound to.
      process_.memory.put(caller_at, ContextRecord::from(stop->caller));
      stop->dispatcher.context = caller_at;
      const bool is_nested = stop->dispatcher.establisher_frame <= nested_frame_;
      set_flags(record_at_, is_nested ? ExceptionRecord::kNestedCall : 0, ExceptionRecord::kNestedCall);
      const std::optional<uint32_t> disposition = call_handler(*stop, record_at_, context_at_, origin_);
      if (disposition != kContinueSearch) {
        return disposition ? obey(*disposition) : void();
      }
      process_.trace("continue search");
    }
    give_up();
  }

 private:
  enum class Answer : uint8_t { kPass, kSettled };

  /// Offers the exception to a vectored handler or to the filter of unhandled ones.
  Answer ask(uint64_t function) const {
    const uint64_t pointers = process_.reserve(16);
    process_.memory.put(pointers, std::array{record_at_, context_at_});
    process_.trace("asks {}", process_.place(function));
    const std::optional<uint64_t> result =
        process_.call(function, std::array{pointers}, {SystemFrame::kCallback, origin_});
    if (result && static_cast<int32_t>(*result) != -1) {
      return Answer::kPass;
    }
    if (result) {
      obey(kContinueExecution);
    }
    return Answer::kSettled;
  }

  void obey(uint32_t disposition) const {
    const auto flags = process_.memory.get<ExceptionRecord>(record_at_).value_or(record_).flags;
    if (disposition != kContinueExecution || (flags & ExceptionRecord::kNoncontinuable) != 0) {
      return raise_instead(
          disposition == kContinueExecution ? status::kNoncontinuable : status::kInvalidDisposition,
          record_at_, origin_);
    }
    process_.trace("continue execution");
    process_.thread.volatile_apx = volatile_apx_;
    restore_context(process_, process_.memory.get<ContextRecord>(context_at_).value_or(ContextRecord{}), 0);
  }

  void give_up() const {
    if (process_.has_ended()) {
      return;
    }
    if (process_.is_injecting()) {
      return unwind_to_target(process_, {.target_frame = UINT64_MAX, .record = record_at_}, origin_);
    }
    // An exception in the filter itself would only come back to it.
    const uint64_t filter = std::exchange(process_.system.unhandled_filter, 0);
    const bool is_settled = filter != 0 && ask(filter) == Answer::kSettled;
    if (process_.system.unhandled_filter == 0) {
      process_.system.unhandled_filter = filter;
    }
    if (!is_settled) {
      process_.end(RunReport::kFailed, unhandled());
    }
  }

  std::string unhandled() const {
    return fmt::format("unhandled exception {} at {}", describe(record_), process_.place(record_.address));
  }

  ExceptionRecord record_;
  ApxContext origin_;
  decltype(Thread::volatile_apx) volatile_apx_;
  uint64_t record_at_ = 0;
  uint64_t context_at_ = 0;
};

class Unwind : Pass {
 public:
  Unwind(Process& process, const UnwindRequest& request, const ApxContext& origin)
      : Pass(process, kFlagTerminationHandler, origin), request_(request), origin_(origin) {}

  void run() {
    process_.trace("unwind to frame {:#x}, to go on at {}", request_.target_frame,
                   process_.place(request_.target_ip));
    if (request_.record == 0) {
      request_.record = process_.reserve(sizeof(ExceptionRecord));
      process_.memory.put(request_.record, ExceptionRecord{.code = status::kUnwind, .address = origin_.rip});
    }
    request_.context = request_.context != 0 ? request_.context : process_.reserve(sizeof(ContextRecord));
    set_flags(request_.record,
              ExceptionRecord::kUnwinding | (request_.target_frame == 0 ? ExceptionRecord::kExitUnwind : 0),
              0);
    while (std::optional<Stop> stop = next_frame()) {
      if (const std::optional<std::string> reason = bad_stack(*stop)) {
        process_.trace("the unwind stops, because {}", *reason);
        return raise_instead(status::kBadStack, request_.record, origin_);
      }
      const uint64_t frame = stop->dispatcher.establisher_frame;
      // In an epilog the frame register may be the caller's already, so the frame proves nothing.
      if (request_.target_frame != 0 && frame > request_.target_frame && stop->region != Region::kEpilog) {
        return raise_instead(status::kBadStack, request_.record, origin_);
      }
      // A function that has popped the frame register that it shares with its caller is not that caller.
      const bool is_target = frame == request_.target_frame &&
                             (stop->region != Region::kEpilog || frame < stop->caller.gpr[kRsp]);
      if (is_target) {
        audit_catcher(stop->context);
      }
      if (!visit(*stop, is_target)) {
        return;
      }
      if (is_target) {
        return arrive();
      }
    }
    if (request_.target_frame == UINT64_MAX) {
      process_.settle_injection(false);
    }
    process_.end(RunReport::kFailed, "an unwind passes the entry function without meeting its target frame");
  }

 private:
  /// Returns whether the unwind goes on.
  bool visit(Stop& stop, bool is_target) {
    ApxContext context = stop.context;
    context.gpr[kRax] = request_.return_value;
    if (!process_.memory.put(request_.context, ContextRecord::from(context))) {
      process_.end(RunReport::kFailed, "RtlUnwindEx is given a context that cannot be written");
      return false;
    }
    if (stop.dispatcher.handler == 0) {
      return true;
    }
    constexpr uint32_t kOfOneCall = ExceptionRecord::kTargetUnwind | ExceptionRecord::kCollidedUnwind;
    set_flags(request_.record,
              (is_target ? ExceptionRecord::kTargetUnwind : 0) |
                  (stop.has_collided ? ExceptionRecord::kCollidedUnwind : 0),
              kOfOneCall);
    stop.dispatcher.target_ip = request_.target_ip;
    stop.dispatcher.context = request_.context;
    stop.dispatcher.history_table = request_.history_table;
    const std::optional<uint32_t> disposition =
        call_handler(stop, request_.record, request_.context, origin_);
    if (disposition && *disposition != kContinueSearch) {
      raise_instead(status::kInvalidDisposition, request_.record, origin_);
    }
    return disposition == kContinueSearch;
  }

  /// The target's handler may have changed the context, as GCC's does to pass a selector.
  void arrive() const {
    ContextRecord context = process_.memory.get<ContextRecord>(request_.context).value_or(ContextRecord{});
    context.gpr[kRax] = request_.return_value;
    if (process_.memory.get<uint32_t>(request_.record) != status::kConsolidate) {
      context.rip = request_.target_ip;
    }
    restore_context(process_, context, request_.record);
  }

  UnwindRequest request_;
  ApxContext origin_;
};

}  // namespace

void dispatch_exception(Process& process, ExceptionRecord record, ApxContext origin) {
  const std::vector<ShadowStack::Caller>& callers = process.shadow.callers();
  if (callers.empty() || !callers.back().is_interrupted || callers.back().context != origin) {
    process.shadow.push(origin, true);
  }
  Search(process, record, origin).run();
}

void unwind_to_target(Process& process, UnwindRequest request, const ApxContext& origin) {
  Unwind(process, request, origin).run();
}

void restore_context(Process& process, ContextRecord context, uint64_t record) {
  const auto reason = process.memory.get<ExceptionRecord>(record).value_or(ExceptionRecord{});
  if (reason.code == status::kLongJump && reason.parameter_count >= 1) {
    process.memory.get<JumpBuffer>(reason.parameters[0]).value_or(JumpBuffer{}).load_into(context);
  } else if (reason.code == status::kConsolidate && reason.parameter_count >= 1) {
    // The callback runs on top of the old stack, as if the target frame had called it.
    const ApxContext target = context.to_context();
    process.shadow.resume_at(target.gpr[kRsp]);
    process.shadow.push(target, true);
    const std::optional<uint64_t> address =
        process.call(reason.parameters[0], std::array{record}, {SystemFrame::kCallback, target});
    if (!address) {
      return;
    }
    context.rip = *address;
  }
  process.trace("resume at {}", process.place(context.rip));
  process.thread.eflags = (context.eflags & 0xcd5U) | 0x202U;
  process.nested_failures = 0;
  process.resume(context.to_context());
}

}  // namespace unspool
