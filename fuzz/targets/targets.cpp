#include "fuzz/targets/targets.h"

#include <fmt/format.h>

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
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (only_unwinder ? blames_unwinder(finding.rule) : finding.level() == Level::kError) {
        return fail(fmt::format("{} at {:#x}: {}{}{} [{}]", function.name, finding.location(),
                                finding.message, finding.notes.empty() ? "" : ": ",
                                finding.notes.empty() ? "" : finding.notes.front().text,
                                info(finding.rule).name));
      }
    }
    if (!only_unwinder && !function.doubts.empty()) {
      return fail(fmt::format("{} at {:#x} is inconclusive: {}", function.name, function.rva,
                              function.doubts.front()));
    }
  }
  return report.internal_errors == 0 ? Result<void>() : fail("unspool failed on a function");
}

}  // namespace unspool
