// Holds the checker's verdict on a generated function against what running it shows.
#pragma once

#include "emu/check/checker.h"
#include "fuzz/paths/truth.h"

namespace unspool::paths {

struct Judgement {
  Subject subject;
  Truth truth;
  /// On f alone, which a broken chain or range can split into several functions.
  ModuleReport report;
  /// The worst of those.
  Verdict verdict = Verdict::kCorrect;

  bool is_miss() const { return truth.fault && verdict == Verdict::kCorrect; }
  bool is_false_alarm() const { return !truth.fault && verdict == Verdict::kWrong; }
};

/// Generates a function, runs it and checks it. Fails if unspool itself fails at one of these.
Result<Judgement> judge(Bytes recipe, Checker& checker, SteppingCpu& cpu);

/// One line, with the slip, what execution shows and what the checker says.
std::string summarize(const Judgement& judgement);

}  // namespace unspool::paths
