// Names the cause of a traced program that prints something else than it should.
#include <fmt/format.h>

#include "fuzz/compilers/causes.h"
#include "fuzz/compilers/traced/diagnosis.h"

namespace unspool {
namespace {

/// It goes by what the first wrong line means, and by what is left of the program.
std::string_view known_wrong_run(const traced::Diagnosis& diagnosis, const Build& build) {
  using traced::Diagnosis;
  using traced::Kind;
  using traced::Statement;
  const traced::Program& tree = *build.tree;
  if (build.compiler->targets_msvc && tree.is_cxx) {
    if (uses(tree, Kind::kLongjmp) && uses(tree, Kind::kThrow)) {
      return "clang-longjmp-and-throw";
    }
    return diagnosis.slip == Diagnosis::kWrongValue &&
                   nests(tree, Kind::kTry, &Statement::handler, Kind::kTry)
               ? "clang-stale-value-in-catch"
               : "";
  }
  switch (diagnosis.slip) {
    case Diagnosis::kWrongValueInFilter:
      return realigns_frame(tree) ? "clang-filter-in-realigned-frame" : "";
    case Diagnosis::kNotAbnormal:
      return uses(tree, Kind::kReturn) || uses(tree, Kind::kBreak) ? "clang-abnormal-termination" : "";
    case Diagnosis::kTakesInFault:
    case Diagnosis::kTakesInCall:
      return needs_async_exceptions(tree) ? "" : "clang-try-takes-in-code";
    case Diagnosis::kFinallyTwice:
      return nests(tree, Kind::kFinally, &Statement::body, Kind::kFinally) ||
                     nests(tree, Kind::kFinally, &Statement::body, Kind::kExcept)
                 ? "clang-finally-twice"
                 : "";
    case Diagnosis::kFilterTwice:
      return nests(tree, Kind::kExcept, &Statement::body, Kind::kFinally) ? "clang-filter-twice" : "";
    default:
      return "";
  }
}

}  // namespace

BuildSymptom name_wrong_run(BuildSymptom symptom, const Build& build, std::string_view output,
                            std::span<const BuildSymptom> harmful) {
  const bool may_be_known = build.compiler->is_clang && symptom.kind == BuildSymptom::kWrongOutput;
  const traced::Diagnosis diagnosis = may_be_known ? diagnose(*build.tree, output) : traced::Diagnosis{};
  // A range that ends late explains one slip only, and clang 19 makes many such ranges.
  const auto finding = std::ranges::find_if(harmful, [&](const BuildSymptom& one) {
    return !one.known_as.empty() && (one.known_as != "clang-scope-one-byte-late" ||
                                     diagnosis.slip == traced::Diagnosis::kTakesInFault);
  });
  if (finding != harmful.end()) {
    symptom.cause = finding->cause;
    symptom.known_as = finding->known_as;
    return symptom;
  }
  symptom.known_as = may_be_known ? known_wrong_run(diagnosis, build) : "";
  symptom.cause += symptom.known_as.empty()
                       ? fmt::format(".{}{}", needs_async_exceptions(*build.tree) ? "async-" : "",
                                     name_constructs(*build.tree))
                       : "." + symptom.known_as.substr(symptom.known_as.find('-') + 1);
  return symptom;
}

}  // namespace unspool
