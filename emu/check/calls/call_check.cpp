#include "emu/check/calls/call_check.h"

#include <fmt/format.h>

#include "emu/check/calls/guard_page.h"
#include "emu/check/calls/live_data.h"

namespace unspool {
namespace {

std::string describe_misalignment(const Instruction& call, const CallSite& site,
                                  const CalleeNeeds::Reason& reason) {
  const std::string start =
      fmt::format("RSP is {} bytes above a multiple of 16 at this call", site.misalignment);
  if (reason.faults) {
    return fmt::format("{}, so the aligned access at {:#x} faults", start, reason.rva);
  }
  if (reason.rva != call.rva) {
    return fmt::format("{}, and still is where the callee goes on to other code at {:#x}", start, reason.rva);
  }
  return start + ", and the callee may rely on its alignment";
}

std::optional<Finding> find_misaligned_calls(const StackLog& log, CalleeNeeds& needs) {
  Finding finding{.rule = Rule::kMisalignedCall, .impact = Impact::kExecution};
  Rva first = kNoRva;
  for (const CallSite& call : log.calls()) {
    const Site& site = log.graph().sites()[call.site];
    const auto reason = call.misalignment != 0 && site.is_visited
                            ? needs.needs_alignment(site.instruction, call)
                            : std::nullopt;
    if (!reason) {
      continue;
    }
    finding.rvas.push_back(site.instruction.rva);
    if (site.instruction.rva < first) {
      first = site.instruction.rva;
      finding.message = describe_misalignment(site.instruction, call, *reason);
    }
  }
  return finding.rvas.empty() ? std::nullopt : std::optional(finding);
}

}  // namespace

std::vector<Finding> check_stack_use(const StackLog& log, const Function& function, CalleeNeeds& needs,
                                     std::span<const Finding> known) {
  std::vector<Finding> findings;
  const auto add = [&](std::optional<Finding> finding) {
    if (finding) {
      sort_unique(finding->rvas);
      findings.push_back(std::move(*finding));
    }
  };
  const auto has = [&](Rule rule) { return std::ranges::count(known, rule, &Finding::rule) > 0; };
  // Code that calls without an entry, or ends on another stack, is wrong already and seldom entered by a
  // plain call.
  const bool keeps_convention = function.primary && !has(Rule::kContextSwitch);
  if (keeps_convention) {
    add(find_misaligned_calls(log, needs));
  }
  if (keeps_convention && !has(Rule::kSaveInHomeArea)) {
    add(find_data_in_home_area(log, needs));
  }
  if (!has(Rule::kSaveBelowRsp)) {
    add(find_data_below_rsp(log));
  }
  add(find_missing_probe(log, function, needs));
  return findings;
}

}  // namespace unspool
