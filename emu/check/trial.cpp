#include "emu/check/trial.h"

#include <fmt/format.h>

#include "emu/check/comparison.h"
#include "emu/check/doubts.h"
#include "emu/check/leftovers.h"
#include "emu/check/unwinders/examiner.h"

namespace unspool {
namespace {

Impact impact_at(const Path& path, const Instruction& instruction) {
  if (path.at_return_address) {
    return Impact::kExceptions;
  }
  const MemoryOperand memory = instruction.form != nullptr ? instruction.form->memory : MemoryOperand{};
  const bool may_fault = (memory.reads || memory.writes) && memory.base != kRsp && !memory.rip_relative;
  return may_fault || instruction.flows(Flow::kTrap) ? Impact::kFaults : Impact::kSampling;
}

bool may_be_in_epilog(const Instruction& instruction) {
  return instruction.form == nullptr || instruction.flows(Flow::kJump) ||
         (instruction.writes(kRsp) && !instruction.flows(Flow::kCall));
}

RegisterSet restored_by(const Frame& frame) {
  RegisterSet restored = 0;
  for (const Gpr reg : kNonvolatileGprs) {
    restored |= frame.found_at.gpr[reg] != 0 ? gpr_bit(reg) : 0;
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    restored |= frame.found_at.xmm[reg] != 0 ? xmm_bit(reg) : 0;
  }
  return restored;
}

/// The slots from RSP up that hold saves.
SlotSet saves_above_rsp(const State& state) {
  SlotSet saves = 0;
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.area == state.rsp().term() && slot.offset >= state.rsp().offset &&
        state.stack.save_in(slot) != 0) {
      saves |= SlotSet{1} << std::min<int64_t>((slot.offset - state.rsp().offset) / 8, 63);
    }
  }
  return saves;
}

uint16_t room_above(const Value& pointer, const State& state) {
  int64_t room = UINT16_MAX;
  for (const Stack::Slot& slot : pointer.is_known_stack_address() ? state.stack.slots() : std::span<const Stack::Slot>()) {
    if (slot.area == 0 && slot.offset + 8 > pointer.offset && state.stack.save_in(slot) != 0) {
      room = std::clamp<int64_t>(slot.offset - pointer.offset, 0, room);
    }
  }
  return static_cast<uint16_t>(room);
}

/// Sorts ranges, and joins those that touch.
void coalesce(std::vector<Range>& ranges) {
  std::ranges::sort(ranges, {}, &Range::begin);
  size_t count = 0;
  for (const Range range : ranges) {
    if (count != 0 && range.begin <= ranges[count - 1].end) {
      ranges[count - 1].end = std::max(ranges[count - 1].end, range.end);
    } else {
      ranges[count++] = range;
    }
  }
  ranges.resize(count);
}

void join_findings(Finding& finding, const Finding& other) {
  finding.rvas.insert(finding.rvas.end(), other.rvas.begin(), other.rvas.end());
  finding.registers |= other.registers;
  finding.impact = std::max(finding.impact, other.impact);
}

class Judge final : public Observer {
 public:
  Judge(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
        const TrialOptions& options)
      : index_(index),
        module_(index.module()),
        bench_(bench),
        callees_(callees),
        function_(function),
        options_(options),
        owed_(owed_registers(options.convention)),
        truth_(callers_context(options.entry.machine_frame.has_value())),
        explorer_(index, bench, function, options.exploring) {}

  Trial run() && {
    if (options_.unwinder != nullptr) {
      examiner_.emplace(*options_.unwinder, truth_, owed_, explorer_.trails());
    }
    const State start = entry_state(options_.entry, options_.entry.machine_frame ? owed_ : owed_ & ~kRspBit);
    entry_rsp_ = start.rsp();
    trial_.exploration = explorer_.run(start, *this);
    settle_episodes();
    if (examiner_) {
      examiner_->finish(trial_.findings, trial_.observations);
    }
    list_code();
    list_calls();
    if (options_.handler_routines != nullptr) {
      trial_.handlers = check_handlers(index_, *options_.handler_routines, bench_.decoder, function_, explorer_.graph());
    }
    return std::move(trial_);
  }

  bool visit(Path& path, const Instruction& instruction) override {
    // The answer is as it was if nothing has changed that the unwinder reads.
    State& state = path.state;
    if (path.steady.contains(path.rva) && (state.written & path.watched) == 0 &&
        !may_be_in_epilog(instruction) && !state.stack.take_loss()) {
      note_return(path);
      if (path.episode != 0) {
        extend(episodes_[path.episode - 1].finding, path, instruction);
      }
      return path.episode == 0;
    }
    state.written = 0;
    state.stack.take_loss();
    path.steady = {};
    return compare(path, instruction);
  }

