// The ways into a function that no instruction of its own takes: exceptions, labels and debuggers.
#include "emu/explore/explorer.h"

namespace unspool {

/// As __builtin_setjmp does, for other code to resume the function there.
bool Explorer::takes_label(const Instruction& instruction) const {
  return instruction.form->effect == Effect::kLoadAddress && instruction.form->memory.rip_relative &&
         graph_.parts().contains(instruction.reference());
}

/// The handler resumes the function with its nonvolatile registers and its frame as they are now.
void Explorer::raise_exception(const Path& path, const Site& site) {
  const bool is_call = site.instruction.flows(Flow::kCall);
  if (!observer_->is_in_body(path)) {
    return;
  }
  PathPtr resumed = schedule_.copy(path);
  // Filters and funclets reach the frame through the establisher frame.
  resumed->state.has_leaked = true;
  machine_.step_over_call({.writes = {}}, site.instruction.rva, resumed->state);
  resumed->rva = site.instruction.rva;
  resumed->history.previous[0] = is_call ? path.history.previous[1] : path.history.previous[0];
  resumed->at_return_address = resumed->after_call = false;
  resumed->has_called = true;
  std::vector<Rva> pads;
  if (site.has_pads) {
    graph_.handlers().pads_for(site.instruction, pads);
  }
  const bool is_guess = graph_.handlers().is_guessed();
  resumed->guess = is_guess && path.guess == Guess::kNothing ? Guess::kTarget : path.guess;
  for (const Rva pad : pads) {
    turn(schedule_.copy(*resumed), pad, Turn::kException);
  }
  if (is_call || takes_label(site.instruction)) {
    note_origin(thrown_, *resumed);
  }
  schedule_.release(std::move(resumed));
}

void Explorer::note_origin(Paths& origins, const Path& path) {
  has_new_origins_ = schedule_.absorb(origins, path) != nullptr || has_new_origins_;
}

/// The addresses in the function that something holds, but for its start.
std::vector<Rva> Explorer::labels() const {
  std::vector<Rva> labels;
  const auto add = [&](Range range) {
    std::ranges::copy_if(index_.references_in(range), std::back_inserter(labels),
                         [this](Rva rva) { return rva != function_.start && !index_.starts_function(rva); });
  };
  std::ranges::for_each(graph_.parts().ranges(), add);
  return labels;
}

bool Explorer::is_data(Rva rva) const {
  const auto holds = [rva](Range data) { return data.begin == rva || data.contains(rva); };
  return std::ranges::any_of(result_.data, holds) ||
         std::ranges::count(machine_.memory().accesses().data_in_code, rva) > 0 ||
         !graph_.parts().looks_like_code(rva);
}

bool Explorer::resume_at(const std::vector<Rva>& targets, const Paths& origins, Guess guess) {
  for (const Rva target : targets) {
    for (const PathPtr& origin : origins) {
      PathPtr path = schedule_.copy(*origin);
      path->from = kNoIndex;
      path->guess = path->guess == Guess::kNothing ? guess : path->guess;
      turn(std::move(path), target, guess == Guess::kNothing ? Turn::kException : Turn::kGuess);
    }
  }
  return !targets.empty() && !origins.empty();
}

bool Explorer::resume_postponed(bool after_breakpoints) {
  bool has_resumed = false;
  for (Postponed& waiting : std::exchange(postponed_, {})) {
    if ((waiting.entry == kNoRva) != after_breakpoints) {
      postponed_.push_back(std::move(waiting));
      continue;
    }
    const Path& path = *waiting.path;
    const Rva end = graph_.parts().around(path.rva).end;
    const bool goes_on = after_breakpoints
                             ? !graph_.is_visited(path.rva) && !is_data(path.rva) &&
                                   (end == 0 || skip_padding(module_, decoder_, {path.rva, end}) != end)
                             : claims_.at(waiting.entry) == path.history.previous[0];
    if (goes_on) {
      go(std::move(waiting.path), kNoIndex);
      has_resumed = true;
    }
  }
  return has_resumed;
}

/// Called when no path waits. Starts the surest of those that may be left, and returns whether there are any.
bool Explorer::resume() {
  if (resume_postponed(false)) {
    return true;
  }
  const bool has_new_origins = std::exchange(has_new_origins_, false);
  if (has_new_origins && resume_at(graph_.handlers().continuations(), thrown_, Guess::kNothing)) {
    owes_guesses_ = true;
    return true;
  }
  const bool repeats_guesses = std::exchange(owes_guesses_, false) || has_new_origins;
  if (notes_origins_) {
    // A jump to an unknown place may go to any label. Otherwise a label that nothing has reached is where a
    // catch funclet or __builtin_longjmp resumes the function.
    std::vector<Rva> candidates = labels();
    std::ranges::copy(graph_.handlers().all_pads(), std::back_inserter(candidates));
    sort_unique(candidates);
    std::erase_if(candidates, [&](Rva rva) {
      if (guessed_labels_.contains(rva)) {
        return !repeats_guesses;
      }
      return (lost_.empty() && graph_.is_visited(rva)) || is_data(rva);
    });
    guessed_labels_.insert(candidates.begin(), candidates.end());
    if (resume_at(candidates, lost_.empty() ? thrown_ : lost_, Guess::kTarget)) {
      return true;
    }
    result_.may_have_other_ways_in =
        result_.may_have_other_ways_in || (!candidates.empty() && thrown_.empty());
  }
  return resume_postponed(true);
}

}  // namespace unspool
