#include "emu/check/episode_log.h"

#include "emu/check/comparison.h"

namespace unspool {
namespace {

bool has_loaded_from_elsewhere(const FlowGraph& graph, const Path& path) {
  const Rva last = path.history.previous[0];
  const Form* form = last != kNoRva ? graph.parts().decode(last).form : nullptr;
  return form != nullptr && form->memory.reads &&
         (form->memory.base >= kGprCount || !path.state.any_gpr(form->memory.base).is_on_stack());
}

}  // namespace

Impact impact_at(const Path& path, const Instruction& instruction) {
  if (path.at_return_address) {
    return Impact::kExceptions;
  }
  const MemoryOperand memory = instruction.form != nullptr ? instruction.form->memory : MemoryOperand{};
  const bool may_fault = (memory.reads || memory.writes) && memory.base != kRsp && !memory.rip_relative;
  return may_fault || instruction.flows(Flow::kTrap) ? Impact::kFaults : Impact::kSampling;
}

void EpisodeLog::extend(const Path& path, const Instruction& instruction) {
  Finding& finding = episodes_[path.episode - 1].finding;
  finding.rvas.push_back(path.rva);
  finding.impact = std::max(finding.impact, impact_at(path, instruction));
}

void EpisodeLog::note_difference(Path& path, const Instruction& instruction, const Symptom& symptom,
                                 bool callee_is_seen) {
  const Episode* current = path.episode != 0 ? &episodes_[path.episode - 1] : nullptr;
  if (current == nullptr || current->guess != path.guess ||
      has_another_cause(index_, explorer_.graph().parts(), current->finding.rule, current->has_wrong_rsp,
                        symptom)) {
    path.episode = episode_for(symptom, callee_is_seen);
  }
  extend(path, instruction);
  note_separate_faults(instruction, symptom, callee_is_seen);
  Finding& finding = episodes_[path.episode - 1].finding;
  finding.registers |= symptom.wrong & ~episodes_[path.episode - 1].set_apart;
  const bool continues_notes = finding.notes.empty() || finding.notes.back().rva == path.history.previous[0];
  if (continues_notes && finding.notes.size() < kMostNotes) {
    finding.notes.push_back(
        {path.rva, describe_difference(symptom.truth, symptom.state, symptom.frame, symptom.wrong)});
  }
}

/// So that one fault does not hide the next, each gets an episode of one instruction beside the path's own.
void EpisodeLog::note_separate_faults(const Instruction& instruction, const Symptom& symptom,
                                      bool callee_is_seen) {
  Episode& own = episodes_[symptom.path.episode - 1];
  const RegisterSet fresh = separate_faults(own.finding.rule, symptom) & ~(own.leader | own.set_apart);
  own.set_apart |= fresh;
  for_each_bit(fresh, [&](unsigned bit) {
    Symptom single = symptom;
    single.wrong = 1U << bit;
    Finding& finding = episodes_[episode_for(single, callee_is_seen) - 1].finding;
    finding.rvas = {symptom.path.rva};
    finding.registers = single.wrong;
    finding.impact = impact_at(symptom.path, instruction);
    finding.notes = {
        {symptom.path.rva, describe_difference(symptom.truth, symptom.state, symptom.frame, single.wrong)}};
  });
}

Episode EpisodeLog::begin_episode(const Symptom& symptom) const {
  const Path& path = symptom.path;
  const FlowGraph& graph = explorer_.graph();
  const bool has_wrong_rsp = (symptom.wrong & kRspBit) != 0;
  const Gpr base =
      function_.primary ? describe_record(function_.primary->info).frame_register.value_or(kRsp) : kRsp;
  const auto is_merged = [this](const Value& value) {
    return !value.is_fixed() && explorer_.symbols().meaning(value).kind != Meaning::kPadding;
  };
  const bool has_merged_base = is_merged(path.state.rsp()) || is_merged(path.state.gprs[base]);
  const bool is_at_join = path.site != kNoIndex && graph.sites()[path.site].starts_block;
  return {.rva = path.rva,
          .culprit = path.history.previous[0],
          .has_wrong_rsp = has_wrong_rsp,
          .leader = leading_register(symptom.wrong),
          .follows = path.episode,
          .guess = path.guess,
          .is_exact = path.is_exact,
          .has_called = path.has_called,
          .has_branched = path.has_branched,
          .may_be_ruled_out = path.may_be_ruled_out,
          .falls_from_call = path.after_call && !path.at_return_address && is_at_join,
          .enters_row = index_.piece_around(path.rva).begin == path.rva,
          .has_blurred_turn = path.has_blurred_turn,
          .has_extra_round = path.has_extra_round,
          .is_blurred = has_wrong_rsp ? has_merged_base : (values_of(symptom.wrong) & path.blurred) != 0,
          .counts_from_other_stack = base != kRsp && symptom.frame.region == Region::kEpilog &&
                                     symptom.is_on_other_stack &&
                                     !graph.parts().decode(path.rva).flows(Flow::kJump),
          .has_loaded_from_elsewhere = !has_wrong_rsp && has_loaded_from_elsewhere(graph, path),
          .saves_for_system_v = (restored_by(symptom.frame) & kChangedBySystemV) == kChangedBySystemV};
}

/// Paths that go wrong in the same way share one. Returns its number plus one.
uint32_t EpisodeLog::episode_for(const Symptom& symptom, bool callee_is_seen) {
  const Path& path = symptom.path;
  const Key key{path.rva,      path.history.previous[0], symptom.wrong,        path.episode, path.guess,
                path.is_exact, path.has_extra_round,     path.has_blurred_turn};
  const auto [known, is_new] = numbers_.try_emplace(key, static_cast<uint32_t>(episodes_.size() + 1));
  if (is_new) {
    Episode& episode = episodes_.emplace_back(begin_episode(symptom));
    episode.callee_is_unseen = !callee_is_seen;
    episode.finding = finding_for(diagnose(index_, explorer_.graph().parts(), symptom), path);
  }
  return known->second;
}

Finding EpisodeLog::finding_for(Diagnosis diagnosis, const Path& path) const {
  return {.rule = diagnosis.rule,
          .message = std::move(diagnosis.message),
          .advice = std::move(diagnosis.advice),
          .lead = lead_of(path.history),
          .path = explorer_.trails().turns(path.history.trail, kMostTurns)};
}

std::vector<Episode> EpisodeLog::finish() && {
  const FlowGraph& graph = explorer_.graph();
  for (Episode& episode : episodes_) {
    const SiteId site = graph.find(episode.rva);
    episode.has_right_rival = site != kNoIndex && graph.sites()[site].was_well;
  }
  return std::move(episodes_);
}

}  // namespace unspool
