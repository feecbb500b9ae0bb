#include "fuzz/paths/oracle.h"

#include <fmt/format.h>

namespace unspool::paths {

Result<Judgement> judge(Bytes recipe, Checker& checker, SteppingCpu& cpu) {
  Result<Subject> subject = generate_subject(recipe);
  if (!subject) {
    return fail(subject.error());
  }
  Result<Truth> truth = find_truth(*subject, cpu);
  if (!truth) {
    return fail(fmt::format("slip {}: {}", slip_name(subject->slip), truth.error().message));
  }
  ModuleReport report = checker.check(subject->module, {.convention = Convention::kWindows});
  // A fragment that has lost its chain may be checked as a function that something calls. If no path of f
  // goes wrong in it, then none enters it, and running f says nothing about that verdict.
  const bool has_stray_entry = subject->slip == Slip::kUnchained && !truth->fault;
  std::erase_if(report.functions, [&](const FunctionReport& function) {
    return has_stray_entry ? function.rva != subject->code.begin : !subject->code.contains(function.rva);
  });
  if (report.internal_errors > 0 || report.functions.empty()) {
    return fail("the checker fails on the generated function, or leaves it out");
  }
  const Summary summary = report.summary();
  Judgement judgement{std::move(*subject), std::move(*truth), std::move(report)};
  if (summary.wrong > 0) {
    judgement.verdict = Verdict::kWrong;
  } else if (summary.inconclusive > 0) {
    judgement.verdict = Verdict::kInconclusive;
  }
  return judgement;
}

std::string summarize(const Judgement& judgement) {
  std::string text = fmt::format("slip {}: ", slip_name(judgement.subject.slip));
  if (const std::optional<Fault>& fault = judgement.truth.fault) {
    text += fmt::format("at {:#x} {}, with {}", fault->rva, fault->what, fault->inputs);
  } else {
    text += fmt::format("no fault on {} paths", judgement.truth.paths);
  }
  text += fmt::format("; the verdict is {}", verdict_name(judgement.verdict));
  if (judgement.verdict != Verdict::kCorrect) {
    const std::string lines = describe(judgement.report);
    text += ": " + lines.substr(0, lines.find('\n'));
  }
  return text;
}

}  // namespace unspool::paths
