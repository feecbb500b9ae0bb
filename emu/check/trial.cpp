#include "emu/check/trial.h"

#include <fmt/format.h>

#include "emu/check/comparison.h"
#include "emu/check/diagnosis.h"
#include "emu/check/excuses.h"
#include "emu/check/unwinders/examiner.h"

namespace unspool {
namespace {

EntryKind entry_kind(const std::optional<Operation>& machine_frame) {
  if (!machine_frame) {
    return EntryKind::kCall;
  }
  return machine_frame->info != 0 ? EntryKind::kMachineFrameWithErrorCode : EntryKind::kMachineFrame;
}

Impact impact_at(const Path& path, const Instruction& instruction) {
  if (path.at_return_address) {
    return Impact::kExceptions;
  }
  const MemoryOperand memory = instruction.form != nullptr ? instruction.form->memory : MemoryOperand{};
  const bool may_fault = (memory.reads || memory.writes) && memory.base != kRsp && !memory.rip_relative;
  return may_fault || instruction.flows(Flow::kTrap) ? Impact::kFaults : Impact::kSampling;
}

class Judge final : public Observer {
 public:
  Judge(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
        const TrialOptions& options)
      : index_(index),
        module_(index.module()),
        callees_(callees),
        function_(function),
        options_(options),
        owed_(owed_registers(options.convention)),
        explorer_(index, bench, function, {.free_visits = options.free_visits, .watched = owed_}),
        entry_(make_entry(entry_kind(machine_frame_of(function)), options.shift)) {}

  Trial run() && {
    for (const Gpr reg : kNonvolatileGprs) {
      if ((owed_ & gpr_bit(reg)) == 0) {
        entry_.state.gpr_tags[reg].kind = Kind::kUnknown;
      }
    }
    if (options_.unwinder != nullptr) {
      examiner_.emplace(*options_.unwinder, entry_.caller, owed_, explorer_.trails());
    }
    trial_.exploration = explorer_.run(function_.start, entry_.state, *this);
    if (examiner_) {
      examiner_->finish(trial_.findings, trial_.observations);
    }
    trial_.parts = explorer_.code().parts();
    trial_.compared.reserve(explorer_.code().sites().size());
    for (const Site& site : explorer_.code().sites()) {
      if (site.is_shown) {
        trial_.compared.push_back(site.instruction.rva);
      }
    }
    trial_.depends_on_callees =
        made_a_call_ &&
        (trial_.depends_on_callees || trial_.exploration.unresolved_at || trial_.exploration.invalid_at);
    return std::move(trial_);
  }

  bool visit(Path& path, const Instruction& instruction) override {
    path.state.registers.rip = module_.image_base + path.rva;
    const UnwindResult<Frame> frame = unwind_frame(module_, path.state.registers, path.state.stack);
    if (!frame) {
      doubt("it runs into code whose tables cannot be used: " + describe(frame.error()));
      return false;
    }
    const RegisterSet wrong = wrong_registers(entry_.caller, frame->caller) & owed_;
    if (options_.observe) {
      trial_.observations.push_back(observe(entry_.caller, path, *frame, wrong));
    }
    if (examiner_ && !path.is_doubtful) {
      examiner_->ask(path, wrong == 0, impact_at(path, instruction));
    }
    if (wrong != 0) {
      judge(path, instruction, *frame, wrong);
      return false;
    }
    path.episode = 0;
    if (path.at_return_address && frame->region == Region::kEpilog) {
      warn_if_handler_is_missed(path);
    }
    return true;
  }

  bool would_be_well(const Path& path, Rva rva) override {
    Context context = path.state.registers;
    context.rip = module_.image_base + rva;
    const UnwindResult<Frame> frame = unwind_frame(module_, context, path.state.stack);
    return frame && (wrong_registers(entry_.caller, frame->caller) & owed_) == 0;
  }

  void leave(const Path& path, const Instruction& instruction) override {
    const State& state = path.state;
    ++trial_.exits;
    if (path.is_doubtful) {
      return;
    }
    trial_.switches_stack = trial_.switches_stack || state.rsp_is_guessed();
    trial_.is_unbalanced = trial_.is_unbalanced || state.rsp() != entry_.state.rsp();
    if (instruction.flows(Flow::kReturn) || state.rsp() == entry_.state.rsp()) {
      trial_.not_preserved |=
          differing_nonvolatiles(entry_.caller, state.registers) & ~path.changed_before_forcing;
    }
  }

  CallEffects effects_of(const Instruction& call) override {
    made_a_call_ = true;
    const bool has_code = call.form->is_direct && module_.is_code(call.target());
    const bool is_probe = Callees::is_stack_probe(call, explorer_.code());
    if (is_probe && !(has_code && options_.study_callees)) {
      return Callees::probe_effects();
    }
    if (options_.convention == Convention::kFramePointer) {
      return {.home_slots_kept = 0xf, .keeps_red_zone = true};
    }
    CallEffects effects = options_.study_callees ? callees_.learn(call) : CallEffects{};
    // A probe that could not be seen through, such as an import's thunk, is a probe all the same.
    return is_probe && (effects.gprs_kept & gpr_bit(kRax)) == 0 ? Callees::probe_effects() : effects;
  }

 private:
  /// A stretch of one path, and of those that fork from it, that is wrong for one cause.
  struct Episode {
    size_t finding;
    bool is_first;
    bool has_wrong_rsp;
  };

