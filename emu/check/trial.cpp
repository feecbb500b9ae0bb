#include "emu/check/trial.h"

#include <fmt/format.h>

#include "emu/check/blame/examiner.h"
#include "emu/check/comparison.h"
#include "emu/check/episode_log.h"
#include "emu/check/handlers/described_epilogs.h"
#include "emu/check/leftovers.h"
#include "emu/check/open_points.h"

namespace unspool {
namespace {

/// The unwinder's answer is as it was if nothing has changed that it reads.
bool is_steady(const Path& path) {
  return path.steady.contains(path.rva) && (path.state.written & path.watched) == 0 &&
         !path.state.stack.has_loss();
}

/// `body` is some of the body of the function, and a jump there is no tail call.
bool may_be_in_epilog(const Instruction& instruction, Range body) {
  if (instruction.flows(Flow::kJump)) {
    return !instruction.form->is_direct || !body.contains(instruction.target()) ||
           instruction.target() == body.begin;
  }
  return instruction.form == nullptr || (instruction.writes(kRsp) && !instruction.flows(Flow::kCall) &&
                                         instruction.form->effect != Effect::kPush);
}

/// Sorts ranges, and joins those that touch. Empty ones are left out.
std::vector<Range> coalesced(std::span<Range> ranges) {
  std::ranges::sort(ranges, {}, &Range::begin);
  size_t count = 0;
  for (const Range range : ranges) {
    if (count != 0 && range.begin <= ranges[count - 1].end) {
      ranges[count - 1].end = std::max(ranges[count - 1].end, range.end);
    } else if (range.size() != 0) {
      ranges[count++] = range;
    }
  }
  return {ranges.begin(), ranges.begin() + static_cast<ptrdiff_t>(count)};
}

/// GCC makes one call site of all from its first call that may throw to its last, and leaves the nop out
/// after those in between that cannot.
bool lies_between_calls(const FlowGraph& graph, Range returns, Rva return_address) {
  const auto has_call_in = [&](Range range) {
    return std::ranges::any_of(graph.sites(), [&](const Site& site) {
      return site.instruction.flows(Flow::kCall) && range.contains(site.instruction.next());
    });
  };
  return has_call_in({returns.begin, return_address}) && has_call_in({return_address + 1, returns.end});
}

void join_findings(Finding& finding, const Finding& other) {
  finding.rvas.insert(finding.rvas.end(), other.rvas.begin(), other.rvas.end());
  finding.registers |= other.registers;
  finding.impact = std::max(finding.impact, other.impact);
}

class Judge final : public Observer {
 public:
  Judge(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
        const TrialOptions& options, std::optional<FlowGraph>* graph)
      : index_(index),
        module_(index.module()),
        bench_(bench),
        callees_(callees),
        function_(function),
        options_(options),
        owed_(owed_registers(options.convention)),
        truth_(callers_context(options.entry.machine_frame.has_value())),
        start_(entry_state(options.entry, options.entry.machine_frame ? owed_ : owed_ & ~kRspBit)),
        explorer_(index, bench, function, options.exploring, graph) {}

  Trial run() && {
    if (options_.unwinder != nullptr) {
      examiner_.emplace(*options_.unwinder, module_, truth_, owed_, explorer_.trails());
    }
    trial_.exploration = explorer_.run(start_, *this);
    if (trial_.exploration.needs_numbers) {
      return std::move(trial_);
    }
    settle_episodes();
    if (examiner_) {
      trial_.transcript = examiner_->finish(trial_.findings, trial_.observations);
    }
    list_code();
    list_calls();
    if (options_.runtime != nullptr) {
      trial_.runtime = runtime_.finish(*options_.runtime, bench_, callees_, trial_.findings);
    }
    return std::move(trial_);
  }

  bool visit(Path& path, const Instruction& instruction) override {
    if (options_.runtime != nullptr) {
      runtime_.visit(path, instruction);
    }
    if (is_steady(path) && !may_be_in_epilog(instruction, path.steady) &&
        (!options_.observe || observed_.contains({path.rva, path.episode != 0}))) {
      note_return(path);
      if (path.episode != 0) {
        log_.extend(path, instruction);
      }
      return path.episode == 0;
    }
    path.state.written = 0;
    path.state.stack.take_loss();
    path.steady = {};
    return compare(path, instruction);
  }

