// The mistakes that can be planted in a generated function, and the choice of where.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace unspool::paths {

/// Stored inputs depend on this order.
enum class Slip : uint8_t {
  kNone,
  // In the body.
  kClobber,
  kClobberXmm,
  kClobberByCmov,
  kClobberFrameRegister,
  kStrayPush,
  kStoreOnSave,
  kStoreTooFar,
  kChosenPointerTooFar,
  kLoopTooFar,
  kStringTooFar,
  kAlignedStoreTooFar,
  kOppositeTest,
  // Around calls.
  kNoHomeArea,
  kCalleeClobbers,
  kCalleeStoresTooFar,
  // In prologs and epilogs.
  kMissingSave,
  kSkippedSave,
  kSaveBelowRsp,
  kMissingRestore,
  kWrongRelease,
  kReleaseFromRsp,
  kWrongPops,
  kInstructionInEpilog,
  kTailJumpWithoutRex,
  // In the tables.
  kMissingCode,
  kWrongOperand,
  kWrongCodeOffset,
  kWrongFrameOffset,
  kUnlistedEpilog,
  kWrongCase,
  kWrongLandingPad,
  // In ranges and chains.
  kNoEntry,
  kEntryEndsEarly,
  kWrongBoundary,
  kWrongParent,
  kUnchained,
};

inline constexpr size_t kSlipCount = static_cast<size_t>(Slip::kUnchained) + 1;

std::string_view slip_name(Slip slip);

/// A function is written twice. The first time counts the places where each slip could be made, and the
/// second time makes one. So every slip that is chosen has a place, and none changes the function's shape.
class Slips {
 public:
  /// Makes no slip.
  Slips() = default;

  /// One that makes a slip at one of the places that this one has counted. The arguments are any numbers.
  Slips choose(unsigned kind, unsigned place, unsigned variant) const;

  /// Offers a place, and returns whether the slip is to be made there.
  bool here(Slip slip);
  /// Which of `count` ways to make it.
  unsigned variant(size_t count) const { return variant_ % static_cast<unsigned>(count); }
  Slip chosen() const { return chosen_; }

 private:
  std::array<unsigned, kSlipCount> places_{};
  Slip chosen_ = Slip::kNone;
  unsigned place_ = 0;
  unsigned variant_ = 0;
};

}  // namespace unspool::paths
