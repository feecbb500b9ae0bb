// Ground truth: the state in which a function is entered, and what its caller had.
#pragma once

#include "emu/machine/state.h"

namespace unspool {

/// What is on top of the stack at the first instruction.
enum class EntryKind : uint8_t { kCall, kMachineFrame, kMachineFrameWithErrorCode };

struct Entry {
  State state;
  /// What unwinding one frame must give back: RIP, RSP and the nonvolatile registers.
  Context caller;
};

/// Gives every register and the return address a value of its own. RSP is `shift` bytes, a multiple of 16,
/// lower than usual.
Entry make_entry(EntryKind kind, uint64_t shift = 0);

}  // namespace unspool
