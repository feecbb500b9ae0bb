// What a build shows, and the name by which a campaign merges it with others.
#pragma once

#include "emu/check/report.h"
#include "fuzz/compilers/compilers.h"

namespace unspool {

struct BuildSymptom {
  enum Kind : uint8_t { kFinding, kCrash, kRefusal, kWrongOutput, kBadWalk };

  Kind kind = kFinding;
  /// Fit for a file name. Symptoms with one compiler and one cause are one bug.
  std::string cause;
  /// Its name among the bugs that the manual lists. Empty for a new one.
  std::string known_as;
  /// One line.
  std::string message;
  /// Text in the output of the compiler, or of `unspool check`, that tells it from others.
  std::string mark;
  /// For a finding: its place in the module's report.
  size_t function = 0;
  size_t finding = 0;

  bool needs_a_run() const { return kind >= kWrongOutput; }
};

/// A symptom for each finding that is the compiler's fault.
std::vector<BuildSymptom> symptoms_in(const Module& module, const ModuleReport& report, const Build& build);

/// Whether the function, or the one that it is a nameless part of, has another convention on purpose.
bool has_private_abi(const Module& module, const FunctionReport& function);

/// Words with dashes between them.
std::string to_slug(std::string_view text);

/// The name of a crash or a refusal. Empty for a new one.
std::string known_failure(std::string_view cause, const Build& build);

/// Gives a wrong run of a reduced program its cause, and its name if it is known. `harmful` are the findings
/// in that program that can change what it does.
BuildSymptom name_wrong_run(BuildSymptom symptom, const Build& build, std::string_view output,
                            std::span<const BuildSymptom> harmful);

}  // namespace unspool
