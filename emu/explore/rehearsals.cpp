// How the schedule passes over the rounds of a long counted loop that are all alike.
//
// A rehearsal is one round that stands for many. It is believed only if it stays in the loop, does nothing
// doubtful, and ends as the next round would begin. Otherwise it is thrown away, and fewer rounds are tried.
#include "emu/explore/schedule.h"

namespace unspool {

bool Schedule::begin_rehearsals(uint32_t loop, LoopState& state, Paths& arrivals) {
  // A loop that is run keeps values that a rehearsal blurs, which matters where paths are kept apart.
  const bool keeps_values = precision_.exact_paths != 0;
  const uint64_t steps_to_run = keeps_values ? 2000 : 300;
  const uint32_t rounds_to_run = keeps_values ? 250 : 12;
  const bool is_long = steps_ - state.steps_at_entry >= steps_to_run || state.rounds >= rounds_to_run;
  if (state.has_rehearsed || state.has_open_exit || arrivals.size() != 1 || !is_long) {
    state.recent.clear();
    return false;
  }
  const State& now = arrivals.front()->state;
  if (state.recent.size() < 2) {
    state.recent.push_back(now);
    return false;
  }
  state.has_rehearsed = true;
  if (!have_same_frame(state.recent[0], now) || !have_same_frame(state.recent[1], now)) {
    return false;
  }
  const Progression progression(joiner_, state.recent[0], state.recent[1], now, bit_of(loop));
  rehearsals_.push_back({loop, std::move(arrivals.front()), progression});
  rehearse();
  return true;
}

void Schedule::rehearse() {
  Rehearsal& rehearsal = rehearsals_.back();
  rehearsal.is_spoilt = false;
  ready_.push_back(copy(*rehearsal.path));
  ready_.back()->state = rehearsal.progression.suppose(rehearsal.rounds);
}

/// The number of rounds grows until it is too great, and then closes in on the most that are alike.
void Schedule::finish_rehearsal(const Paths& arrivals) {
  constexpr int64_t kGrowth = 8;
  constexpr int64_t kMostRounds = int64_t{1} << 40U;
  Rehearsal& rehearsal = rehearsals_.back();
  const auto continues = [&](const PathPtr& path) {
    return rehearsal.progression.is_continued_by(path->state);
  };
  const bool holds = !rehearsal.is_spoilt && !arrivals.empty() && std::ranges::all_of(arrivals, continues);
  if (holds) {
    rehearsal.progression.advance();
    rehearsal.path->state = rehearsal.progression.current();
    // More rounds may be alike after the one that differs.
    LoopState& state = state_of(rehearsal.loop);
    state.has_rehearsed = false;
    state.rounds = 1;
    state.steps_at_entry = steps_;
  }
  rehearsal.has_overshot = rehearsal.has_overshot || !holds || rehearsal.rounds > kMostRounds;
  rehearsal.rounds = rehearsal.has_overshot ? rehearsal.rounds / 2 : rehearsal.rounds * kGrowth;
  forget_rounds(rehearsal.loop);
  state_of(rehearsal.loop).has_open_exit = false;
  state_of(rehearsal.loop).signature = 0;
  if (rehearsal.rounds > 1) {
    return rehearse();
  }
  ready_.push_back(std::move(rehearsal.path));
  rehearsals_.pop_back();
}

}  // namespace unspool
