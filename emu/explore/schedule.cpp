#include "emu/explore/schedule.h"

namespace unspool {
namespace {

/// A loop that moves RSP brings a new frame in each round.
constexpr ptrdiff_t kMostFramesAtHead = 4;

Paths& spare_paths() {
  thread_local Paths spare;
  return spare;
}

/// Empty lists that have room.
std::vector<Paths>& spare_lists() {
  thread_local std::vector<Paths> spare;
  return spare;
}

/// Whether a path has the frame of one that waits. Hundreds may wait with one frame, and the first of them
/// answers for all but the one that takes the merges.
bool is_peer(const Path& path, const Path& other) {
  if (other.guess != path.guess || path.guess == Guess::kFrames) {
    return other.guess == path.guess;
  }
  return other.is_exact && other.first_peer != &other ? other.first_peer == path.first_peer
                                                      : have_same_frame(other.state, path.state);
}

uint8_t depth_bit(const Ordering::Loop& loop) {
  return static_cast<uint8_t>(1U << std::min(loop.depth, 7U));
}

}  // namespace

Schedule::~Schedule() {
  for (auto& [head, state] : loops_) {
    std::ranges::for_each(state.kept, [](PathPtr& path) { release(std::move(path)); });
  }
}

PathPtr Schedule::copy(const Path& path) {
  Paths& spare = spare_paths();
  if (spare.empty()) {
    return std::make_unique<Path>(path);
  }
  PathPtr fresh = std::move(spare.back());
  spare.pop_back();
  *fresh = path;
  return fresh;
}

void Schedule::release(PathPtr path) {
  constexpr size_t kMostSparePaths = 512;
  if (Paths& spare = spare_paths(); spare.size() < kMostSparePaths) {
    spare.push_back(std::move(path));
  }
}

void Schedule::merge(Path& path, const Path& other, ValueSet blurred) {
  path.blurred |= blurred | other.blurred;
  path.is_exact = false;
  path.has_called = path.has_called || other.has_called;
  path.has_branched = true;
  path.counted_depths &= other.counted_depths;
  for (size_t depth = 0; depth < path.lanes.size(); ++depth) {
    path.lanes[depth] = path.lanes[depth] == other.lanes[depth] ? path.lanes[depth] : 0;
  }
  path.after_call = path.after_call && other.after_call;
  path.at_return_address = path.at_return_address && other.at_return_address;
  path.has_blurred_turn = path.has_blurred_turn && other.has_blurred_turn;
  path.has_extra_round = path.has_extra_round && other.has_extra_round;
  path.steady = path.episode == other.episode ? path.steady : Range();
  path.episode = path.episode != 0 ? path.episode : other.episode;
}

void Schedule::join(Paths& paths, PathPtr path) {
  const size_t quota = precision_.exact_paths;
  Path* merged = nullptr;
  size_t peers = 0;
  size_t other_frames = 0;
  steps_ += 1 + (paths.size() / 4);
  path->first_peer = path.get();
  for (const PathPtr& other : paths) {
    if (!is_peer(*path, *other)) {
      ++other_frames;
      continue;
    }
    path->first_peer = path->first_peer == path.get() ? other->first_peer : path->first_peer;
    const bool is_as_sure = (other->is_exact || !path->is_exact) && other->after_call == path->after_call &&
                            other->has_extra_round == path->has_extra_round;
    if (quota != 0 && is_as_sure && are_equal(other->state, path->state)) {
      return release(std::move(path));
    }
    peers += other->is_exact == path->is_exact ? 1U : 0U;
    merged = quota == 0 || !other->is_exact || path->guess == Guess::kFrames ? other.get() : merged;
  }
  const size_t room = (2 * quota) + kMostFrames;
  const bool stays_apart = peers < quota && paths.size() < room && path->guess == Guess::kNothing;
  if (precision_.drops_paths && peers != 0 && !stays_apart) {
    return release(std::move(path));
  }
  if (merged != nullptr && !stays_apart) {
    merge(*merged, *path, joiner_.merge(merged->state, path->state));
    return release(std::move(path));
  }
  if (other_frames >= (quota == 0 ? 0 : room) + kMostFrames && path->guess != Guess::kFrames) {
    path->guess = Guess::kFrames;
    return join(paths, std::move(path));
  }
  // It is the one that later paths of its frame merge with.
  path->is_exact =
      path->is_exact && (stays_apart || peers == 0) && (quota == 0 || path->guess == Guess::kNothing);
  paths.push_back(std::move(path));
}

Path* Schedule::absorb(Paths& kept, const Path& path, LoopSet counted, uint32_t depth) {
  steps_ += 1 + (kept.size() / 4);
  const auto shares_lane = [&](const PathPtr& other) {
    return depth >= path.lanes.size() || other->lanes[depth] == path.lanes[depth];
  };
  auto same = std::ranges::find_if(kept, [&](const PathPtr& other) {
    return other->guess == path.guess && shares_lane(other) && have_same_frame(other->state, path.state);
  });
  const auto has_other_rsp = [&](const PathPtr& other) {
    return shares_lane(other) && other->state.rsp() != path.state.rsp();
  };
  const bool is_full = same == kept.end() &&
                       (path.guess == Guess::kFrames ||
                        std::ranges::count_if(kept, shares_lane) >= static_cast<ptrdiff_t>(2 * kMostFrames) ||
                        std::ranges::count_if(kept, has_other_rsp) >= kMostFramesAtHead);
  if (is_full) {
    same = std::ranges::find(kept, Guess::kFrames, &Path::guess);
    loops_that_push_ |= counted;
    has_open_loop_that_pushes_ = has_open_loop_that_pushes_ || (counted == 0 && depth != kNoIndex);
  }
  if (same == kept.end()) {
    kept.push_back(copy(path));
    kept.back()->guess = is_full ? Guess::kFrames : path.guess;
    return kept.back().get();
  }
  const Joiner::Widening widening = joiner_.widen((*same)->state, path.state, counted);
  merge(**same, path, widening.blurred);
  if (widening.has_changed) {
    (*same)->history = path.history;
  }
  return widening.has_changed ? same->get() : nullptr;
}

void Schedule::add(PathPtr path) {
  if (precision_.drops_paths && path->guess != Guess::kNothing) {
    return release(std::move(path));
  }
  const Ordering& ordering = graph_.ordering();
  uint32_t position = graph_.site(path->site).position;
  // A path that goes back to the head of a loop waits until all others have finished the round.
  if (path->from != kNoIndex && graph_.site(path->from).position >= position) {
    position = ordering.loops[ordering.positions[position].loop].end;
  }
  if (is_rehearsing() && !ordering.loops[rehearsals_.back().loop].contains(position)) {
    spoil_rehearsal();
    return release(std::move(path));
  }
  if (waiting_[position].empty()) {
    queue_.push_back(position);
    std::ranges::push_heap(queue_, std::greater());
    if (std::vector<Paths>& spare = spare_lists(); !spare.empty()) {
      waiting_[position] = std::move(spare.back());
      spare.pop_back();
    }
    path->first_peer = path.get();
    waiting_[position].push_back(std::move(path));
  } else {
    join(waiting_[position], std::move(path));
  }
}

void Schedule::add_last(PathPtr path) {
  const uint32_t position = graph_.site(path->site).position;
  const Ordering& ordering = graph_.ordering();
  const uint32_t loop = ordering.positions[position].loop;
  const bool comes_next = position == graph_.site(path->from).position + 1 && ready_.empty() &&
                          (queue_.empty() || queue_.front() > position);
  const bool starts_loop = loop != kNoIndex && ordering.loops[loop].head == position;
  if (comes_next && !starts_loop && precision_.exact_paths == 0 && !is_rehearsing()) {
    ready_.push_back(std::move(path));
  } else {
    add(std::move(path));
  }
}

PathPtr Schedule::next() {
  const Ordering& ordering = graph_.ordering();
  while (ready_.empty()) {
    if (is_rehearsing() && (queue_.empty() || queue_.front() > ordering.loops[rehearsals_.back().loop].end)) {
      finish_rehearsal({});
      continue;
    }
    if (queue_.empty()) {
      return nullptr;
    }
    std::ranges::pop_heap(queue_, std::greater());
    const uint32_t position = queue_.back();
    queue_.pop_back();
    Paths& arrivals = waiting_[position];
    const auto [node, loop] = ordering.positions[position];
    if (node == kNoIndex && is_rehearsing() && rehearsals_.back().loop == loop) {
      finish_rehearsal(arrivals);
    } else if (node == kNoIndex) {
      finish_round(loop, arrivals);
    } else if (loop != kNoIndex && ordering.loops[loop].head == position) {
      enter_loop(loop, arrivals);
    } else {
      std::ranges::move(arrivals, std::back_inserter(ready_));
    }
    arrivals.clear();
    spare_lists().push_back(std::exchange(arrivals, {}));
    std::ranges::reverse(ready_);
  }
  PathPtr path = std::move(ready_.back());
  ready_.pop_back();
  return path;
}

Paths Schedule::withdraw() {
  Paths paths;
  std::ranges::sort(queue_);
  for (const uint32_t position : queue_) {
    std::ranges::move(std::exchange(waiting_[position], {}), std::back_inserter(paths));
  }
  queue_.clear();
  return paths;
}

void Schedule::restart() {
  waiting_.resize(graph_.ordering().positions.size());
  states_.assign(graph_.ordering().loops.size(), nullptr);
}

Schedule::LoopState& Schedule::state_of(uint32_t loop) {
  const Ordering& ordering = graph_.ordering();
  if (states_[loop] == nullptr) {
    states_[loop] = &loops_[ordering.positions[ordering.loops[loop].head].node];
  }
  return *states_[loop];
}

LoopSet Schedule::bit_of(uint32_t loop) const {
  const Ordering& ordering = graph_.ordering();
  const Rva head = graph_.site(ordering.positions[ordering.loops[loop].head].node).instruction.rva;
  return LoopSet{1} << (scramble(head) % 64);
}

void Schedule::note_branch(Path& path, const Site& branch, const Facts& facts, bool is_decided) {
  constexpr int kDeepest = 8;
  const Ordering& ordering = graph_.ordering();
  const auto stays_in = [&](SiteId site, uint32_t loop) {
    return site != kNoIndex && ordering.loops[loop].contains(graph_.site(site).position);
  };
  uint32_t loop = ordering.positions[branch.position].loop;
  for (int depth = 0; depth < kDeepest && loop != kNoIndex &&
                      !(stays_in(branch.next, loop) && stays_in(branch.target, loop));
       ++depth, loop = ordering.loops[loop].parent) {
    LoopState& state = state_of(loop);
    has_counted_loop_ = has_counted_loop_ || facts.signature() != 0;
    state.has_open_exit = state.has_open_exit || !is_decided;
    state.signature += is_decided ? facts.signature() : 0;
    if (is_decided && facts.signature() != 0) {
      path.counted_depths |= depth_bit(ordering.loops[loop]);
    }
  }
}

LoopSet Schedule::bit_if_counted(uint32_t loop) {
  return loop != kNoIndex && state_of(loop).is_counted ? bit_of(loop) : 0;
}

void Schedule::widen_at_head(uint32_t loop, LoopState& state, Paths& arrivals, LoopSet counted) {
  Scratch<const Path*> changed;
  for (PathPtr& path : arrivals) {
    const Path* kept = absorb(state.kept, *path, counted, graph_.ordering().loops[loop].depth);
    if (kept != nullptr && std::ranges::count(changed, kept) == 0) {
      changed.push_back(kept);
    }
    release(std::move(path));
  }
  for (const Path* path : changed) {
    ready_.push_back(copy(*path));
  }
}

void Schedule::enter_loop(uint32_t loop, Paths& arrivals) {
  LoopState& state = state_of(loop);
  if (state.kept.empty()) {
    state = {.steps_at_entry = steps_};
  }
  state.signature = 0;
  const Ordering::Loop& extent = graph_.ordering().loops[loop];
  for (const PathPtr& path : arrivals) {
    path->counted_depths &= static_cast<uint8_t>(~depth_bit(extent));
    if (extent.depth < path->lanes.size()) {
      const bool has_room = state.lanes < std::min(2 * precision_.exact_paths, 255U);
      path->lanes[extent.depth] = has_room ? ++state.lanes : 0;
    }
  }
  // What differs from the last time that it was entered is the doing of the loop around it.
  const LoopSet own = bit_if_counted(loop);
  widen_at_head(loop, state, arrivals,
                own != 0 || state.has_stopped_running ? own : bit_if_counted(extent.parent));
}

/// Whether the bounds allow a counted loop another round.
bool Schedule::may_run(uint32_t loop, const LoopState& state) const {
  constexpr uint32_t kRoundsOfShortLoop = 300;
  // The first trial that keeps paths apart is run on every function that looks wrong, and must be cheap.
  const uint64_t most_steps = precision_.exact_paths == 1 ? 2'000 : 30'000;
  if ((precision_.loops_to_run & bit_of(loop)) != 0 && !state.has_open_exit) {
    return loop_steps_ < kLoopSteps;
  }
  return state.rounds < kRoundsOfShortLoop && loop_steps_ < most_steps;
}

/// What the earlier rounds knew must not blur the next.
void Schedule::forget_rounds(uint32_t loop) {
  const std::vector<Ordering::Loop>& loops = graph_.ordering().loops;
  for (uint32_t inner = loop; inner < loops.size() && loops[loop].contains(loops[inner].head); ++inner) {
    for (PathPtr& path : std::exchange(state_of(inner).kept, {})) {
      release(std::move(path));
    }
  }
}

/// A loop is counted if a branch that leaves it is decided by known numbers, which differ in each round.
void Schedule::finish_round(uint32_t loop, Paths& arrivals) {
  LoopState& state = state_of(loop);
  const bool counts = state.signature != 0 && state.signature != state.last_signature;
  state.last_signature = std::exchange(state.signature, 0);
  const uint8_t own_bit = depth_bit(graph_.ordering().loops[loop]);
  for (const PathPtr& path : arrivals) {
    // The count bounds nothing if there is a way round that does not test it.
    state.has_open_exit = state.has_open_exit || (path->counted_depths & own_bit) == 0;
    path->counted_depths &= static_cast<uint8_t>(~own_bit);
    path->has_extra_round = path->has_extra_round || state.has_open_exit;
  }
  const bool has_left = precision_.drops_paths && state.has_open_exit;
  const bool is_wanted = precision_.exact_paths != 0 || (precision_.loops_to_run & bit_of(loop)) != 0;
  if (is_wanted && !has_left && !state.has_stopped_running && counts && may_run(loop, state)) {
    loop_steps_ += state.rounds != 0 ? steps_ - steps_at_last_round_ : 0;
    steps_at_last_round_ = steps_;
    ++state.rounds;
    forget_rounds(loop);
    if (!begin_rehearsals(loop, state, arrivals)) {
      std::ranges::move(arrivals, std::back_inserter(ready_));
    }
    return;
  }
  if (precision_.drops_paths) {
    std::ranges::for_each(arrivals, [](PathPtr& path) { release(std::move(path)); });
    return;
  }
  if (!std::exchange(state.has_stopped_running, true)) {
    const bool has_run = (precision_.loops_to_run & bit_of(loop)) != 0;
    state.is_counted = counts && !(has_run && state.has_open_exit);
  }
  widen_at_head(loop, state, arrivals, bit_if_counted(loop));
}

}  // namespace unspool