  void doubt(std::string reason) {
    if (trial_.doubts.empty()) {
      trial_.doubts.push_back(std::move(reason));
    }
  }

  void judge(Path& path, const Instruction& instruction, const Frame& frame, RegisterSet wrong) {
    trial_.depends_on_forcing = trial_.depends_on_forcing || path.is_forced;
    const Symptom symptom{function_, entry_.caller, path, frame, wrong};
    if (const std::optional<Excuse> excuse = find_excuse(index_, explorer_.code(), symptom)) {
      trial_.depends_on_callees = true;
      path.is_doubtful = path.is_doubtful || excuse->spoils_path;
      doubt(fmt::format("unwinding differs at {:#x}, but only {}", path.rva, excuse->reason));
      return;
    }
    const bool has_wrong_rsp = (wrong & kRspBit) != 0;
    if (path.episode == 0 || (has_wrong_rsp && !episodes_[path.episode - 1].has_wrong_rsp)) {
      start_episode(path, symptom);
    }
    const Episode& episode = episodes_[path.episode - 1];
    Finding& finding = trial_.findings[episode.finding];
    finding.rvas.push_back(path.rva);
    finding.registers |= wrong;
    finding.impact = std::max(finding.impact, impact_at(path, instruction));
    const bool continues_notes = finding.notes.empty() || finding.notes.back().rva == path.previous[0];
    if (episode.is_first && continues_notes && finding.notes.size() < kMostNotes) {
      finding.notes.push_back({path.rva, describe_difference(entry_.caller, path.state, frame, wrong)});
    }
  }

  void start_episode(Path& path, const Symptom& symptom) {
    Diagnosis diagnosis = diagnose(index_, explorer_.code(), symptom);
    // These two show in the code itself, whatever the callees do.
    const bool is_structural =
        diagnosis.rule == Rule::kInstructionInEpilog || diagnosis.rule == Rule::kJumpReadAsTailCall;
    trial_.depends_on_callees = trial_.depends_on_callees || !is_structural || path.state.rsp_is_guessed();
    const size_t count = trial_.findings.size();
    const size_t finding = finding_for(std::move(diagnosis), path);
    episodes_.push_back({finding, finding == count, (symptom.wrong & kRspBit) != 0});
    path.episode = static_cast<uint32_t>(episodes_.size());
  }

  size_t finding_for(Diagnosis diagnosis, const Path& path) {
    const auto known = std::ranges::find(trial_.findings, diagnosis.rule, &Finding::rule);
    if (known != trial_.findings.end()) {
      return static_cast<size_t>(known - trial_.findings.begin());
    }
    Finding& finding = trial_.findings.emplace_back();
    finding.rule = diagnosis.rule;
    finding.message = std::move(diagnosis.message);
    finding.advice = std::move(diagnosis.advice);
    finding.path = explorer_.trails().turns(path.trail, kMostTurns);
    finding.lead = lead_of(path.previous);
    return trial_.findings.size() - 1;
  }

  /// /GS gives a function a handler only to check its cookie, which the function has just done itself.
  bool has_stack_cookie() {
    return std::ranges::any_of(explorer_.code().sites(), [](const Site& site) {
      const Form* form = site.instruction.form;
      return site.instruction.is(ZYDIS_MNEMONIC_XOR) && form->effect == Effect::kCompute &&
             (form->second.is_gpr(kRsp) || form->second.is_gpr(kRbp));
    });
  }

  /// Compilers leave the nop out where the handler has nothing to do, so its data decides.
  void warn_if_handler_is_missed(const Path& path) {
    const Function* owner = index_.owner(path.rva);
    if (!function_.primary || !function_.primary->info.has_handler() || path.is_doubtful ||
        owner == nullptr || owner->entry != function_.entry || options_.convention != Convention::kWindows) {
      return;
    }
    const HandlerData& data = explorer_.handler_data();
    // MSVC leaves the state of a C++ function as it is over calls that cannot throw.
    if (data.format == HandlerData::kCxx3 || data.format == HandlerData::kCxx4) {
      return;
    }
    const bool matters = data.format == HandlerData::kUnknown
                             ? !has_stack_cookie()
                             : std::ranges::any_of(data.guards, [&](const auto& guard) {
                                 return guard.range.contains(path.rva);
                               });
    if (matters) {
      const Diagnosis diagnosis{Rule::kCallBeforeEpilog,
                                "the call returns into the epilog, so the handler is passed over"};
      Finding& finding = trial_.findings[finding_for(diagnosis, path)];
      finding.impact = Impact::kExceptions;
      finding.rvas.push_back(path.rva);
      if (finding.notes.empty()) {
        finding.notes.push_back({path.rva, "no handler is called in an epilog"});
      }
    }
  }

  const FunctionIndex& index_;
  const Module& module_;
  Callees& callees_;
  const Function& function_;
  TrialOptions options_;
  RegisterSet owed_;
  Explorer explorer_;
  Entry entry_;
  Trial trial_;
  std::optional<Examiner> examiner_;
  std::vector<Episode> episodes_;
  bool made_a_call_ = false;
};

}  // namespace

std::optional<Operation> machine_frame_of(const Function& function) {
  if (function.primary) {
    for (const Operation operation : function.primary->info.operations()) {
      if (operation.kind == Operation::kMachineFrame) {
        return operation;
      }
    }
  }
  return std::nullopt;
}

Trial run_trial(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                const TrialOptions& options) {
  return Judge(index, bench, callees, function, options).run();
}

}  // namespace unspool
