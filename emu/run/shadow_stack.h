#pragma once

#include <functional>

#include "decode/unwind/stack_walk.h"
#include "emu/run/guest_memory.h"

namespace unspool {

/// Guest memory as an unwinder may use it: what lies below a frame's RSP is dead, and reads as noise.
class LiveStack final : public Memory {
 public:
  LiveStack(GuestMemory& memory, uint64_t rsp) : memory_(memory), rsp_(rsp) {}

  bool read(uint64_t address, uint64_t& value) const override {
    const std::optional<uint64_t> found =
        address < rsp_ && is_stack_address(address) ? scramble(~address) : memory_.get<uint64_t>(address);
    value = found.value_or(0);
    return found.has_value();
  }

 private:
  GuestMemory& memory_;
  uint64_t rsp_;
};

/// Ground truth for a whole stack: what each caller had when it made its call.
class ShadowStack {
 public:
  struct Caller {
    ApxContext context;
    /// The system took over from this context, for an exception or a service. No table leads back to it.
    bool is_interrupted = false;
    /// Unwinding it has been seen to give the caller below it, and its part of the stack is as it was then.
    bool is_verified = false;
    /// Where its call went; zero if that is not known.
    uint64_t callee = 0;
  };

  /// A frame that does not unwind to its caller.
  struct Mismatch {
    /// Zero for the innermost.
    size_t depth;
    const ApxContext& context;
    const ApxContext& truth;
    const UnwindResult<WalkedFrame>& frame;
    /// Where the frame's function was entered.
    uint64_t entered_at;
  };

  const std::vector<Caller>& callers() const { return callers_; }
  void push(const ApxContext& caller, bool is_interrupted = false) {
    callers_.push_back({caller, is_interrupted});
  }
  void push_call(const ApxContext& caller, uint64_t callee) {
    callers_.push_back({.context = caller, .callee = callee});
  }
  /// Execution goes on with this RSP: after a return, or in a frame that an unwind has reached.
  void resume_at(uint64_t rsp);
  /// Every frame must be walked again, because the tables have changed.
  void forget_verification();

  /// Walks the whole stack from `context`. A frame is skipped only if its walk would repeat the last one:
  /// it has the same registers, and no byte at or above its RSP has been written since.
  void verify(const FunctionTables& tables, GuestMemory& memory, const ApxContext& context,
              const std::function<void(const Mismatch&)>& report);

 private:
  std::vector<Caller> callers_;
};

}  // namespace unspool
