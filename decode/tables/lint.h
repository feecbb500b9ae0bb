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
  };

  Kind kind;
  std::string message;

  bool is_fatal() const { return kind <= kBadChain; }
};

/// Checks row `index` of the module's table, its record and its relation to the row before it.
/// Version 3 records yield nothing. Departures that compilers make and Windows accepts yield nothing.
std::vector<Lint> lint_entry(const Module& module, size_t index);

}  // namespace unspool
