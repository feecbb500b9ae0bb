// Unwinding by a version 3 record. Microsoft describes the layout and no algorithm, so every step here is
// inferred. docs/version-3.md lists them.
#pragma once

#include "decode/tables/chain.h"
#include "decode/unwind/unwinder.h"

namespace unspool::v3 {

/// A way to settle the points that the description leaves open.
enum class Reading : uint8_t {
  /// The one that `unwind_frame` takes.
  kUsual,
  /// An epilog's pair names first the register that is popped first, or the one that was pushed first,
  /// whatever the prolog says.
  kPairsAsPopped,
  kPairsAsPushed,
  /// A save counts from RSP as it is in the body, or as it is at the save's own instruction.
  kSavesFromBody,
  kSavesFromOwnRsp,
  /// An epilog that is marked as returning to its parent lists the whole frame all the same.
  kNoReturnToParent,
  /// A machine frame of an undefined type has no error code.
  kPlainMachineFrames,
};

inline constexpr std::array kOtherReadings = {Reading::kPairsAsPopped,    Reading::kPairsAsPushed,
                                              Reading::kSavesFromBody,    Reading::kSavesFromOwnRsp,
                                              Reading::kNoReturnToParent, Reading::kPlainMachineFrames};

/// Turns `frame`, which holds the registers at RIP, into its caller's. `entry` must lead to a version 3
/// record.
UnwindResult<void> unwind(const Module& module, const RuntimeFunction& entry, const Memory& stack,
                          Reading reading, Frame& frame);

enum class PairOrder : uint8_t { kAsInProlog, kReversed, kNotInProlog };

/// How a pair of one of `link`'s epilogs compares with the pushes of its chain.
PairOrder order_of(const Module& module, const Link& link, const Step& pair);

/// Whether a list has a save whose instruction sees another RSP than the body does, and no frame register
/// to count from.
bool has_displaced_save(const Steps& steps);

}  // namespace unspool::v3