  bool is_in_body(const Path& path) override {
    const Snapshot state(path.state, module_.image_base + path.rva);
    const UnwindResult<Frame> frame = unwind_frame(module_, state.registers(), state);
    return frame && frame->region == Region::kBody;
  }

  bool would_be_well(const Path& path, Rva rva) override {
    const Snapshot state(path.state, module_.image_base + rva);
    const UnwindResult<Frame> frame = unwind_frame(module_, state.registers(), state);
    return frame && (wrong_registers(truth_, frame->caller) & owed_) == 0;
  }

  void leave(const Path& path, const Instruction& instruction, Exit exit,
             std::optional<Rva> target) override {
    const Value& rsp = path.state.rsp();
    Behaviour& behaviour = trial_.behaviour;
    ++behaviour.exits;
    if (target) {
      trial_.calls.push_back({.callee = *target, .is_tail_call = true});
    }
    if (path.guess != Guess::kNothing) {
      return;
    }
    if (exit == Exit::kInterruptReturn && rsp.is_fixed() && rsp.offset >= entry_rsp_.offset) {
      behaviour.machine_frame = behaviour.machine_frame.value_or(rsp.offset - entry_rsp_.offset);
    }
    const bool is_ret = exit == Exit::kReturn && instruction.flows(Flow::kReturn);
    behaviour.returns += exit == Exit::kReturn ? 1 : 0;
    behaviour.switches_stack = behaviour.switches_stack || is_on_other_stack(path);
    behaviour.is_unbalanced = behaviour.is_unbalanced || rsp != Value::stack(kEntryOffset);
    behaviour.pops_arguments = behaviour.pops_arguments || (is_ret && instruction.immediate != 0);
    if (exit != Exit::kTailCall || rsp == entry_rsp_) {
      behaviour.not_preserved |= path.state.changed_registers();
    }
  }

