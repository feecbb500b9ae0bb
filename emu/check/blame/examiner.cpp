#include "emu/check/blame/examiner.h"

#include "decode/tables/chain.h"
#include "emu/check/comparison.h"
#include "emu/check/unwinders/unspool_plugin.h"
#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

Rule rule_for(Answer::Status status) {
  switch (status) {
    case Answer::kFault:
      return Rule::kUnwinderFault;
    case Answer::kHang:
      return Rule::kUnwinderHang;
    case Answer::kWildRead:
      return Rule::kUnwinderWildRead;
    default:
      return Rule::kUnwinderMismatch;
  }
}

}  // namespace

Examiner::Examiner(ForeignUnwinder& unwinder, const Module& module, const ApxContext& truth, RegisterSet owed,
                   const Trails& trails)
    : unwinder_(unwinder),
      abilities_(unwinder.abilities()),
      module_(module),
      right_{{Answer::kUnwound, truth}},
      owed_(owed),
      trails_(trails) {}

bool Examiner::has_handler(Rva rva) const {
  const RuntimeFunction* row = module_.find_entry(rva);
  return row != nullptr && primary_link(module_, *row)
                               .map([](const Link& link) { return link.info.has_handler(); })
                               .value_or(false);
}

void Examiner::ask(const Path& path, Region region, bool tables_are_right, Impact impact) {
  // A loop that lowers RSP may go round thousands of times.
  constexpr unsigned kMostQuestionsAtOnePlace = 32;
  if (has_broken_down_ || ++times_asked_[path.rva] > kMostQuestionsAtOnePlace) {
    return;
  }
  const bool as_top_frame = (abilities_.lacks & UNSPOOL_LACKS_TOP_FRAMES) == 0;
  const bool as_return_address = abilities_.tells_frames_apart && path.at_return_address;
  if (abilities_.lacks != 0 &&
      (!(as_top_frame || as_return_address) || needs_any(abilities_.lacks, module_, path.rva, region))) {
    transcript_.others.push_back({path.rva, region});
    return;
  }
  const Snapshot state(path.state, module_.image_base + path.rva, Snapshot::Distance::kRealistic);
  const auto put = [&](bool is_return_address, uint8_t handler_type) {
    Question& question = questions_.emplace_back(state);
    question.is_return_address = is_return_address;
    question.handler_type = handler_type;
    question.callers_rsp = right_.answer.caller.gpr[kRsp];
    question.recoverable = tables_are_right ? owed_ : 0;
    places_.push_back({path.rva, region, path.history, impact});
    if (questions_.size() == abilities_.batch_size) {
      flush();
    }
  };
  put(!as_top_frame, kFlagExceptionHandler);
  if (as_top_frame && as_return_address) {
    put(true, kFlagExceptionHandler);
  }
  if ((abilities_.outputs & aspect_bit(Aspect::kHandler)) != 0 && has_handler(path.rva)) {
    put(as_return_address, kFlagTerminationHandler);
  }
}

void Examiner::flush() {
  if (!questions_.empty() && !has_broken_down_) {
    answers_.assign(questions_.size(), {});
    unwinder_.answer(questions_, answers_);
  }
  for (size_t index = 0; index < questions_.size() && !has_broken_down_; ++index) {
    judge(places_[index], questions_[index], answers_[index]);
  }
  questions_.clear();
  places_.clear();
}

void Examiner::judge(const Place& place, const Question& question, const Answer& answer) {
  has_broken_down_ = answer.is_breakdown();
  if (answer.status == Answer::kNotAsked || (question.recoverable == 0 && !has_broken_down_) ||
      (answer.status == Answer::kGaveUp && is_malformed_at(module_, place.rva))) {
    return;
  }
  if (answer.status == Answer::kDeclined) {
    transcript_.others.push_back({place.rva, place.region});
    return;
  }
  const RegisterSet compared = owed_ & abilities_.registers;
  Judgement judgement =
      answer.outputs != 0
          ? judge_answer(question, right_answer(module_, question, right_.answer.caller), answer, compared)
          : judge_answer(question, right_, answer, compared);
  const Reply reply{place.rva, place.region, judgement.right, question.is_return_address};
  // Nothing says what the outputs are for a malformed table.
  if (!judgement.wrong || (judgement.wrong > Aspect::kRegisters && is_malformed_at(module_, place.rva))) {
    transcript_.others.push_back(reply);
    return;
  }
  const bool has_rsp = answer.status == Answer::kUnwound;
  const Miss& miss = transcript_.misses.emplace_back(
      Miss{reply, rule_for(answer.status), *judgement.wrong, judgement.registers, place.impact,
           lead_of(place.history),
           has_rsp ? stack_position(answer.caller.gpr[kRsp], question.context.gpr[kRsp]) : "none",
           std::move(judgement.difference) + (question.is_return_address ? " (as a return address)" : "")});
  auto finding = std::ranges::find(findings_, miss.rule, &Finding::rule);
  if (finding == findings_.end()) {
    finding = findings_.insert(finding, {.path = trails_.turns(place.history.trail, kMostTurns)});
  }
  add_miss(miss, *finding);
}

std::shared_ptr<const Transcript> Examiner::finish(std::vector<Finding>& findings,
                                                   std::vector<Observation>& observations) {
  flush();
  std::ranges::move(findings_, std::back_inserter(findings));
  transcript_.settle();
  const std::vector<Miss>& misses = transcript_.misses;
  for (Observation& observation : observations) {
    const auto miss = std::ranges::lower_bound(misses, observation.rva, {}, &Miss::rva);
    if (miss != misses.end() && miss->rva == observation.rva && observation.difference.empty()) {
      observation.unwound_rsp = miss->unwound_rsp;
      observation.difference = miss->difference;
    }
  }
  return std::make_shared<Transcript>(std::move(transcript_));
}

void probe_with_bad_tables(ForeignUnwinder& unwinder, const Module& module, Rva entry,
                           std::vector<Finding>& findings) {
  const Path path{.state = entry_state({}, UINT32_MAX), .rva = entry};
  const Trails trails;
  std::vector<Observation> none;
  Examiner examiner(unwinder, module, callers_context(), UINT32_MAX, trails);
  examiner.ask(path, Region::kBody, false, Impact::kSampling);
  examiner.finish(findings, none);
}

}  // namespace unspool
