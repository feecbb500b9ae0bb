#pragma once

#include <atomic>

namespace unspool {

/// Set when unspool runs inside another program, which owns the signals and the standard streams. Then no
/// janitor starts, nothing is printed, and no file is mapped, since a mapped file that shrinks raises SIGBUS.
inline std::atomic<bool> is_guest = false;

}  // namespace unspool
