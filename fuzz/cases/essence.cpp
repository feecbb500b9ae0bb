#include "fuzz/cases/essence.h"

#include <fmt/format.h>

#include "emu/check/blame/judgement.h"
#include "emu/check/comparison.h"
#include "emu/check/listing.h"

namespace unspool {
namespace {

/// Sizes, offsets and addresses change as code goes.
std::string without_numbers(std::string_view text) {
  std::string words;
  for (size_t at = 0; (at = text.find("0x")) != std::string_view::npos;) {
    words += text.substr(0, at);
    text.remove_prefix(std::min(text.find_first_not_of("0123456789abcdef", at + 2), text.size()));
  }
  return words += text;
}

bool changes_frame(const Instruction& instruction) {
  const auto writes = [&](Gpr reg) { return instruction.writes(reg); };
  return instruction.form != nullptr && !instruction.flows(Flow::kCall) &&
         (writes(kRsp) || instruction.form->memory.writes || std::ranges::any_of(kNonvolatileGprs, writes));
}

bool is_wanted(const Finding& finding, const MinimizeOptions& options) {
  return options.rule.value_or(finding.rule) == finding.rule &&
         (!options.at || std::ranges::count(finding.rvas, *options.at) != 0);
}

const Finding* choose_finding(const ModuleReport& report, const MinimizeOptions& options) {
  const auto rank = [](const Finding& finding) {
    return std::pair(!blames_unwinder(finding.rule), finding.level());
  };
  const Finding* best = nullptr;
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      best =
          is_wanted(finding, options) && (best == nullptr || rank(finding) < rank(*best)) ? &finding : best;
    }
  }
  return best;
}

std::vector<Miss> misses_of(const ModuleReport& report, Rule rule, std::optional<Rva> at) {
  std::vector<Miss> misses;
  for (const FunctionReport& function : report.functions) {
    std::ranges::copy_if(
        whole_transcript(function).misses, std::back_inserter(misses),
        [&](const Miss& miss) { return miss.rule == rule && at.value_or(miss.rva) == miss.rva; });
  }
  return misses;
}

RegisterSet register_of(const Miss& miss) {
  return is_about_registers(miss.aspect) ? leading_register(miss.registers) : 0;
}

UnwinderCause cause_in(const Module& module, const ModuleReport& report, const Miss& miss) {
  CauseFinder finder;
  for (const FunctionReport& function : report.functions) {
    finder.add(module, whole_transcript(function));
  }
  const std::vector<UnwinderCause> causes = finder.find();
  return causes.at(cause_of(causes, failing_of(module, miss)));
}

}  // namespace

std::optional<Essence> Essence::choose(const Module& module, const ModuleReport& report,
                                       const MinimizeOptions& options) {
  const Finding* finding = choose_finding(report, options);
  if (finding == nullptr) {
    return std::nullopt;
  }
  Essence essence;
  essence.rule_ = finding->rule;
  essence.impact_ = finding->impact;
  if (!blames_unwinder(finding->rule)) {
    essence.wording_ = without_numbers(finding->message);
    essence.place_ = finding->notes.empty() ? std::nullopt : std::optional(finding->location());
    const bool is_about_frame = finding->rule < Rule::kUnwinderMismatch && !finding->lead.empty();
    if (is_about_frame && changes_frame(Decoder().decode(module, finding->lead.back()))) {
      essence.culprit_ = finding->lead.back();
    }
    return essence;
  }
  // The gravest of the unwinder's failures, for the register that a report names first, and of those the
  // simplest. The last one needs the least code behind it.
  const std::vector<Miss> misses = misses_of(report, finding->rule, options.at);
  const auto miss = std::ranges::min_element(misses, {}, [&](const Miss& one) {
    return std::tuple(-static_cast<int>(one.impact), one.aspect, is_malformed_at(module, one.rva),
                      register_of(one), features_at(module, one.rva, one.region).count(), ~one.rva);
  });
  if (miss == misses.end()) {
    return std::nullopt;
  }
  essence.impact_ = miss->impact;
  essence.place_ = miss->rva;
  essence.aspect_ = miss->aspect;
  essence.register_ = register_of(*miss);
  essence.region_ = miss->region;
  essence.cause_ = cause_in(module, report, *miss);
  essence.allowed_ = failing_of(module, *miss).features;
  essence.needed_ = options.features;
  return essence;
}

std::optional<Essence> Essence::after(const Removal& removal) const {
  Essence moved = *this;
  for (std::optional<Rva>* instruction : {&moved.place_, &moved.culprit_}) {
    if (*instruction && removal.removes(**instruction)) {
      return std::nullopt;
    }
    *instruction = *instruction ? std::optional(removal.moved(**instruction)) : std::nullopt;
  }
  return moved;
}

bool Essence::is_same(const Finding& finding) const {
  return finding.rule == rule_ && finding.impact == impact_ && (!place_ || finding.location() == place_) &&
         (!culprit_ || (!finding.lead.empty() && finding.lead.back() == culprit_)) &&
         without_numbers(finding.message) == wording_;
}

bool Essence::is_same(const Module& module, const Miss& miss) const {
  const Circumstances features = failing_of(module, miss).features;
  return miss.impact == impact_ && miss.aspect == aspect_ && register_of(miss) == register_ &&
         miss.region == region_ && (features & ~allowed_).none() && (features & needed_).any();
}

std::optional<std::string> Essence::find_in(const Module& module, const ModuleReport& report) const {
  if (blames_unwinder(rule_)) {
    for (const Miss& miss : misses_of(report, rule_, place_)) {
      if (is_same(module, miss)) {
        return fmt::format("At {:#x} (`{}`), {}.", miss.rva, listed_text(module.bytes_at(miss.rva), miss.rva),
                           miss.difference);
      }
    }
    return std::nullopt;
  }
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (is_same(finding)) {
        return fmt::format("At {:#x}, {}.", finding.location(), finding.message);
      }
    }
  }
  return std::nullopt;
}

}  // namespace unspool
