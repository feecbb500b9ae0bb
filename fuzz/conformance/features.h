// The features of the format that unwinding at one instruction depends on.
#pragma once

#include <bitset>

#include "decode/unwind/unwinder.h"

namespace unspool {

/// From the general to the particular.
enum class Feature : uint8_t {
  kLeaf,
  kProlog,
  kBody,
  kPush,
  kSmallAllocation,
  kLargeAllocation,
  kHugeAllocation,
  kFrameRegister,
  kFrameOffset,
  kCodeAfterFrameRegister,
  kSave,
  kFarSave,
  kXmmSave,
  kFarXmmSave,
  kHomeSave,
  kMachineFrame,
  kErrorCode,
  kHandler,
  kChain,
  kLongChain,
  kChainAfterOddCodes,
  kIndirectEntry,
  kVersion2,
  kVersion2Epilog,
  kEpilog,
  kEpilogAdd,
  kEpilogLea,
  kEpilogInFragment,
  kEpilogPastEntry,
  kEpilogInProlog,
  kRet,
  kRetImmediate,
  kRepRet,
  kBndPrefix,
  kDirectTailCall,
  kSelfTailCall,
  kSlotTailCall,
  kRexTailCall,
  kLocalJump,
  kJumpToFragment,
  kUnmarkedIndirectJump,
  kVersion3,
  kVersion3Epilog,
  kLargeProlog,
  kLargeEpilog,
  kInheritedEpilog,
  kEpilogFromStart,
  kSaveInEpilog,
  kConsecutivePair,
  kPair,
  kApxRegister,
  /// It stands alone if the tables cannot be parsed.
  kMalformedTables,
};

inline constexpr size_t kFeatureCount = static_cast<size_t>(Feature::kMalformedTables) + 1;
using Features = std::bitset<kFeatureCount>;

/// Fit for a file name.
std::string_view feature_name(size_t feature);

/// `region` is the rule that Windows applies at `rva`.
Features features_at(const Module& module, Rva rva, Region region);

}  // namespace unspool
