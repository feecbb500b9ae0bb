#pragma once

#include "emu/check/report.h"
#include "emu/explore/path.h"
#include "emu/state/snapshot.h"

namespace unspool {

/// The first instruction of a path at which the unwinder's answer is wrong.
struct Symptom {
  const Function& function;
  const Context& truth;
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

/// Names the cause, from the instruction that ran last and the ones that come next.
Diagnosis diagnose(const FunctionIndex& index, const Parts& code, const Symptom& symptom);

}  // namespace unspool
