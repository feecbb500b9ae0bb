// Builds one program, checks the object and, if the program is traced, runs it.
#pragma once

#include "emu/check/checker.h"
#include "fuzz/compilers/causes.h"
#include "fuzz/compilers/journal.h"
#include "fuzz/compilers/traced/platform.h"

namespace unspool {

struct Examination {
  /// Its counts, and no names.
  Tally tally;
  std::vector<BuildSymptom> symptoms;
  std::optional<Case> object;
  ModuleReport report;
  /// What a compiler said that has failed.
  std::string compiler_output;
  /// Why there is no object, if that is no bug.
  std::string failure;
  /// Why a traced program was not run to its end. That is never the compiler's fault.
  std::string not_run;
  std::string expected_output;
  std::string output;

  const BuildSymptom* find(std::string_view cause) const;
  const Finding& finding_of(const BuildSymptom& symptom) const {
    return report.functions[symptom.function].findings[symptom.finding];
  }
};

/// Not for use by two threads at once.
class BuildExaminer {
 public:
  BuildExaminer(traced::Platform& platform, std::chrono::seconds compile_limit)
      : platform_(platform), compile_limit_(compile_limit) {}

  Examination examine(const Build& build);
  /// The last traced program that was linked.
  std::filesystem::path program_path() const { return scratch_.path() / "program.exe"; }
  Checker& checker() { return checker_; }

 private:
  void judge_failure(const Build& build, const CompilerRun& run, Examination& result) const;
  void check_object(const Build& build, Examination& result);
  Result<void> run_traced(const Build& build, Examination& result);

  traced::Platform& platform_;
  std::chrono::seconds compile_limit_;
  Checker checker_;
  TemporaryFolder scratch_;
};

/// How many lines the two texts have in common at their start.
size_t common_lines(std::string_view one, std::string_view other);

}  // namespace unspool
