// What the first wrong line of a traced program's output means.
#pragma once

#include <string_view>

#include "fuzz/compilers/traced/tree.h"

namespace unspool::traced {

struct Diagnosis {
  enum Slip : uint8_t {
    kWrongValue,
    kWrongValueInFilter,
    /// `_abnormal_termination()` is 0, and should not be.
    kNotAbnormal,
    /// A __try acts on an exception from outside its body.
    kTakesInFault,
    kTakesInCall,
    kFinallyTwice,
    kFilterTwice,
    kWrongWay,
  };

  Slip slip = kWrongWay;
  /// For a tracker: a sentence without its full stop.
  std::string title;
  /// Sentences on what the program does, and why that is wrong.
  std::string account;
};

/// `output` differs from what `predict` gives.
Diagnosis diagnose(const Program& program, std::string_view output);

/// Whether a local needs more alignment than the stack has.
bool realigns_frame(const Program& program);
/// Whether a statement of one kind has one of another in its body, or in its handler.
bool nests(const Program& program, Kind outer, Block Statement::* part, Kind inner);

}  // namespace unspool::traced
