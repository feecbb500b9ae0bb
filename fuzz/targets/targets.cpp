#include "fuzz/targets/targets.h"

namespace unspool {

std::span<const FuzzTarget* const> all_targets() {
  static constexpr std::array kTargets = {&kGeneratedTarget, &kMutatedTarget, &kRawTarget, &kFilesTarget,
                                          &kDispatchTarget};
  return kTargets;
}

const FuzzTarget* find_target(std::string_view name) {
  const auto found = std::ranges::find(all_targets(), name, &FuzzTarget::name);
  return found != all_targets().end() ? *found : nullptr;
}

Result<void> require_correct(const ModuleReport& report, bool only_unwinder) {
  const auto fails = [&](const FunctionReport& function) {
    return only_unwinder ? std::ranges::any_of(function.findings, blames_unwinder, &Finding::rule)
                         : function.verdict != Verdict::kCorrect;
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
