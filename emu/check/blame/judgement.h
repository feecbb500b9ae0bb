// Holds one answer of an unwinder under test against the right one.
#pragma once

#include "emu/unwinders/unwinder.h"

namespace unspool {

struct RightAnswer {
  Answer answer;
  // Where versions of Windows differ, each of their answers is right.
  std::optional<uint64_t> other_establisher_frame;
  bool may_omit_handler = false;
  RegisterSet may_omit_pointers = 0;
};

/// The caller's context is ground truth. The handler, the establisher frame and the pointers exist only in
/// the tables, so they are the built-in unwinder's.
RightAnswer right_answer(const Module& module, const Question& question, const ApxContext& truth);

struct Judgement {
  Aspects right = 0;
  /// The first that is wrong, if any.
  std::optional<Aspect> wrong;
  RegisterSet registers = 0;
  std::string difference;
};

/// Compares RIP, RSP, the given registers, and the outputs that the answer has.
Judgement judge_answer(const Question& question, const RightAnswer& right, const Answer& answer,
                       RegisterSet compared);

/// Whether unwinding at `rva` needs any of the set of UNSPOOL_LACKS_*, but for that of top frames.
bool needs_any(uint32_t lacks, const Module& module, Rva rva, Region region);

/// Whether a record for `rva` breaks a rule of the format, so that an unwinder may refuse it.
bool is_malformed_at(const Module& module, Rva rva);

}  // namespace unspool