  bool is_in_body(const Path& path) override { return counts_as_body(module_, path.state, path.rva); }

  bool would_be_well(const Path& path, Rva rva) override {
    if (rva == path.rva && is_steady(path)) {
      return path.episode == 0;
    }
    const Snapshot state(path.state, module_.image_base + rva);
    const UnwindResult<Frame> frame = unwind_frame(module_, state.registers(), state);
    return frame && (wrong_registers(truth_, *frame) & owed_) == 0;
  }

  void leave(const Path& path, const Instruction& instruction, Exit exit,
             std::optional<Rva> target) override {
    if (target) {
      conduct_.add({.callee = *target, .forwarding = forwarding_in(path.state), .is_tail_call = true});
    }
    conduct_.note_exit(path, instruction, exit, is_on_other_stack(path));
  }

  CallEffects effects_of(const Path& path, const Instruction& call, std::optional<Rva> target) override {
    trial_.has_called = true;
    if (target) {
      conduct_.note_call(path.state, explorer_.symbols(), call.rva, *target);
    }
    CallEffects effects;
    const bool studies =
        options_.study_callees || (target && std::ranges::binary_search(options_.callees_to_study, *target));
    if (studies ||
        (Callees::may_be_stack_probe(explorer_.graph(), path.site) && callees_.is_stack_probe(call))) {
      effects = callees_.effects_of(call, target, studies ? Arguments::in(path.state) : Arguments());
    } else if (options_.convention == Convention::kFramePointer) {
      effects = {.writes = {}, .keeps_red_zone = true};
    }
    callee_is_seen_ = effects.is_seen;
    return effects;
  }

 private:
  bool is_on_other_stack(const Path& path) const {
    return explorer_.symbols().meaning(path.state.rsp()).kind == Meaning::kOtherStack;
  }

  void note_return(const Path& path) {
    if (path.at_return_address) {
      conduct_.note_return(path);
    }
  }

  [[gnu::noinline]] bool compare(Path& path, const Instruction& instruction) {
    const uint64_t rip = module_.image_base + path.rva;
    const Snapshot state(path.state, rip);
    const RuntimeFunction* row = row_at(path.rva);
    UnwindResult<Frame> frame = unwind_frame(module_, row, state.registers(), state);
    if (!frame) {
      doubt("it runs into code whose tables cannot be used: " + describe(frame.error()));
      return false;
    }
    RegisterSet wrong = wrong_registers(truth_, *frame) & owed_;
    if (wrong != 0 && frame->rests_on_open_point) {
      wrong = try_other_readings(module_, state, truth_, owed_, *frame);
    }
    if (wrong != 0 && options_.exploring.precision.is_rough) {
      return false;
    }
    const bool is_settled = frame->region == Region::kBody || frame->region == Region::kLeaf;
    if (options_.observe && observed_.insert({path.rva, wrong != 0}).second) {
      trial_.observations.push_back(observe(truth_, path.rva, state, *frame, wrong));
    }
    if (examiner_ && path.guess == Guess::kNothing) {
      examiner_->ask(path, frame->region, wrong == 0 && !frame->rests_on_open_point,
                     impact_at(path, instruction));
    }
    if (is_settled || path.at_return_address) {
      path.restored = restored_by(*frame);
      note_return(path);
    }
    if (wrong != 0) {
      const Symptom symptom{function_, truth_, path, state, *frame, wrong, is_on_other_stack(path)};
      log_.note_difference(path, instruction, symptom, callee_is_seen_);
    } else {
      path.episode = 0;
    }
    if (wrong == 0 && frame->region == Region::kEpilog && path.at_return_address) {
      warn_if_handler_is_missed(path, *frame);
    }
    const bool wants_notes = wrong != 0 && log_.wants_notes(path);
    if (is_settled && !examiner_ && !wants_notes) {
      watch(path, row);
    }
    return wrong == 0;
  }

