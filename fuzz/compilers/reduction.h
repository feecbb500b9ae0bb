// Shrinks the program and the command that show a bug.
#pragma once

#include "fuzz/compilers/examiner.h"

namespace unspool {

/// A build, and what it shows.
struct Evidence {
  Build build;
  Examination examination;
  BuildSymptom symptom;
  /// The same command does not always end in this way.
  bool is_unsteady = false;

  /// If the symptom is a finding.
  const FunctionReport& function() const { return examination.report.functions[symptom.function]; }
  const Finding& finding() const { return examination.finding_of(symptom); }
};

/// Gives the smallest evidence of the same cause that is reached by the time limit. A traced program that
/// goes wrong when it runs is reduced as a tree, so that it stays valid and its right output known.
Evidence reduce(Evidence evidence, BuildExaminer& examiner, std::chrono::seconds time_limit);

/// Only the flags.
Evidence reduce_flags(Evidence evidence, BuildExaminer& examiner, std::chrono::seconds time_limit);

/// Shrinks a folder's reduced.c or reduced.cpp further, once, and returns its line count. Compilers share
/// bugs, so what C-Vise has made in a folder beside this one is tried first. Otherwise C-Vise runs, and what
/// it has reached by the time limit is kept.
Result<size_t> reduce_with_cvise(const std::filesystem::path& folder, unsigned jobs,
                                 std::chrono::seconds time_limit);

}  // namespace unspool
