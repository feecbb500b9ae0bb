// The rules of the format that executing code cannot show.
#pragma once

#include <string>
#include <vector>

#include "decode/tables/chain.h"

namespace unspool {

struct Lint {
  enum Kind : uint8_t {
    // The entry cannot be used at all.
    kEntryOutOfRange,
    kBadUnwindInfo,
    kBadChain,
    // A rule is broken, and Windows may still unwind correctly.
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
    // A linker would refuse or mangle an object's tables. In the order of LinkFault::Kind.
    kPdataSize,
    kPdataPadding,
    kPdataFlags,
    kPdataNotAssociative,
    kWrongRelocation,
    // What version 3 means here is not published.
    kEpilogPairOrder,
    kOpenPoint,
  };

  Kind kind;
  std::string message;
  /// Empty where the usual fix for its kind is as good.
  std::string advice;

  bool is_fatal() const { return kind <= kBadChain; }
};

/// Checks row `index` of the module's table, its record and its relation to the row before it.
/// All-zero rows yield nothing, nor do departures that compilers make and Windows accepts.
std::vector<Lint> lint_entry(const Module& module, size_t index);

/// What a linker would do to the row that is meant to begin at `function`. `lint_entry` includes it; this is
/// for a function that has lost its row that way.
std::vector<Lint> lint_linking(const Module& module, Rva function);

}  // namespace unspool
