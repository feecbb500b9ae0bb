#include "emu/check/function_check.h"

#include <fmt/format.h>

#include "emu/check/comparison.h"
#include "emu/check/unwinders/examiner.h"

namespace unspool {
namespace {

/// Enough for paths that differ only in what they have assumed to get past each other.
constexpr uint8_t kThoroughVisits = 6;

/// Why a function cannot be executed, if it cannot.
std::optional<std::string> obstacle(const Module& module, const Function& function) {
  if (!function.rows.empty() && !function.primary) {
    return describe(primary_link(module, module.table[function.rows.front()]).error());
  }
  const std::optional<Operation> machine_frame = machine_frame_of(function);
  if (!machine_frame || !function.primary) {
    return std::nullopt;
  }
  for (const Operation operation : function.primary->info.operations()) {
    const bool describes_frame =
        operation.kind != Operation::kMachineFrame && operation.kind != Operation::kEpilogPair;
    if (describes_frame && operation.code_offset <= machine_frame->code_offset) {
      return "it is entered with a frame that the system has built, for which there is no ground truth";
    }
  }
  return std::nullopt;
}

/// The other entry alignments that matter to code that rounds a stack address to `alignment`.
/// All of them up to 128 bytes, and beyond that the extremes and each single bit.
std::vector<uint64_t> shifts_for(uint64_t alignment) {
  std::vector<uint64_t> shifts;
  for (uint64_t shift = 16; shift < alignment; shift = shift < 128 ? shift + 16 : shift * 2) {
    shifts.push_back(shift);
  }
  if (alignment > 128) {
    shifts.push_back(alignment - 16);
  }
  return shifts;
}

/// The quick trial assumes the worst of every callee and lets one path stand for many. What it finds
/// wrong is tried again without those shortcuts.
Trial try_function(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                   TrialOptions options) {
  Trial trial = run_trial(index, bench, callees, function, options);
  const bool study = trial.depends_on_callees && options.convention == Convention::kWindows;
  if (study || (trial.depends_on_forcing && !trial.doubts.empty())) {
    options.study_callees = study;
    options.free_visits = trial.depends_on_forcing ? kThoroughVisits : 1;
    trial = run_trial(index, bench, callees, function, options);
  }
  for (const uint64_t shift : shifts_for(trial.exploration.stack_alignment)) {
    options.shift = shift;
    Trial shifted = run_trial(index, bench, callees, function, options);
    for (Finding& finding : shifted.findings) {
      merge_finding(trial.findings, std::move(finding));
    }
    std::ranges::move(shifted.observations, std::back_inserter(trial.observations));
    if (trial.doubts.empty()) {
      trial.doubts = std::move(shifted.doubts);
    }
  }
  return trial;
}

/// A stub that is jumped to with values pushed for it has codes for them at offset 0, and pops them itself.
bool expects_pushed_values(const Function& function, const Trial& trial) {
  if (!function.primary || !trial.is_unbalanced || trial.switches_stack) {
    return false;
  }
  for (const Operation operation : function.primary->info.operations()) {
    if (operation.code_offset == 0 &&
        (operation.kind == Operation::kPush || operation.kind == Operation::kAllocate)) {
      return true;
    }
  }
  return false;
}

bool behaves_as_function(const Function& function, const Trial& trial) {
  const Exploration& found = trial.exploration;
  switch (function.evidence) {
    case Function::kCertain:
      return !expects_pushed_values(function, trial);
    case Function::kNamed:
      return !found.invalid_at && !found.met_exotic_instruction;
    case Function::kReferenced:
    case Function::kColdPart:
      break;
  }
  return !found.invalid_at && !found.met_exotic_instruction && !found.unresolved_at && trial.exits > 0 &&
         !trial.is_unbalanced && trial.not_preserved == 0;
}

/// Some causes only show in the function as a whole. They replace the symptoms that they explain.
void name_deliberate_departures(const Function& function, Trial& trial) {
  const bool left_to_handler =
      function.primary && function.primary->info.has_handler() && function.primary->info.codes.empty();
  const bool loads_rsp = std::ranges::count(trial.findings, Rule::kContextSwitch, &Finding::rule) > 0;
  const bool switches_context = loads_rsp && (trial.switches_stack || trial.exits == 0);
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
    } else if (changes_register && trial.not_preserved != 0) {
      finding.rule = Rule::kRegisterNotPreserved;
      finding.message = fmt::format("the function returns with {} changed",
                                    register_name(leading_register(trial.not_preserved)));
    }
    if (finding.rule != symptom) {
      finding.advice.clear();
    }
    merge_finding(renamed, std::move(finding));
  }
  trial.findings = std::move(renamed);
}

