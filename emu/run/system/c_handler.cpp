// __C_specific_handler, the language handler of __try, __except and __finally.
#include "decode/tables/handler_data.h"
#include "emu/run/dispatcher.h"
#include "emu/run/system/services.h"

namespace unspool {
namespace {

struct Scope {
  Range range;
  /// A filter, 1 for one that always accepts, or a __finally block.
  Rva handler = 0;
  /// The __except block; zero for __finally.
  Rva target = 0;
};

class ScopeHandler {
 public:
  explicit ScopeHandler(ServiceCall& call)
      : call_(call),
        process_(call.process),
        record_at_(call.argument(0)),
        frame_(call.argument(1)),
        dispatcher_at_(call.argument(3)),
        record_(call.get<ExceptionRecord>(record_at_)),
        dispatcher_(call.get<DispatcherRecord>(dispatcher_at_)) {}

  std::optional<uint64_t> run() {
    const bool unwinding =
        (record_.flags & (ExceptionRecord::kUnwinding | ExceptionRecord::kExitUnwind)) != 0;
    const auto count = call_.get<uint32_t>(dispatcher_.handler_data);
    for (uint32_t index = dispatcher_.scope_index; index < count && !call_.fault(); ++index) {
      const auto scope = call_.get<Scope>(dispatcher_.handler_data + 4 + (index * sizeof(Scope)));
      if (count > kMostHandlerRows && (index == kMostHandlerRows || !may_be_code(scope.range.begin))) {
        process_.end(RunReport::kFailed,
                     fmt::format("the scope table for {} claims {} rows, and row {} is not a range of code",
                                 process_.place(dispatcher_.control_pc), count, index));
        return std::nullopt;
      }
      if (!scope.range.contains(dispatcher_.control_pc - dispatcher_.image_base)) {
        continue;
      }
      if (unwinding && is_where_unwind_ends(scope)) {
        break;
      }
      if (unwinding && scope.target == 0 && !run_finally(scope, index)) {
        return std::nullopt;
      }
      if (!unwinding && scope.target != 0) {
        if (const std::optional<uint64_t> disposition = offer(scope); disposition != kContinueSearch) {
          return disposition;
        }
      }
    }
    return kContinueSearch;
  }

 private:
  uint64_t address(Rva rva) const { return dispatcher_.image_base + rva; }

  /// Only an image says where its code is. A JIT's may be anywhere.
  bool may_be_code(Rva rva) const {
    const LoadedImage* image = process_.program.image_at(dispatcher_.image_base);
    return image == nullptr || image->base() != dispatcher_.image_base || is_callable(*image->module, rva);
  }

  /// Ends the run if the funclet is not code. Its fault would come back to this row until the stack is full.
  bool can_call(const Scope& scope) {
    if (!may_be_code(scope.handler)) {
      process_.end(RunReport::kFailed,
                   fmt::format("the scope table for {} names {:#x} as a funclet, which is not code",
                               process_.place(dispatcher_.control_pc), scope.handler));
    }
    return !process_.has_ended();
  }

  bool is_where_unwind_ends(const Scope& scope) const {
    const uint64_t target = dispatcher_.target_ip - dispatcher_.image_base;
    return (record_.flags & ExceptionRecord::kTargetUnwind) != 0 &&
           (scope.range.contains(target) || scope.target == target);
  }

  bool run_finally(const Scope& scope, uint32_t index) {
    if (!can_call(scope)) {
      return false;
    }
    // If the block raises, the next pass must not run it again.
    call_.put(dispatcher_at_ + offsetof(DispatcherRecord, scope_index), index + 1);
    process_.trace("__finally {}", process_.place(address(scope.handler)));
    return process_.call(address(scope.handler), std::array<uint64_t, 2>{1, frame_}, call_.frame())
        .has_value();
  }

  std::optional<int32_t> filter(const Scope& scope) {
    if (scope.handler == 1) {
      return 1;
    }
    if (!can_call(scope)) {
      return std::nullopt;
    }
    const uint64_t pointers = process_.reserve(16);
    call_.put(pointers, std::array{record_at_, call_.argument(2)});
    const std::optional<uint64_t> result =
        process_.call(address(scope.handler), std::array{pointers, frame_}, call_.frame());
    if (!result) {
      return std::nullopt;
    }
    process_.trace("filter {} returns {}", process_.place(address(scope.handler)),
                   static_cast<int32_t>(*result));
    return static_cast<int32_t>(*result);
  }

  /// Gives the disposition, or nothing once the __except block has been entered.
  std::optional<uint64_t> offer(const Scope& scope) {
    const std::optional<int32_t> decision = filter(scope);
    if (decision && *decision <= 0) {
      return *decision < 0 ? kContinueExecution : kContinueSearch;
    }
    if (decision) {
      unwind_to_target(process_,
                       {frame_, address(scope.target), record_.code, record_at_, dispatcher_.context,
                        dispatcher_.history_table},
                       call_.caller());
    }
    return std::nullopt;
  }

  ServiceCall& call_;
  Process& process_;
  uint64_t record_at_;
  uint64_t frame_;
  uint64_t dispatcher_at_;
  ExceptionRecord record_;
  DispatcherRecord dispatcher_;
};

}  // namespace

std::optional<uint64_t> c_specific_handler(ServiceCall& call) {
  return ScopeHandler(call).run();
}

}  // namespace unspool
