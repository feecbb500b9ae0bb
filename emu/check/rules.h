#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "decode/tables/lint.h"

namespace unspool {

/// The causes that findings are filed under. Their names are stable; their numbers are not.
enum class Rule : uint8_t {
  kMissingTableEntry,
  kCodeOutsideEntry,
  kCallAtEndOfFunction,
  kPrologMismatch,
  kFrameRegisterMismatch,
  kFrameRegisterClobbered,
  kStackMovesInBody,
  kFramelessCodeInBody,
  kFrameMismatch,
  kInstructionInEpilog,
  kTailJumpWithoutRex,
  kUnrecognizedEpilog,
  kEpilogNotListed,
  kEpilogMismatch,
  kJumpReadAsTailCall,
  kUnsavedRegister,
  kRegisterNotPreserved,
  kWrongSaveSlot,
  kSaveBelowRsp,
  kSaveInHomeArea,
  kSaveOverwritten,
  kFrameLeftToHandler,
  kContextSwitch,
  kCallBeforeEpilog,
  // Against the unwinder under test.
  kUnwinderMismatch,
  kUnwinderFault,
  kUnwinderHang,
  kUnwinderWildRead,
  kUnwinderLacksVersion3,
  // The lints, in the order of Lint::Kind.
  kEntryOutOfRange,
  kBadUnwindInfo,
  kBadChain,
  kTableUnsorted,
  kEntriesOverlap,
  kMisalignedTable,
  kBadFlags,
  kHandlerOutOfRange,
  kCodesOutOfOrder,
  kCodePastProlog,
  kNotShortestEncoding,
  kMisalignedOffset,
  kBadOperand,
  kBadFrameRegister,
  kChainInconsistent,
  kBadEpilogCodes,
  kDuplicateEntries,
  kPdataSize,
  kPdataPadding,
  kPdataFlags,
  kPdataNotAssociative,
  kWrongRelocation,
  kEpilogPairOrder,
  kOpenPoint,
  // Handlers and their data.
  kHandlerNotExecutable,
  kHandlerDataMalformed,
  kHandlerRangeOrder,
  kHandlerRangeOutside,
  kHandlerRangeSplitsInstruction,
  kHandlerRangeEndsAtCall,
  kHandlerRowDisabled,
  kHandlerBadState,
  kHandlerBadTarget,
  kHandlerBadFrameOffset,
  kHandlerSkipped,
  kEstablisherFrameVaries,
  // The use of the stack.
  kMisalignedCall,
  kDataInHomeArea,
  kDataBelowRsp,
  kMissingStackProbe,
};

/// An error makes its function wrong. A warning is a broken rule with no wrong register seen.
enum class Level : uint8_t { kError, kWarning };

struct RuleInfo {
  Rule rule;
  std::string_view name;
  Level level;
  std::string_view summary;
  std::string_view fix;
};

constexpr bool blames_unwinder(Rule rule) {
  return rule >= Rule::kUnwinderMismatch && rule <= Rule::kUnwinderWildRead;
}

/// Whether only an object can break it.
constexpr bool concerns_linking(Rule rule) {
  return rule >= Rule::kPdataSize && rule <= Rule::kWrongRelocation;
}

std::span<const RuleInfo> all_rules();
const RuleInfo& info(Rule rule);
std::optional<Rule> rule_from_name(std::string_view name);
Rule rule_for(Lint::Kind kind);
std::string_view level_name(Level level);

}  // namespace unspool
