#include "emu/check/calls/call_check.h"

#include <fmt/format.h>

#include "emu/check/calls/guard_page.h"
#include "emu/check/calls/live_data.h"
#include "emu/machine/apx/recipe.h"

namespace unspool {
namespace {

std::string describe_misalignment(const Instruction& call, const CallSite& site,
                                  const CalleeNeeds::Reason& reason) {
  const std::string start = fmt::format("RSP {} {} bytes above a multiple of 16 at this call",
                                        site.alignment_varies ? "can be" : "is", site.misalignment);
  if (reason.faults) {
    return fmt::format("{}, so the aligned access at {:#x} faults", start, reason.rva);
  }
  if (reason.rva != call.rva) {
    return fmt::format("{}, and still is where the callee goes on to other code at {:#x}", start, reason.rva);
  }
  return start + ", and the callee may rely on its alignment";
}

/// By the address of a call, how far RSP is above a multiple of 16 on some of its paths.
using Misalignments = std::map<Rva, unsigned>;

/// A trampoline pads for an odd count, or rounds the count, before its loop of pushes. A path does not know
/// how many rounds those bits allow.
bool may_pad_for_loop(const std::vector<Site>& sites) {
  const auto masks = [](const Site& site) {
    const Instruction& one = site.instruction;
    return (one.is(ZYDIS_MNEMONIC_TEST) || one.is(ZYDIS_MNEMONIC_AND) || one.is(ZYDIS_MNEMONIC_OR) ||
            one.is(ZYDIS_MNEMONIC_BT)) &&
           one.form->second.kind == Operand::kImmediate;
  };
  const auto goes_back = [&](const Site& site) {
    return site.target != kNoIndex && sites[site.target].instruction.rva <= site.instruction.rva;
  };
  return std::ranges::any_of(sites, masks) && std::ranges::any_of(sites, goes_back);
}

/// Where paths differ, one branch may rule out another. So only a path that no merge has blurred counts.
void add_misaligned_paths(const StackLog& log, const Function& function, CalleeNeeds& needs,
                          Misalignments& found) {
  if (std::ranges::none_of(log.calls(), &CallSite::alignment_varies) ||
      may_pad_for_loop(log.graph().sites())) {
    return;
  }
  needs.explore_exactly(function, [&](const Path& path, const Instruction& instruction) {
    const unsigned misalignment = misalignment_of(path.state.rsp()).value_or(0);
    if (instruction.flows(Flow::kCall) && !path.at_return_address && path.is_exact && misalignment != 0) {
      found.try_emplace(instruction.rva, misalignment);
    }
  });
}

/// The call that straight code comes to from a size in `reg`, if it lowers RSP by that size on the way and
/// does not realign it.
std::optional<SiteId> call_after_allocation(const std::vector<Site>& sites, SiteId id, unsigned reg) {
  constexpr int kWindow = 32;
  bool has_allocated = false;
  for (int count = 0; count < kWindow && id != kNoIndex && sites[id].instruction.flows(Flow::kNext);
       ++count) {
    const Instruction& instruction = sites[id].instruction;
    const Form& form = *instruction.form;
    const bool lowers_rsp = instruction.is(ZYDIS_MNEMONIC_SUB) && form.first.is_gpr(kRsp);
    const bool is_fixed_step =
        form.effect == Effect::kPush || (lowers_rsp && form.second.kind == Operand::kImmediate);
    if (lowers_rsp && form.second.is_gpr(reg) && !has_allocated) {
      has_allocated = true;
    } else if (has_allocated ? instruction.writes(kRsp) && !is_fixed_step
                             : instruction.writes(static_cast<Gpr>(reg))) {
      return std::nullopt;
    }
    id = sites[id].next;
  }
  return has_allocated && id != kNoIndex ? std::optional(id) : std::nullopt;
}

/// Whoever rounds a size to 8 expects odd multiples of 8 as well as even ones.
void add_sizes_rounded_to_8(const StackLog& log, Misalignments& found) {
  constexpr int64_t kLowBits = 0x1f;
  constexpr int64_t kRoundsTo8 = 0x18;
  const std::vector<Site>& sites = log.graph().sites();
  for (const Site& site : log.has_open_area() ? std::span(sites) : std::span<const Site>()) {
    const Instruction& mask = site.instruction;
    if (!mask.is(ZYDIS_MNEMONIC_AND) || mask.form->first.kind != Operand::kGpr ||
        (mask.immediate & kLowBits) != kRoundsTo8) {
      continue;
    }
    const std::optional<SiteId> call = call_after_allocation(sites, site.next, mask.form->first.reg);
    if (call && log.use(*call).rsp.area != 0) {
      found.try_emplace(sites[*call].instruction.rva, 8);
    }
  }
}

/// PUSH2 and POP2 fault by themselves. Only an RSP that is the same on every path counts.
void add_misaligned_pairs(const StackLog& log, Finding& finding) {
  for (const StackUse& use : log.uses()) {
    const Instruction& instruction = log.graph().sites()[use.site].instruction;
    const apx::Recipe* recipe = instruction.form->recipe;
    const int64_t misalignment = use.rsp.offset & 15;
    if (recipe == nullptr || !recipe->needs_aligned_stack || use.rsp.area != 0 || use.rsp_varies ||
        misalignment == 0) {
      continue;
    }
    if (finding.rvas.empty() || instruction.rva < std::ranges::min(finding.rvas)) {
      finding.message =
          fmt::format("RSP is {} bytes above a multiple of 16 at this {}, which therefore faults",
                      misalignment, instruction.form->effect == Effect::kPush ? "push2" : "pop2");
      finding.advice = "push one register alone before the first pair, and pop it after the last";
    }
    finding.rvas.push_back(instruction.rva);
  }
}

std::optional<Finding> find_misalignments(const StackLog& log, const Function& function, CalleeNeeds& needs) {
  Misalignments on_some_paths;
  add_misaligned_paths(log, function, needs, on_some_paths);
  add_sizes_rounded_to_8(log, on_some_paths);
  Finding finding{.rule = Rule::kMisalignedCall, .impact = Impact::kExecution};
  Rva first = kNoRva;
  for (CallSite call : log.calls()) {
    const Site& site = log.graph().sites()[call.site];
    if (const auto some = on_some_paths.find(site.instruction.rva);
        some != on_some_paths.end() && call.misalignment == 0) {
      call.misalignment = some->second;
      call.alignment_varies = true;
    }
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
  add_misaligned_pairs(log, finding);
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
    add(find_misalignments(log, function, needs));
  }
  if (keeps_convention && !has(Rule::kSaveInHomeArea)) {
    add(find_data_in_home_area(log, function, needs));
  }
  if (!has(Rule::kSaveBelowRsp)) {
    add(find_data_below_rsp(log));
  }
  add(find_missing_probe(log, function, needs));
  return findings;
}

}  // namespace unspool
