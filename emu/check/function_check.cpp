#include "emu/check/function_check.h"

#include <fmt/format.h>

#include "emu/check/blame/examiner.h"
#include "emu/check/comparison.h"

namespace unspool {
namespace {

bool reads_as_code(const Trial& trial) {
  return !trial.exploration.ledger.has(Assumption::kInvalidInstruction) &&
         !trial.exploration.met_exotic_instruction;
}

/// Whether more precision could change the verdict, and can be afforded. A doubt is worth more work than a
/// fault, which a merge seldom invents.
bool may_keep_more_apart(const Trial& trial) {
  const uint64_t most_steps = kBaseSteps / (has_errors(trial.findings) ? 100 : 20);
  return trial.depends_on_merges && trial.exploration.steps <= most_steps;
}

/// Tries a function with the least precision that settles it. Each trial is sound by itself.
class Trials {
 public:
  Trials(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
         TrialOptions options)
      : index_(index), bench_(bench), callees_(callees), function_(function), options_(std::move(options)) {}

  Trial run() && {
    if (std::optional<Trial> clean = try_roughly()) {
      return std::move(*clean);
    }
    find_entry();
    if (trial_.exploration.ledger.has(Assumption::kTooManySteps) || is_hopeless(trial_) ||
        (trial_.exploration.ledger.has(Assumption::kLongLoop) && !trial_.has_differences)) {
      return std::move(trial_);
    }
    const bool studies =
        trial_.depends_on_callees && !options_.study_callees && options_.convention == Convention::kWindows;
    options_.study_callees = options_.study_callees || studies;
    if (!studies && !trial_.depends_on_branches) {
      return std::move(trial_);
    }
    if (trial_.has_differences && (confirm_on_few_paths() || take_faults(find_witness(1)))) {
      return std::move(trial_);
    }
    // What is left once the callees are known may depend on branches in its turn.
    if (!trial_.depends_on_branches) {
      refine(0);
    }
    if (trial_.depends_on_branches) {
      refine(1);
    }
    for (const unsigned paths : kMorePaths) {
      if (may_keep_more_apart(trial_)) {
        refine(paths);
      }
    }
    if (trial_.depends_on_locals && has_errors(trial_.findings)) {
      ask_for_witness();
    }
    return std::move(trial_);
  }

 private:
  static constexpr std::array<unsigned, 2> kMorePaths = {8, 100};

  /// Bytes that nothing vouches for are seldom code, and deserve no second trial unless they read as such.
  bool is_hopeless(const Trial& trial) const {
    const bool is_guess =
        function_.evidence == Function::kReferenced || function_.evidence == Function::kUnreferenced;
    return is_guess && !reads_as_code(trial);
  }

  bool is_worth_repeating(const Trial& trial, const TrialOptions& options) const {
    const std::optional<ExploreOptions>& better = trial.exploration.better_options;
    if (!better || is_hopeless(trial) || trial.exploration.ledger.has(Assumption::kTooManySteps)) {
      return false;
    }
    // A witness has done its job once it shows a fault, unless it has run into data.
    return !options.exploring.trusts_locals || !has_errors(trial.findings) ||
           better->data != options.exploring.data;
  }

  /// An exploration may find loops that have to run, or data that it has taken for code.
  Trial explore(TrialOptions& options) {
    constexpr int kMostRounds = 4;
    Trial trial = run_trial(index_, bench_, callees_, function_, options, &graph_);
    for (int round = 1; round < kMostRounds && is_worth_repeating(trial, options); ++round) {
      options.exploring = *trial.exploration.better_options;
      trial = run_trial(index_, bench_, callees_, function_, options, &graph_);
    }
    return trial;
  }

  /// Most functions are right whatever their numbers are. Nothing unless this is one of them.
  std::optional<Trial> try_roughly() {
    const bool is_interrupt = function_.primary && describe_record(function_.primary->info).machine_frame;
    if (function_.evidence != Function::kCertain || options_.convention != Convention::kWindows ||
        is_interrupt || !options_.callees_to_study.empty() || options_.study_callees || options_.observe ||
        options_.unwinder != nullptr) {
      return std::nullopt;
    }
    TrialOptions options = options_;
    options.exploring.precision.is_rough = true;
    Trial trial = run_trial(index_, bench_, callees_, function_, options, &graph_);
    const Exploration& found = trial.exploration;
    const bool is_clean = !found.needs_numbers && !found.better_options && !found.has_open_loop_that_pushes &&
                          found.ledger.is_empty() && !trial.has_differences && trial.findings.empty() &&
                          trial.doubts.empty() && trial.runtime.findings.empty() &&
                          trial.leftovers.unexplained.empty() && !trial.behaviour.machine_frame;
    return is_clean ? std::optional(std::move(trial)) : std::nullopt;
  }

