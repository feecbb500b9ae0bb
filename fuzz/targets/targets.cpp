#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

/// Broken tables may be right at some instruction by accident. An unwinder only has to survive them.
bool convicts_unwinder(const FunctionReport& function) {
  return function.find(Rule::kUnwinderFault) != nullptr || function.find(Rule::kUnwinderHang) != nullptr ||
         (!function.findings.empty() &&
          std::ranges::all_of(function.findings, blames_unwinder, &Finding::rule));
}

}  // namespace

std::span<const FuzzTarget* const> all_targets() {
  // An input with no target named belongs to the first that it fails, so new ones go last.
  static constexpr std::array kTargets = {&kGeneratedTarget, &kMutatedTarget,  &kRawTarget,
                                          &kFilesTarget,     &kDispatchTarget, &kPathsTarget};
  return kTargets;
}

const FuzzTarget* find_target(std::string_view name) {
  const auto found = std::ranges::find(all_targets(), name, &FuzzTarget::name);
  return found != all_targets().end() ? *found : nullptr;
}

Result<void> require_correct(const ModuleReport& report, bool only_unwinder) {
  const auto fails = [&](const FunctionReport& function) {
    return only_unwinder ? convicts_unwinder(function) : function.verdict != Verdict::kCorrect;
  };
  const auto function = std::ranges::find_if(report.functions, fails);
  if (function == report.functions.end()) {
    return report.internal_errors == 0 ? Result<void>() : fail("unspool failed on a function");
  }
  ModuleReport alone{{*function}};
  std::erase_if(alone.functions.front().findings,
                [&](const Finding& finding) { return only_unwinder && !blames_unwinder(finding.rule); });
  const std::string lines = describe(alone);
  return fail(lines.substr(0, lines.find('\n')));
}

}  // namespace unspool
