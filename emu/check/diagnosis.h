#pragma once

#include "emu/check/report.h"
#include "emu/explore/path.h"
#include "emu/state/snapshot.h"

namespace unspool {

/// The first instruction of a path at which the unwinder's answer is wrong.
struct Symptom {
  const Function& function;
  const ApxContext& truth;
  const Path& path;
  const Snapshot& state;
  const Frame& frame;
  RegisterSet wrong;
  /// The code has loaded RSP from somewhere unknown.
  bool is_on_other_stack;
};

struct Diagnosis {
  Rule rule;
  std::string message;
  std::string advice;
};

/// Whether it is a direct jump to a cold part or into the middle of an entry, and so no real tail call.
bool stays_in_function(const FunctionIndex& index, const Instruction& jump);

/// Whether a path that has been wrong without a break, by the rule `earlier`, is now wrong for another
/// reason.
bool has_another_cause(const FunctionIndex& index, const Parts& code, Rule earlier, bool had_wrong_rsp,
                       const Symptom& symptom);

/// The wrong registers that may each have a cause of their own, while the rule `earlier` is still broken.
RegisterSet separate_faults(Rule earlier, const Symptom& symptom);

/// Names the cause, from the instruction that ran last and the ones that come next.
Diagnosis diagnose(const FunctionIndex& index, const Parts& code, const Symptom& symptom);

}  // namespace unspool
