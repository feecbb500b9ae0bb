// Ground truth: the state in which a function is entered.
#pragma once

#include "emu/state/state.h"

namespace unspool {

/// How a function is entered.
struct EntryPoint {
  /// For an interrupt, how far above RSP the machine frame starts. Nothing for a call.
  std::optional<int64_t> machine_frame;

  bool operator==(const EntryPoint&) const = default;
};

/// Where RSP points at the first instruction, counted from the top of the stack.
inline constexpr int64_t kEntryOffset = -8;

/// Each register and the return address hold a symbol of their own. `owed` are those that must survive.
State entry_state(EntryPoint entry, RegisterSet owed);

}  // namespace unspool