  const RuntimeFunction* row_at(Rva rva) {
    if (row_ == nullptr || !row_->range().contains(rva) || !index_.are_rows_disjoint()) {
      row_ = module_.find_entry(rva);
    }
    return row_;
  }

  /// Notes how long the answer at hand stays right.
  void watch(Path& path, const RuntimeFunction* row) {
    if (!steady_.range.contains(path.rva) && index_.are_rows_disjoint()) {
      steady_ = row != nullptr ? steady_stretch(module_, *row, path.rva)
                               : SteadyStretch{index_.gap_around(path.rva), kRspBit};
    }
    constexpr RegisterSet kNonvolatiles = ~RegisterSet{UINT16_MAX} | CallEffects::kNonvolatileGprMask;
    path.steady = steady_.range.contains(path.rva) ? steady_.range : Range();
    path.watched = (kNonvolatiles & owed_ & ~path.restored) | steady_.bases;
  }

  void doubt(std::string reason) {
    if (trial_.doubts.empty()) {
      trial_.doubts.push_back(std::move(reason));
    }
  }

  void settle_episodes() {
    std::vector<Episode> episodes = std::move(log_).finish();
    const std::vector<std::optional<Doubt>> doubts =
        find_doubts(episodes, explorer_.graph(), trial_.exploration);
    std::vector<Rva> proven;
    for (size_t index = 0; index < episodes.size(); ++index) {
      if (!doubts[index]) {
        std::ranges::copy(episodes[index].finding.rvas, std::back_inserter(proven));
      }
    }
    sort_unique(proven);
    const bool is_surely_wrong = std::ranges::any_of(episodes, &Episode::is_beyond_branches);
    const Ledger& ledger = trial_.exploration.ledger;
    bool has_exact_fault = false;
    trial_.has_differences = !episodes.empty();
    trial_.depends_on_callees = trial_.has_called && !ledger.is_empty();
    trial_.depends_on_branches = !is_surely_wrong && !(episodes.empty() && ledger.is_empty());
    trial_.depends_on_merges = !ledger.is_empty() || !proven.empty();
    trial_.depends_on_locals = !is_surely_wrong && trial_.exploration.accesses.has_forgotten_locals;
    for (size_t index = 0; index < episodes.size(); ++index) {
      Episode& episode = episodes[index];
      const std::optional<Doubt>& reason = doubts[index];
      trial_.depends_on_callees |= episode.has_called && (reason || !episode.is_structural());
      trial_.depends_on_branches |= reason && options_.convention == Convention::kWindows;
      if (!reason || reason->needs_precision) {
        trial_.suspects.push_back(episode.finding.rule);
      }
      if (!reason) {
        has_exact_fault = has_exact_fault || episode.is_exact || episode.is_structural();
        add_finding(std::move(episode.finding));
      } else if (!std::ranges::binary_search(proven, episode.rva)) {
        trial_.depends_on_merges |= reason->needs_precision;
        doubt(fmt::format("unwinding differs at {:#x}, but only {}", episode.rva, reason->reason));
      }
    }
    trial_.depends_on_merges = trial_.depends_on_merges && !has_exact_fault;
    sort_unique(trial_.suspects);
    for (Finding& finding : trial_.findings) {
      sort_unique(finding.rvas);
    }
  }

  /// As `merge_finding`, but the addresses are sorted once at the end.
  void add_finding(Finding finding) {
    const auto same = std::ranges::find(trial_.findings, finding.rule, &Finding::rule);
    if (same == trial_.findings.end()) {
      trial_.findings.push_back(std::move(finding));
    } else {
      join_findings(*same, finding);
    }
  }