  /// The code says how it was entered by how it leaves. Only if it never does is the record believed.
  void find_entry() {
    const auto claim =
        function_.primary ? describe_record(function_.primary->info).machine_frame : std::nullopt;
    // Code that runs ahead of the machine frame's place in the prolog builds the frame itself.
    const bool is_built_here = claim && function_.entry + claim->offset > function_.start;
    if (claim && !is_built_here) {
      options_.entry.machine_frame = claim->has_error_code ? 8 : 0;
    }
    trial_ = explore(options_);
    const Behaviour& behaviour = trial_.behaviour;
    const EntryPoint shown{behaviour.returns == 0 ? behaviour.machine_frame : std::nullopt};
    const bool returns_plainly = behaviour.returns != 0 && !behaviour.switches_stack;
    if ((shown.machine_frame || returns_plainly) && shown != options_.entry) {
      options_.entry = shown;
      trial_ = explore(options_);
    } else if (claim && !shown.machine_frame && !returns_plainly &&
               (is_built_here ? has_errors(trial_.findings) : claim->has_more)) {
      trial_ = {.parts = std::move(trial_.parts)};
      trial_.leftovers.code = trial_.parts;
      trial_.doubts.emplace_back("it never returns, and only its record says what is in its machine frame");
    }
  }

  void refine(unsigned exact_paths) {
    options_.exploring.precision.exact_paths = exact_paths;
    Trial refined = explore(options_);
    if (!refined.exploration.ledger.has(Assumption::kTooManySteps) ||
        (has_errors(refined.findings) && !has_errors(trial_.findings))) {
      trial_ = std::move(refined);
    } else {
      trial_.depends_on_merges = false;
    }
  }

  /// A callee or a wild store may change any local whose address is out. It seldom does, so a fault is only
  /// believed if it also shows where none does.
  Trial find_witness(unsigned exact_paths, bool drops_paths = false) {
    TrialOptions options = options_;
    options.exploring.trusts_locals = true;
    options.exploring.precision.exact_paths = exact_paths;
    options.exploring.precision.drops_paths = drops_paths;
    options.unwinder = nullptr;
    options.runtime = nullptr;
    return explore(options);
  }

  /// In a large function, following one path to each block costs a quarter as much as covering them all, and
  /// usually shows each fault that was found.
  bool confirm_on_few_paths() {
    constexpr uint64_t kStepsOfLargeFunction = 400;
    // Whether the inputs may rule out a store over a save only shows over several rounds.
    const auto is_lost_save = [](Rule rule) {
      return rule == Rule::kSaveOverwritten || rule == Rule::kSaveInHomeArea;
    };
    if (trial_.exploration.steps < kStepsOfLargeFunction ||
        std::ranges::any_of(trial_.suspects, is_lost_save) || options_.study_callees ||
        trial_.suspects.empty()) {
      return false;
    }
    Trial witness = find_witness(1, true);
    const auto is_confirmed = [&](Rule rule) {
      return std::ranges::count(witness.findings, rule, &Finding::rule) > 0;
    };
    if (!std::ranges::all_of(trial_.suspects, is_confirmed)) {
      return false;
    }
    for (Finding& finding : trial_.findings) {
      merge_finding(witness.findings, std::move(finding));
    }
    trial_.findings = std::move(witness.findings);
    trial_.doubts = std::move(witness.doubts);
    return true;
  }

  /// Most faults are what they seem, and one trial shows that no callee, branch or local excuses them.
  /// It may have left out paths, so what is said of the code as a whole still comes from the sound trial.
  bool take_faults(Trial witness) {
    const bool is_cut_short = witness.exploration.ledger.has(Assumption::kTooManySteps);
    if (!has_errors(witness.findings) || may_keep_more_apart(witness) ||
        (is_cut_short && has_errors(trial_.findings))) {
      return false;
    }
    std::erase_if(trial_.findings, [](const Finding& finding) { return !blames_unwinder(finding.rule); });
    std::ranges::move(witness.findings, std::back_inserter(trial_.findings));
    trial_.doubts = std::move(witness.doubts);
    trial_.observations = std::move(witness.observations);
    trial_.behaviour = witness.behaviour;
    trial_.exploration.ledger = std::move(witness.exploration.ledger);
    return true;
  }

  void ask_for_witness() {
    const Trial witness =
        find_witness(std::max(options_.exploring.precision.exact_paths, kMorePaths.front()));
    if (!has_errors(witness.findings) && !witness.exploration.ledger.has(Assumption::kTooManySteps)) {
      if (const auto first = std::ranges::find_if(trial_.findings, is_fault);
          first != trial_.findings.end()) {
        trial_.doubts = {
            fmt::format("unwinding differs at {:#x}, but only if a callee or a wild store changes a local",
                        first->location())};
        std::erase_if(trial_.findings, is_fault);
      }
    }
  }

  const FunctionIndex& index_;
  Workbench& bench_;
  Callees& callees_;
  const Function& function_;
  TrialOptions options_;
  std::optional<FlowGraph> graph_;
  Trial trial_;
};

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
  report.instructions = static_cast<uint32_t>(trial.compared.size());
  report.observations = distinct(std::move(trial.observations));
  if (!report.observations.empty()) {
    report.tables = std::move(trial.exploration.jump_tables);
  }
  outcome.compared = std::move(trial.compared);
  outcome.executed = std::move(trial.executed);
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

bool has_errors(const std::vector<Finding>& findings) {
  return std::ranges::count(findings, Level::kError, &Finding::level) > 0;
}

bool is_fault(const Finding& finding) {
  return finding.level() == Level::kError && !blames_unwinder(finding.rule);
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
      Trials(index, bench, callees, function, spare_older_unwinder(module, function, options, report)).run();
  if (behaves_as_function(index, function, trial)) {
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
