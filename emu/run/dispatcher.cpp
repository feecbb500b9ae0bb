#include "emu/run/dispatcher.h"

#include <utility>

#include "emu/run/pass.h"
#include "emu/run/system/jump_buffer.h"
#include "emu/run/wine_frames.h"

namespace unspool {
namespace {

using dispatch::Pass;
using dispatch::Stop;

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
      const std::optional<uint32_t> listed =
          ListedHandlers(process_, stop->context, stop->caller).search(record_at_, context_at_, origin_);
      if (listed != kContinueSearch) {
        return listed ? obey(*listed) : void();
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
      const ListedHandlers listed(process_, stop->context, stop->caller);
      if (!listed.unwind(request_.target_frame, request_.record, request_.context, origin_)) {
        return;
      }
      const uint64_t frame =
          listed.holds(request_.target_frame) ? request_.target_frame : stop->dispatcher.establisher_frame;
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
