#pragma once

#include "decode/unwind/unwinder.h"

namespace unspool {

/// Walks a stack one frame at a time, from the innermost. Allocates nothing.
/// The modules and the memory must outlive the walk.
class StackWalk {
 public:
  StackWalk(std::span<const Module* const> modules, const Context& start, const Memory& stack)
      : modules_(modules), stack_(stack), context_(start) {}

  /// The context of the frame that `next` will unwind.
  const Context& context() const { return context_; }
  /// The module that holds its RIP, or null.
  const Module* module() const;
  /// A thread's outermost frame returns to address zero.
  bool done() const { return context_.rip == 0; }

  /// Unwinds the current frame and moves to its caller. After an error the walk stays where it was.
  /// RSP must rise with every frame but a machine frame, which may lead to another stack.
  UnwindResult<Frame> next();

 private:
  std::span<const Module* const> modules_;
  const Memory& stack_;
  Context context_;
};

}  // namespace unspool