  CallEffects effects_of(const Path& path, const Instruction& call, std::optional<Rva> target) override {
    has_called_ = true;
    callee_ = target;
    std::ranges::transform(kArgumentGprs, room_.begin(), [&](Gpr reg) { return room_above(path.state.gprs[reg], path.state); });
    CallEffects effects;
    if (options_.study_callees || callees_.is_stack_probe(call)) {
      effects = callees_.effects_of(call, target);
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
    if (path.at_return_address && callee_) {
      trial_.calls.push_back({*callee_, path.restored, saves_above_rsp(path.state), room_});
    }
  }

  bool compare(Path& path, const Instruction& instruction) {
    const uint64_t rip = module_.image_base + path.rva;
    const Snapshot state(path.state, rip);
    const RuntimeFunction* row = row_at(path.rva);
    const UnwindResult<Frame> frame = unwind_frame(module_, row, state.registers(), state);
    if (!frame) {
      doubt("it runs into code whose tables cannot be used: " + describe(frame.error()));
      return false;
    }
    const RegisterSet wrong = wrong_registers(truth_, frame->caller) & owed_;
    if (options_.observe) {
      trial_.observations.push_back(observe(truth_, path.rva, state, *frame, wrong));
    }
    if (examiner_ && path.guess == Guess::kNothing) {
      examiner_->ask(path, rip, wrong == 0, impact_at(path, instruction));
    }
    if (frame->region != Region::kEpilog || path.at_return_address) {
      path.restored = restored_by(*frame);
      note_return(path);
    }
    if (wrong != 0) {
      note_difference(path, instruction, {function_, truth_, path, state, *frame, wrong, is_on_other_stack(path)});
    } else {
      path.episode = 0;
    }
    if (wrong == 0 && frame->region == Region::kEpilog && path.at_return_address) {
      warn_if_handler_is_missed(path);
    }
    const bool wants_notes = wrong != 0 && episodes_[path.episode - 1].finding.rvas.size() < kMostNotes;
    if ((frame->region == Region::kBody || frame->region == Region::kLeaf) && !options_.observe && !examiner_ && !wants_notes) {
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

  static void extend(Finding& finding, const Path& path, const Instruction& instruction) {
    finding.rvas.push_back(path.rva);
    finding.impact = std::max(finding.impact, impact_at(path, instruction));
  }

  void note_difference(Path& path, const Instruction& instruction, const Symptom& symptom) {
    const bool has_wrong_rsp = (symptom.wrong & kRspBit) != 0;
    const Episode* current = path.episode != 0 ? &episodes_[path.episode - 1] : nullptr;
    if (current == nullptr || (has_wrong_rsp && !current->has_wrong_rsp) || current->guess != path.guess) {
      path.episode = episode_for(symptom);
    }
    Finding& finding = episodes_[path.episode - 1].finding;
    extend(finding, path, instruction);
    finding.registers |= symptom.wrong;
    const bool continues_notes =
        finding.notes.empty() || finding.notes.back().rva == path.history.previous[0];
    if (continues_notes && finding.notes.size() < kMostNotes) {
      finding.notes.push_back(
          {path.rva, describe_difference(truth_, symptom.state, symptom.frame, symptom.wrong)});
    }
  }

  Episode begin_episode(const Symptom& symptom) {
    const Path& path = symptom.path;
    const bool has_wrong_rsp = (symptom.wrong & kRspBit) != 0;
    const std::optional<Gpr> base =
        function_.primary ? describe_record(function_.primary->info).frame_register : std::nullopt;
    const auto is_merged = [this](const Value& value) {
      return !value.is_fixed() && explorer_.symbols().meaning(value).kind != Meaning::kPadding;
    };
    const bool has_merged_base = is_merged(path.state.rsp()) || (base && is_merged(path.state.gprs[*base]));
    return {.rva = path.rva,
            .culprit = path.history.previous[0],
            .has_wrong_rsp = has_wrong_rsp,
            .follows = path.episode,
            .guess = path.guess,
            .is_exact = path.is_exact,
            .has_called = path.has_called,
            .branches = path.branches,
.falls_from_call = path.after_call && !path.at_return_address && path.site != kNoIndex && explorer_.graph().site(path.site).starts_block,
            .has_blurred_turn = path.has_blurred_turn,
            .has_extra_round = path.has_extra_round,
            .is_blurred = has_wrong_rsp ? has_merged_base : (values_of(symptom.wrong) & path.blurred) != 0,
            .counts_from_other_stack = base && symptom.frame.region == Region::kEpilog &&
                                       symptom.is_on_other_stack &&
                                       !explorer_.graph().parts().decode(path.rva).flows(Flow::kJump),
            .callee_is_unseen = !callee_is_seen_,
            .saves_for_system_v = (restored_by(symptom.frame) & kChangedBySystemV) == kChangedBySystemV};
  }

  /// Paths that go wrong in the same way share one. Returns its number plus one.
  uint32_t episode_for(const Symptom& symptom) {
    const Path& path = symptom.path;
    const EpisodeKey key{
        path.rva,      path.history.previous[0], symptom.wrong,        path.episode, path.guess,
        path.is_exact, path.has_extra_round,     path.has_blurred_turn};
    const auto [known, is_new] =
        episode_numbers_.try_emplace(key, static_cast<uint32_t>(episodes_.size() + 1));
    if (is_new) {
      Diagnosis diagnosis = diagnose(index_, explorer_.graph().parts(), symptom);
      episodes_.push_back(begin_episode(symptom));
      episodes_.back().finding = finding_for(std::move(diagnosis), path);
    }
    return known->second;
  }

  Finding finding_for(Diagnosis diagnosis, const Path& path) const {
    return {.rule = diagnosis.rule,
            .message = std::move(diagnosis.message),
            .advice = std::move(diagnosis.advice),
            .lead = lead_of(path.history),
            .path = explorer_.trails().turns(path.history.trail, kMostTurns)};
  }

  void settle_episodes() {
    const FlowGraph& graph = explorer_.graph();
    for (Episode& episode : episodes_) {
      const SiteId site = graph.find(episode.rva);
      episode.has_right_rival = site != kNoIndex && graph.sites()[site].was_well;
    }
    const std::vector<std::optional<Doubt>> doubts = find_doubts(episodes_, graph, trial_.exploration);
    std::vector<Rva> proven;
    for (size_t index = 0; index < episodes_.size(); ++index) {
      if (!doubts[index]) {
        std::ranges::copy(episodes_[index].finding.rvas, std::back_inserter(proven));
      }
    }
    sort_unique(proven);
    const bool is_surely_wrong = std::ranges::any_of(
        episodes_, [](const Episode& one) { const int most_branches = one.finding.rule == Rule::kSaveOverwritten ? 0 : kManyBranches - 1;
      return one.branches <= most_branches && one.is_exact && one.guess == Guess::kNothing; });
    for (size_t index = 0; index < episodes_.size(); ++index) {
      Episode& episode = episodes_[index];
      const bool is_structural = !doubts[index] && episode.is_structural();
      trial_.depends_on_callees = trial_.depends_on_callees || (episode.has_called && !is_structural);
      trial_.depends_on_branches = trial_.depends_on_branches || !is_surely_wrong || (doubts[index] && options_.convention == Convention::kWindows);
      if (!doubts[index]) {
        add_finding(std::move(episode.finding));
      } else if (!std::ranges::binary_search(proven, episode.rva)) {
        trial_.depends_on_merges = trial_.depends_on_merges || doubts[index]->needs_precision;
        doubt(fmt::format("unwinding differs at {:#x}, but only {}", episode.rva, doubts[index]->reason));
      }
    }
    for (Finding& finding : trial_.findings) {
      sort_unique(finding.rvas);
    }
    trial_.depends_on_locals = !is_surely_wrong && trial_.exploration.accesses.has_forgotten_locals &&
                               std::ranges::none_of(episodes_, &Episode::is_structural);
    const Ledger& ledger = trial_.exploration.ledger;
    trial_.depends_on_callees = trial_.depends_on_callees || (has_called_ && !ledger.is_empty());
    trial_.depends_on_branches = trial_.depends_on_branches || (!ledger.is_empty() && !is_surely_wrong);
    trial_.depends_on_merges = (trial_.depends_on_merges || !ledger.is_empty()) && proven.empty();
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
    for (const Site& site : graph.sites()) {
      const Instruction& instruction = site.instruction;
      if (site.is_shown) {
        trial_.compared.push_back(instruction.rva);
      }
      if (site.is_visited && !trial_.executed.empty() && trial_.executed.back().end == instruction.rva) {
        trial_.executed.back().end = instruction.next();
      } else if (site.is_visited) {
        trial_.executed.push_back({instruction.rva, instruction.next()});
      }
    }
    coalesce(trial_.executed);
    trial_.parts = graph.parts().ranges();
    trial_.fragments = graph.fragments();
    trial_.leftovers = find_leftovers(index_, bench_.decoder, graph, trial_.exploration, trial_.executed);
    const Writes& writes = trial_.exploration.accesses.writes;
    trial_.behaviour.slots_written = writes.slots;
    std::ranges::transform(writes.through_arguments, trial_.behaviour.reach.begin(), [](Interval offsets) {
      return static_cast<uint16_t>(std::clamp<int64_t>(offsets.high, -1, UINT16_MAX - 1) + 1);
    });
  }

  void list_calls() {
    std::vector<Call>& calls = trial_.calls;
    for (const Rva funclet : explorer_.graph().handlers().funclets()) {
      calls.push_back({.callee = funclet});
    }
    if (function_.primary && function_.primary->info.has_handler()) {
      calls.push_back({.callee = function_.primary->info.handler});
    }
    std::ranges::sort(calls, {}, &Call::callee);
    size_t count = 0;
    for (const Call call : calls) {
      if (count != 0 && calls[count - 1].callee == call.callee) {
        Call& first = calls[count - 1];
        first.restored &= call.restored;
        first.saves |= call.saves;
        first.is_tail_call = first.is_tail_call || call.is_tail_call;
        std::ranges::transform(first.room, call.room, first.room.begin(), std::ranges::min);
      } else {
        calls[count++] = call;
      }
    }
    calls.resize(count);
  }

  /// Compilers leave the nop out where the handler has nothing to do, so its data decides.
  void warn_if_handler_is_missed(const Path& path) {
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
                                 return guard.range.contains(path.rva);
                               });
    if (matters) {
      Finding finding = finding_for(
          {Rule::kCallBeforeEpilog, "the call returns into the epilog, so the handler is passed over"}, path);
      finding.impact = Impact::kExceptions;
      finding.rvas = {path.rva};
      finding.notes = {{path.rva, "no handler is called in an epilog"}};
      add_finding(std::move(finding));
    }
  }

  using EpisodeKey = std::tuple<Rva, Rva, RegisterSet, uint32_t, Guess, bool, bool, bool>;

  const FunctionIndex& index_;
  const Module& module_;
  Workbench& bench_;
  Callees& callees_;
  const Function& function_;
  const TrialOptions& options_;
  RegisterSet owed_;
  Context truth_;
  Value entry_rsp_;
  Explorer explorer_;
  Trial trial_;
  std::optional<Examiner> examiner_;
  std::vector<Episode> episodes_;
  std::map<EpisodeKey, uint32_t> episode_numbers_;
  const RuntimeFunction* row_ = nullptr;
  SteadyStretch steady_;
  bool has_called_ = false;
  /// Of the last call.
  std::optional<Rva> callee_;
  std::array<uint16_t, 4> room_{};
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
                const TrialOptions& options) {
  return Judge(index, bench, callees, function, options).run();
}

}  // namespace unspool
