#include "emu/check/function_check.h"

#include <fmt/format.h>

#include "emu/check/blame/examiner.h"
#include "emu/check/comparison.h"

namespace unspool {
namespace {

/// Where nothing certain says that a function starts, the code must show it.
bool behaves_as_function(const FunctionIndex& index, const Function& function, const Trial& trial) {
  if (function.evidence == Function::kCertain) {
    return true;
  }
  const Behaviour& behaviour = trial.behaviour;
  const Ledger& ledger = trial.exploration.ledger;
  // An image with no table at all was often built for another system, as EFI programs are.
  const RegisterSet excused =
      index.is_anonymous() ? UINT32_MAX : (index.lacks_table() ? kChangedBySystemV : 0);
  const bool returns_cleanly = !ledger.has(Assumption::kInvalidInstruction) &&
                               !ledger.has(Assumption::kUnknownTargets) &&
                               (behaviour.exits > 0 || (index.is_anonymous() && trial.has_called)) &&
                               !behaviour.is_unbalanced && (behaviour.not_preserved & ~excused) == 0;
  if (function.evidence == Function::kNamed) {
    return reads_as_code(trial) || returns_cleanly;
  }
  return reads_as_code(trial) && returns_cleanly;
}

/// Some causes only show in the function as a whole. They replace the symptoms that they explain.
void name_deliberate_departures(const Function& function, Trial& trial) {
  const bool left_to_handler = function.primary && function.primary->info.has_handler() &&
                               describe_record(function.primary->info).is_empty;
  const bool loads_rsp = std::ranges::count(trial.findings, Rule::kContextSwitch, &Finding::rule) > 0;
  const bool switches_context = loads_rsp && (trial.behaviour.switches_stack || trial.behaviour.exits == 0);
  std::vector<Finding> renamed;
  for (Finding& finding : trial.findings) {
    const bool changes_register =
        finding.rule == Rule::kUnsavedRegister ||
        (finding.rule == Rule::kMissingTableEntry && (finding.registers & kRspBit) == 0);
    const Rule symptom = finding.rule;
    if (finding.level() == Level::kWarning || blames_unwinder(finding.rule)) {
      // Not a symptom.
    } else if (left_to_handler) {
      finding.rule = Rule::kFrameLeftToHandler;
      finding.message = "no codes describe the frame, so only the language handler can undo it";
      finding.impact = Impact::kSampling;
    } else if (switches_context) {
      finding.rule = Rule::kContextSwitch;
      finding.message = "the function moves to another stack for good, and gives up its caller's state";
    } else if (finding.rule == Rule::kContextSwitch) {
      // It comes back to its own stack, as after an alloca.
      finding.rule = trial.parts.empty() ? Rule::kMissingTableEntry : Rule::kStackMovesInBody;
    } else if (changes_register && (finding.registers & trial.behaviour.not_preserved) != 0) {
      finding.rule = Rule::kRegisterNotPreserved;
      finding.message = fmt::format("the function returns with {} changed",
                                    register_name(leading_register(trial.behaviour.not_preserved)));
    }
    if (finding.rule != symptom) {
      finding.advice.clear();
    }
    merge_finding(renamed, std::move(finding));
  }
  trial.findings = std::move(renamed);
}

/// Whether two correct searches of the table may find different rows for this function.
bool has_ambiguous_rows(const FunctionIndex& index, const Function& function, const FunctionReport& report) {
  const std::vector<RuntimeFunction>& table = index.module().table;
  const auto overlaps_next = [&](uint32_t row) {
    return row + 1 < table.size() && table[row + 1].begin < table[row].end &&
           table[row + 1].range() != table[row].range();
  };
  return !index.is_table_sorted() || report.find(Rule::kEntriesOverlap) != nullptr ||
         report.find(Rule::kDuplicateEntries) != nullptr || std::ranges::any_of(function.rows, overlaps_next);
}

/// An unwinder that does not know version 3 would fail at each instruction, which says nothing new.
TrialOptions spare_older_unwinder(const Module& module, const Function& function, TrialOptions options,
                                  FunctionReport& report) {
  const auto is_version_3 = [&](uint32_t row) {
    const UnwindResult<Link> link = first_link(module, module.table[row]);
    return link && link->info.version == 3;
  };
  if (options.unwinder != nullptr && !options.unwinder->abilities().knows_version_3 &&
      std::ranges::any_of(function.rows, is_version_3)) {
    options.unwinder = nullptr;
    report.findings.push_back({.rule = Rule::kUnwinderLacksVersion3,
                               .impact = Impact::kNothingSeen,
                               .message = "the unwinder under test lacks version 3, so it is not asked about "
                                          "this function or others that use it",
                               .rvas = {function.entry}});
  }
  return options;
}

/// Then an unwinder that goes by the codes where Windows goes by the code is wrong through no fault of its
/// own.
bool contradicts_its_tables(const FunctionReport& report) {
  return std::ranges::any_of(report.findings, [](const Finding& finding) {
    return finding.rule < Rule::kUnwinderMismatch && is_fault(finding) &&
           finding.rule != Rule::kJumpReadAsTailCall;
  });
}

/// One for each address: a wrong one if there is any.
std::vector<Observation> distinct(std::vector<Observation> observations) {
  std::ranges::stable_sort(observations, {},
                           [](const Observation& o) { return std::pair(o.rva, o.difference.empty()); });
  const auto repeats = std::ranges::unique(observations, {}, &Observation::rva);
  observations.erase(repeats.begin(), repeats.end());
  return observations;
}

void take_trial(const FunctionIndex& index, const Function& function, Trial trial, FunctionOutcome& outcome) {
  FunctionReport& report = outcome.report;
  name_deliberate_departures(function, trial);
  std::ranges::move(trial.runtime.findings, std::back_inserter(trial.findings));
  report.has_unchecked_handler_data = trial.runtime.has_unchecked_handler_data;
  for (const Function* fragment : trial.fragments) {
    std::ranges::move(lint_function(index.module(), *fragment), std::back_inserter(trial.findings));
  }
  for (Finding& finding : trial.findings) {
    merge_finding(report.findings, std::move(finding));
  }
  if (has_ambiguous_rows(index, function, report) || contradicts_its_tables(report)) {
    std::erase_if(report.findings, [](const Finding& finding) {
      return finding.rule == Rule::kUnwinderMismatch || finding.rule == Rule::kUnwinderWildRead;
    });
  } else {
    report.transcript = std::move(trial.transcript);
  }
  report.doubts = std::move(trial.doubts);
  for (const Ledger::Entry& entry : trial.exploration.ledger.entries()) {
    report.doubts.push_back(describe(entry));
  }
  report.parts = std::move(trial.parts);
  report.observations = distinct(std::move(trial.observations));
  if (!report.observations.empty()) {
    report.tables = std::move(trial.exploration.jump_tables);
  }
  outcome.data = std::move(trial.leftovers.data);
  std::ranges::copy_if(trial.exploration.data, std::back_inserter(outcome.data), [&](Range data) {
    return std::ranges::none_of(report.parts, [&](Range part) { return part.contains(data.begin); });
  });
  report.unreached = std::move(trial.leftovers.code);
  outcome.unexplained = std::move(trial.leftovers.unexplained);
  outcome.fragments = std::move(trial.fragments);
  outcome.continued = std::move(trial.exploration.continued);
  outcome.pointers = std::move(trial.exploration.pointers);
  outcome.behaviour = trial.behaviour;
  outcome.calls = std::move(trial.calls);
}

}  // namespace

std::vector<Finding> lint_function(const Module& module, const Function& function) {
  std::vector<Finding> findings;
  const auto add = [&](std::vector<Lint> lints, Rva rva) {
    for (Lint& lint : lints) {
      Finding finding;
      finding.rule = rule_for(lint.kind);
      finding.impact = lint.is_fatal() ? Impact::kExceptions : Impact::kNothingSeen;
      finding.message = std::move(lint.message);
      finding.advice = std::move(lint.advice);
      finding.rvas = {rva};
      merge_finding(findings, std::move(finding));
    }
  };
  for (const uint32_t row : function.rows) {
    add(lint_entry(module, row), module.table[row].begin);
  }
  if (function.rows.empty()) {
    add(lint_linking(module, function.entry), function.entry);
  }
  return findings;
}

FunctionOutcome check_function(const FunctionIndex& index, Workbench& bench, Callees& callees,
                               const Function& function, const TrialOptions& options, Coverage& coverage) {
  const Module& module = index.module();
  FunctionOutcome outcome;
  FunctionReport& report = outcome.report;
  report.rva = function.entry;
  report.name = module.name_at(function.entry);
  report.name =
      report.name.empty() && function.start != function.entry ? module.name_at(function.start) : report.name;
  report.has_table = !function.rows.empty() || index.owner(function.entry) != nullptr;
  report.convention = options.convention;
  report.findings = lint_function(module, function);
  for (const uint32_t row : function.rows) {
    report.parts.push_back(module.table[row].range());
  }
  const bool is_empty =
      !report.parts.empty() && std::ranges::all_of(report.parts, [](Range part) { return part.size() == 0; });
  // An empty entry is what a compiler leaves of a function that cannot run, unless code of its own follows.
  if (is_empty &&
      (index.owner(function.entry) != nullptr || !module.is_code(function.entry) ||
       skip_padding(module, bench.decoder, {function.entry, function.entry + 1}) != function.entry)) {
    return outcome;
  }
  if (has_errors(report.findings)) {
    if (options.unwinder != nullptr && !is_empty) {
      probe_with_bad_tables(*options.unwinder, module, function.entry, report.findings);
    }
    return outcome;
  }
  if (!function.rows.empty() && !function.primary) {
    report.doubts.push_back(describe(primary_link(module, module.table[function.rows.front()]).error()));
    report.unreached = report.parts;
    return outcome;
  }
  bench.decoder.trim();
  Trial trial =
      run_trials(index, bench, callees, function, spare_older_unwinder(module, function, options, report));
  if (behaves_as_function(index, function, trial)) {
    report.instructions = static_cast<uint32_t>(trial.compared.size());
    coverage = {std::exchange(trial.compared, {}), std::exchange(trial.executed, {})};
    take_trial(index, function, std::move(trial), outcome);
  } else if (function.rows.empty()) {
    outcome.kind = reads_as_code(trial) && has_errors(trial.findings) ? FunctionOutcome::kStrayCode
                                                                      : FunctionOutcome::kData;
  } else {
    report.doubts.emplace_back(
        "its record describes a frame that exists already, and no function was seen to jump to it");
    report.unreached = report.parts;
  }
  return outcome;
}

}  // namespace unspool