void add_doubts(const Trial& trial, std::vector<std::string>& doubts) {
  const Exploration& found = trial.exploration;
  doubts = trial.doubts;
  if (found.invalid_at) {
    doubts.push_back(
        fmt::format("a path leads to {:#x}, where there is no valid instruction", *found.invalid_at));
  }
  if (found.out_of_budget) {
    doubts.emplace_back("exploring it takes too many steps");
  }
  // In a function with entries, whatever such a jump hides shows up as code that was not reached.
  if (found.unresolved_at && (trial.parts.empty() || !found.unreached.empty())) {
    doubts.push_back(fmt::format("the targets of the jump at {:#x} are not known", *found.unresolved_at));
  }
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

/// One for each address: a wrong one if there is any.
std::vector<Observation> distinct(std::vector<Observation> observations) {
  std::ranges::stable_sort(observations, {},
                           [](const Observation& o) { return std::pair(o.rva, o.difference.empty()); });
  const auto repeats = std::ranges::unique(observations, {}, &Observation::rva);
  observations.erase(repeats.begin(), repeats.end());
  return observations;
}

}  // namespace

void merge_finding(std::vector<Finding>& findings, Finding finding) {
  auto same = std::ranges::find(findings, finding.rule, &Finding::rule);
  if (same == findings.end()) {
    same = findings.insert(same, std::move(finding));
  } else {
    same->rvas.insert(same->rvas.end(), finding.rvas.begin(), finding.rvas.end());
    same->registers |= finding.registers;
    same->impact = std::max(same->impact, finding.impact);
  }
  std::ranges::sort(same->rvas);
  same->rvas.erase(std::unique(same->rvas.begin(), same->rvas.end()), same->rvas.end());
}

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
                               const Function& function, const TrialOptions& options) {
  const Module& module = index.module();
  FunctionOutcome outcome;
  FunctionReport& report = outcome.report;
  report.rva = function.entry;
  report.name = module.name_at(module.name_at(function.entry).empty() ? function.start : function.entry);
  report.has_table = !function.rows.empty() || index.owner(function.entry) != nullptr;
  report.convention = options.convention;
  report.findings = lint_function(module, function);
  for (const uint32_t row : function.rows) {
    report.parts.push_back(module.table[row].range());
  }
  const bool is_empty =
      !report.parts.empty() && std::ranges::all_of(report.parts, [](Range part) { return part.size() == 0; });
  if (is_empty || std::ranges::count(report.findings, Level::kError, &Finding::level) > 0) {
    if (options.unwinder != nullptr && !is_empty) {
      probe_with_bad_tables(*options.unwinder, module.image_base, function.entry, report.findings);
    }
    return outcome;
  }
  if (std::optional<std::string> reason = obstacle(module, function)) {
    report.doubts.push_back(std::move(*reason));
    report.unreached = report.parts;
    return outcome;
  }
  bench.decoder.trim();
  Trial trial = try_function(index, bench, callees, function, options);
  if (!behaves_as_function(function, trial)) {
    outcome.is_data = function.rows.empty();
    report.doubts.emplace_back(
        "its record describes a frame that exists already, and no function was seen to jump to it");
    report.unreached = report.parts;
    return outcome;
  }
  name_deliberate_departures(function, trial);
  for (const Function* cold_part : trial.exploration.cold_parts) {
    std::ranges::move(lint_function(module, *cold_part), std::back_inserter(trial.findings));
  }
  for (Finding& finding : trial.findings) {
    merge_finding(report.findings, std::move(finding));
  }
  if (has_ambiguous_rows(index, function, report)) {
    std::erase_if(report.findings,
                  [](const Finding& finding) { return finding.rule == Rule::kUnwinderMismatch; });
  }
  add_doubts(trial, report.doubts);
  report.parts = std::move(trial.parts);
  report.instructions = static_cast<uint32_t>(trial.compared.size());
  report.unreached = std::move(trial.exploration.unreached);
  report.observations = distinct(std::move(trial.observations));
  if (options.observe) {
    report.tables = std::move(trial.exploration.jump_tables);
  }
  outcome.compared = std::move(trial.compared);
  outcome.cold_parts = std::move(trial.exploration.cold_parts);
  outcome.callees = std::move(trial.exploration.callees);
  outcome.pointers = std::move(trial.exploration.pointers);
  return outcome;
}

}  // namespace unspool