  void list_code() {
    const FlowGraph& graph = explorer_.graph();
    trial_.compared.reserve(graph.sites().size());
    Scratch<Range> executed;
    Range run;
    for (const Site& site : graph.sites()) {
      const Instruction& instruction = site.instruction;
      if (site.is_shown) {
        trial_.compared.push_back(instruction.rva);
      }
      if (!site.is_visited) {
        continue;
      }
      if (run.end != instruction.rva) {
        executed.push_back(std::exchange(run, {instruction.rva, instruction.rva}));
      }
      run.end = instruction.next();
    }
    executed.push_back(run);
    trial_.executed = coalesced(executed);
    trial_.parts = graph.parts().ranges();
    trial_.fragments = graph.fragments();
    trial_.leftovers = find_leftovers(index_, bench_.decoder, graph, trial_.exploration, trial_.executed);
  }

  void list_calls() {
    for (const Rva funclet : explorer_.graph().handlers().funclets()) {
      conduct_.add({.callee = funclet});
    }
    if (function_.primary && function_.primary->info.has_handler()) {
      conduct_.add({.callee = function_.primary->info.handler});
    }
    trial_.calls = conduct_.take_calls(trial_.exploration.accesses);
    trial_.behaviour = conduct_.behaviour(trial_.exploration, explorer_.graph());
  }

  /// Compilers leave the nop out where the handler has nothing to do, so its data decides.
  void warn_if_handler_is_missed(const Path& path, const Frame& frame) {
    const Function* owner = index_.owner(path.rva);
    if (!function_.primary || !function_.primary->info.has_handler() || path.guess != Guess::kNothing ||
        owner == nullptr || owner->entry != function_.entry || options_.convention != Convention::kWindows) {
      return;
    }
    const HandlerData& data = explorer_.graph().handlers().own_data();
    // MSVC leaves the state of a C++ function as it is over calls that cannot throw.
    if (data.format == HandlerData::kCxx3 || data.format == HandlerData::kCxx4) {
      return;
    }
    const bool matters = data.format == HandlerData::kUnknown
                             ? !has_stack_cookie(explorer_.graph())
                             : std::ranges::any_of(data.guards, [&](const auto& guard) {
                                 return guard.range.contains(path.rva) &&
                                        !(data.format == HandlerData::kLsda &&
                                          lies_between_calls(explorer_.graph(), guard.range, path.rva));
                               });
    if (matters) {
      Finding finding = log_.finding_for(
          {Rule::kCallBeforeEpilog, "the call returns into the epilog, so the handler is passed over"}, path);
      if (frame.entry && is_in_described_epilog(module_, *frame.entry, path.history.previous[0])) {
        finding.advice = "start the epilog later: after the call, and after a nop that follows it";
      }
      finding.impact = Impact::kExceptions;
      finding.rvas = {path.rva};
      finding.notes = {{path.rva, "no handler is called in an epilog"}};
      add_finding(std::move(finding));
    }
  }

  const FunctionIndex& index_;
  const Module& module_;
  Workbench& bench_;
  Callees& callees_;
  const Function& function_;
  const TrialOptions& options_;
  RegisterSet owed_;
  ApxContext truth_;
  State start_;
  Explorer explorer_;
  RuntimeCheck runtime_{index_, function_, explorer_,
                        options_.convention == Convention::kWindows && !options_.entry.machine_frame};
  EpisodeLog log_{index_, function_, explorer_};
  Conduct conduct_{index_, start_.rsp()};
  Trial trial_;
  std::optional<Examiner> examiner_;
  /// Each address is observed once where all is well, and once where it is not.
  std::set<std::pair<Rva, bool>> observed_;
  const RuntimeFunction* row_ = nullptr;
  SteadyStretch steady_;
  /// Of the last call.
  bool callee_is_seen_ = false;
};

}  // namespace

void merge_finding(std::vector<Finding>& findings, Finding finding) {
  auto same = std::ranges::find(findings, finding.rule, &Finding::rule);
  if (same == findings.end()) {
    same = findings.insert(same, std::move(finding));
  } else {
    join_findings(*same, finding);
  }
  sort_unique(same->rvas);
}

Trial run_trial(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                const TrialOptions& options, std::optional<FlowGraph>* graph) {
  return Judge(index, bench, callees, function, options, graph).run();
}

}  // namespace unspool
