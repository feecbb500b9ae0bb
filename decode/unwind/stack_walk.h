#pragma once

#include "decode/unwind/function_tables.h"
#include "decode/unwind/unwinder.h"

namespace unspool {

/// One frame of a stack.
struct WalkedFrame {
  /// The frame's own registers. `unwound` has its caller's.
  Context context;
  /// Nothing for a leaf.
  std::optional<FoundFunction> function;
  Frame unwound;

  /// The address of the handler that this pass calls for the frame, if it calls one.
  /// `pass` is `kFlagExceptionHandler` for the search and `kFlagTerminationHandler` for the unwind.
  std::optional<uint64_t> handler_for(uint8_t pass) const;
};

/// Looks up the function at RIP and unwinds its frame.
/// RSP must rise with every frame but a machine frame, which may lead to another stack.
UnwindResult<WalkedFrame> walk_frame(const FunctionTables& tables, const Context& context,
                                     const Memory& stack);

/// The same with R30 and R31.
UnwindResult<WalkedFrame> walk_apx_frame(const FunctionTables& tables, const ApxContext& context,
                                         const Memory& stack);

template <std::same_as<ApxContext> Registers>
UnwindResult<WalkedFrame> walk_frame(const FunctionTables& tables, const Registers& context,
                                     const Memory& stack) {
  return walk_apx_frame(tables, context, stack);
}

/// Walks a stack from its innermost frame. The tables and the memory must outlive the walk.
class StackWalk {
 public:
  StackWalk(const FunctionTables& tables, const Context& start, const Memory& stack)
      : StackWalk(tables, ApxContext{start}, stack) {}
  template <std::same_as<ApxContext> Registers>
  StackWalk(const FunctionTables& tables, const Registers& start, const Memory& stack)
      : tables_(tables), stack_(stack), context_(start) {}

  /// The context of the frame that `next` will unwind.
  const Context& context() const { return context_; }
  const ApxRegisters& apx() const { return context_.apx; }
  /// A thread's outermost frame returns to address zero.
  bool done() const { return context_.rip == 0; }

  /// Unwinds the current frame and moves to its caller. After an error the walk stays where it was.
  UnwindResult<WalkedFrame> next();
  /// The search for a handler: goes on to the next frame that has one for `pass`. Nothing at the end.
  UnwindResult<std::optional<WalkedFrame>> next_with_handler(uint8_t pass);

 private:
  const FunctionTables& tables_;
  const Memory& stack_;
  ApxContext context_;
};

}  // namespace unspool
