#include "emu/check/trials.h"

#include <fmt/format.h>

namespace unspool {
namespace {

/// Whether more precision could change the verdict, and can be afforded. A doubt is worth more work than a
/// fault, which a merge seldom invents.
bool may_keep_more_apart(const Trial& trial) {
  const uint64_t most_steps = kBaseSteps / (has_errors(trial.findings) ? 100 : 20);
  return trial.depends_on_merges && trial.exploration.steps <= most_steps;
}

/// Each trial but a witness is sound by itself.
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
    if (trial_.exploration.ledger.has(Assumption::kTooManySteps)) {
      settle_cut_trial();
      return std::move(trial_);
    }
    if (is_hopeless(trial_) ||
        (trial_.exploration.ledger.has(Assumption::kLongLoop) && !trial_.has_differences)) {
      return std::move(trial_);
    }
    options_.exploring.arms = std::move(trial_.exploration.arms);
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
    if (needs_only_witness() && may_keep_more_apart(trial_)) {
      settle_by_witness();
      return std::move(trial_);
    }
    for (const unsigned paths : kMorePaths) {
      if (may_keep_more_apart(trial_)) {
        refine(paths);
      }
    }
    if (trial_.depends_on_locals && has_errors(trial_.findings)) {
      doubt_unless_shown_by(
          find_witness(std::max(options_.exploring.precision.exact_paths, kMorePaths.front())));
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
    if (function_.evidence != Function::kCertain || options_.convention != Convention::kWindows ||
        function_.claims_machine_frame || !options_.callees_to_study.empty() || options_.study_callees ||
        options_.observe || options_.unwinder != nullptr) {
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

  /// Under a private convention no callee is studied, so each call makes a sound trial forget the locals,
  /// however many paths it keeps apart. In a large function, such a trial is not worth its time.
  bool needs_only_witness() const {
    constexpr uint64_t kStepsOfLargeFunction = 1000;
    return options_.convention != Convention::kWindows && trial_.depends_on_locals &&
           trial_.exploration.steps > kStepsOfLargeFunction;
  }

  /// No finer trial would get to its end, so a fault has to show on a few paths, with the callees known.
  void settle_cut_trial() {
    if (!has_errors(trial_.findings) || is_hopeless(trial_)) {
      return;
    }
    options_.study_callees = options_.convention == Convention::kWindows;
    if (!has_errors(find_witness(1, true).findings)) {
      std::erase_if(trial_.findings, is_fault);
    }
  }

  void settle_by_witness() {
    Trial witness = find_witness(kMorePaths.front());
    doubt_unless_shown_by(witness);
    take_faults(std::move(witness));
  }

  void doubt_unless_shown_by(const Trial& witness) {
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

}  // namespace

bool has_errors(const std::vector<Finding>& findings) {
  return std::ranges::count(findings, Level::kError, &Finding::level) > 0;
}

bool is_fault(const Finding& finding) {
  return finding.level() == Level::kError && !blames_unwinder(finding.rule);
}

bool reads_as_code(const Trial& trial) {
  return !trial.exploration.ledger.has(Assumption::kInvalidInstruction) &&
         !trial.exploration.met_exotic_instruction;
}

Trial run_trials(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                 TrialOptions options) {
  return Trials(index, bench, callees, function, std::move(options)).run();
}

}  // namespace unspool
