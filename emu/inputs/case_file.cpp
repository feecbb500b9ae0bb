#include "emu/inputs/case_file.h"

#include <fmt/format.h>

#include <map>

namespace unspool {
namespace {

bool names(const Expectation& expectation, Rule rule) {
  return std::ranges::count(expectation.causes, rule, &Expectation::Cause::rule) > 0;
}

}  // namespace

Expectation Expectation::of(const ModuleReport& report) {
  const Summary summary = report.summary();
  Expectation result;
  if (summary.wrong != 0) {
    result.verdict = Verdict::kWrong;
  } else if (summary.inconclusive != 0) {
    result.verdict = Verdict::kInconclusive;
  }
  std::map<Rule, Rva> first;
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      Rva& lowest = first.try_emplace(finding.rule, kNoRva).first->second;
      lowest = std::min(lowest, finding.rvas.front());
    }
  }
  for (const auto& [rule, rva] : first) {
    result.causes.push_back({rule, rva});
  }
  return result;
}

bool Expectation::is_met_by(const Expectation& actual) const {
  // A case that knows a bad handler only by its warning was written before that was an error too.
  if (names(*this, Rule::kHandlerOutOfRange) && !names(*this, Rule::kHandlerNotExecutable) &&
      names(actual, Rule::kHandlerNotExecutable)) {
    Expectation earlier = actual;
    std::erase_if(earlier.causes,
                  [](const Cause& cause) { return cause.rule == Rule::kHandlerNotExecutable; });
    const auto is_error = [](const Cause& cause) { return info(cause.rule).level == Level::kError; };
    if (std::ranges::none_of(earlier.causes, is_error)) {
      earlier.verdict = verdict;
    }
    return is_met_by(earlier);
  }
  const auto is_found = [&](const Cause& cause) {
    const auto found = std::ranges::find(actual.causes, cause.rule, &Cause::rule);
    return found != actual.causes.end() && (!cause.first || cause.first == found->first);
  };
  // A case that names no rule leaves them open. Later releases may add warnings, and cases must outlive them.
  const auto is_allowed = [&](const Cause& cause) {
    return causes.empty() || info(cause.rule).level == Level::kWarning || names(*this, cause.rule);
  };
  return verdict == actual.verdict && std::ranges::all_of(causes, is_found) &&
         std::ranges::all_of(actual.causes, is_allowed);
}

std::string Expectation::text() const {
  std::string words(verdict_name(verdict));
  for (const Cause& cause : causes) {
    words += fmt::format("{} {}", &cause == causes.data() ? "" : ",", info(cause.rule).name);
    if (cause.first) {
      words += fmt::format(" at {:#x}", *cause.first);
    }
  }
  return words;
}

}  // namespace unspool
