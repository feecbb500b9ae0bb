#include "emu/check/blame/examiner.h"

#include <fmt/format.h>

#include "emu/check/comparison.h"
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

/// Says where on the stack a wrong value came from, if it came from there.
std::string origin_of(uint64_t bits, const Question& question) {
  for (const Question::Slot& slot : std::span(question.slots).first(question.slot_count)) {
    if (slot.bits == bits) {
      return fmt::format("[{}]", stack_position(slot.address, question.context.gpr[kRsp]));
    }
  }
  return "no saved value";
}

std::string describe_miss(const Context& truth, const Question& question, const Answer& answer,
                          RegisterSet wrong) {
  if (answer.status != Answer::kUnwound) {
    return answer.status == Answer::kGaveUp ? "the unwinder gives up" : answer.detail.data();
  }
  const RegisterSet one = leading_register(wrong);
  const uint64_t rsp = question.context.gpr[kRsp];
  if (one == kRspBit) {
    return fmt::format("caller's RSP is {}, the unwinder gives {}", stack_position(truth.gpr[kRsp], rsp),
                       stack_position(answer.caller.gpr[kRsp], rsp));
  }
  const auto place = [&](const Context& context) {
    return value_of(one, context) == value_of(one, question.context)
               ? "the register's value"
               : origin_of(value_of(one, context), question);
  };
  return fmt::format("{} should be {}, the unwinder gives {}", register_name(one), place(truth),
                     place(answer.caller));
}

}  // namespace

void Examiner::ask(const Path& path, uint64_t rip, bool tables_are_right, Impact impact) {
  // A loop that lowers RSP may go round thousands of times.
  constexpr unsigned kMostQuestionsAtOnePlace = 32;
  if (has_broken_down_ || ++times_asked_[path.rva] > kMostQuestionsAtOnePlace) {
    return;
  }
  questions_.emplace_back(Snapshot(path.state, rip, Snapshot::Distance::kRealistic));
  places_.push_back({path.rva, path.history, tables_are_right, impact});
  if (questions_.size() == unwinder_.batch_size()) {
    flush();
  }
}

void Examiner::flush() {
  answers_.assign(questions_.size(), {});
  if (!questions_.empty()) {
    unwinder_.answer(questions_, answers_);
  }
  for (size_t index = 0; index < answers_.size() && !has_broken_down_; ++index) {
    judge(places_[index], questions_[index], answers_[index]);
  }
  questions_.clear();
  places_.clear();
}

void Examiner::judge(const Place& place, const Question& question, const Answer& answer) {
  const RegisterSet wrong =
      answer.status == Answer::kUnwound ? wrong_registers(truth_, answer.caller) & compared_ : 0;
  has_broken_down_ = answer.status == Answer::kFault || answer.status == Answer::kHang;
  if (!has_broken_down_ && (!place.tables_are_right || (answer.status == Answer::kUnwound && wrong == 0))) {
    return;
  }
  const Rule rule = rule_for(answer.status);
  const std::string difference = describe_miss(truth_, question, answer, wrong);
  auto finding = std::ranges::find(findings_, rule, &Finding::rule);
  if (finding == findings_.end()) {
    const std::string message = rule == Rule::kUnwinderMismatch
                                    ? "the tables are right, and the unwinder under test is wrong"
                                    : "the unwinder under test fails";
    finding = findings_.insert(finding, {.rule = rule,
                                         .message = message,
                                         .lead = lead_of(place.history),
                                         .path = trails_.turns(place.history.trail, kMostTurns)});
  }
  finding->rvas.push_back(place.rva);
  finding->registers |= wrong;
  finding->impact = std::max(finding->impact, place.impact);
  if (finding->notes.empty() ||
      (finding->notes.back().rva == place.history.previous[0] && finding->notes.size() < kMostNotes)) {
    finding->notes.push_back({place.rva, difference});
  }
  const bool has_rsp = answer.status == Answer::kUnwound;
  misses_.push_back({place.rva,
                     has_rsp ? stack_position(answer.caller.gpr[kRsp], question.context.gpr[kRsp]) : "none",
                     difference});
}

void Examiner::finish(std::vector<Finding>& findings, std::vector<Observation>& observations) {
  flush();
  std::ranges::move(findings_, std::back_inserter(findings));
  std::ranges::stable_sort(misses_, {}, &Miss::rva);
  for (Observation& observation : observations) {
    const auto miss = std::ranges::lower_bound(misses_, observation.rva, {}, &Miss::rva);
    if (miss != misses_.end() && miss->rva == observation.rva && observation.difference.empty()) {
      observation.unwound_rsp = miss->unwound_rsp;
      observation.difference = miss->difference;
    }
  }
}

void probe_with_bad_tables(ForeignUnwinder& unwinder, uint64_t image_base, Rva entry,
                           std::vector<Finding>& findings) {
  const Path path{.state = entry_state({}, UINT32_MAX), .rva = entry};
  const Context truth = callers_context();
  const Trails trails;
  std::vector<Observation> none;
  Examiner examiner(unwinder, truth, UINT32_MAX, trails);
  examiner.ask(path, image_base + entry, false, Impact::kSampling);
  examiner.finish(findings, none);
}

}  // namespace unspool
