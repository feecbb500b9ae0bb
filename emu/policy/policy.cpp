#include "emu/policy/policy.h"

#include "emu/policy/fingerprint.h"
#include "emu/policy/known_faults.h"

namespace unspool {
namespace {

void waive_known_faults(const Module& module, ModuleReport& report) {
  const KnownFaults known(module);
  for (FunctionReport& function : report.functions) {
    for (Finding& finding : function.findings) {
      finding.waiver = known.find(function, finding) != nullptr ? Waiver::kKnownFault : finding.waiver;
    }
  }
}

}  // namespace

Docket open_docket(std::string_view file, const Module& module, ModuleReport& report) {
  Docket docket{file, module, report};
  for (FunctionReport& function : report.functions) {
    if (function.findings.empty() && function.verdict == Verdict::kCorrect) {
      continue;
    }
    const std::string identity = identity_of(module, function);
    for (Finding& finding : function.findings) {
      const std::string_view rule = info(finding.rule).name;
      finding.fingerprint = fingerprint(identity, rule);
      docket.objections.push_back(
          {&function, rule, finding.message, finding.fingerprint, &finding.waiver, finding.impact});
    }
    if (function.verdict == Verdict::kInconclusive) {
      docket.objections.push_back({&function, kInconclusiveRule, "", fingerprint(identity, kInconclusiveRule),
                                   &function.doubt_waiver});
    }
  }
  return docket;
}

bool Policy::apply(std::string_view file, const Module& module, ModuleReport& report) {
  if (waives_known_faults) {
    waive_known_faults(module, report);
  }
  const Docket docket = open_docket(file, module, report);
  suppressions.waive(docket);
  baseline.waive(docket);
  if (earlier_build) {
    earlier_build->waive(docket);
  }
  if (new_baseline) {
    new_baseline->record(docket);
    return false;
  }
  return std::ranges::any_of(report.functions, [&](const FunctionReport& function) {
    const auto fails = [this](const Finding& finding) {
      return finding.waiver == Waiver::kNone && (finding.level() == Level::kError || fails_on_warnings);
    };
    // It stands for all the code of a file in which no function was found, and that is never a pass.
    const bool has_checked_nothing = report.instructions == 0 && !function.has_table;
    return std::ranges::any_of(function.findings, fails) ||
           (function.verdict == Verdict::kInconclusive && function.doubt_waiver == Waiver::kNone &&
            (fails_on_inconclusive || has_checked_nothing));
  });
}

std::vector<WaiverLine> Policy::unused_waivers() const {
  std::vector<WaiverLine> lines = suppressions.unused();
  for (const Baseline::Entry& entry : baseline.entries()) {
    if (!entry.is_used) {
      lines.push_back(entry.line);
    }
  }
  return lines;
}

}  // namespace unspool
