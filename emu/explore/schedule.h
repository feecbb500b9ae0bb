#pragma once

#include <memory>
#include <unordered_map>

#include "emu/explore/ledger.h"
#include "emu/explore/path.h"
#include "emu/state/progression.h"

namespace unspool {

using PathPtr = std::unique_ptr<Path>;
using Paths = std::vector<PathPtr>;

/// How much is kept apart. Every setting but `drops_paths` is sound; the dearer ones leave less in doubt.
struct Precision {
  /// How many paths with one frame pass a join unmerged.
  unsigned exact_paths = 0;
  /// Counted loops that run round by round. With `exact_paths`, the short ones all do.
  LoopSet loops_to_run = 0;
  /// Numbers are forgotten early. The exploration gives up as soon as something is wrong or depends on one.
  bool is_rough = false;
  /// A path that would be merged is dropped. That can show a fault, and proves nothing to be right.
  bool drops_paths = false;
};

/// Holds the paths that wait to run, and applies the join rule to them.
///
/// A block runs when all that leads to it has run, so most run once. At the head of a loop the states are
/// kept, and the loop goes round until no path brings anything new.
class Schedule {
 public:
  Schedule(FlowGraph& graph, Joiner joiner, Precision precision)
      : graph_(graph), joiner_(joiner), precision_(precision) {}
  ~Schedule();
  Schedule(const Schedule&) = delete;
  Schedule& operator=(const Schedule&) = delete;

  /// Paths are used again, with the room that their lists have.
  static PathPtr copy(const Path& path);
  static void release(PathPtr path);

  /// The path's site must start a block.
  void add(PathPtr path);
  /// The same for the last path that leaves a block. It need not wait if its own block comes next.
  void add_last(PathPtr path);
  /// Null if nothing waits.
  PathPtr next();
  bool is_empty() const { return ready_.empty() && queue_.empty() && !is_rehearsing(); }
  /// Whether the graph must stay as it is, as when more paths are about to run the block that the last one
  /// ran.
  bool is_in_block() const { return !ready_.empty() || is_rehearsing(); }
  /// Takes back all that waits, for when the graph changes. `restart` follows.
  Paths withdraw();
  void restart();

  /// Tells the loops that a conditional branch leaves whether known numbers decided it.
  void note_branch(Path& path, const Site& branch, const Facts& facts, bool is_decided);

  /// Whether the paths that run are only supposed: see rehearsals.cpp. Nothing that they show may be
  /// reported.
  bool is_rehearsing() const { return !rehearsals_.empty(); }
  void spoil_rehearsal() { rehearsals_.back().is_spoilt = true; }

  /// The join rule, for paths at one place.
  void join(Paths& paths, PathPtr path);
  /// The same for a place that may be reached without end. Returns the one that has changed, or null.
  Path* absorb(Paths& kept, const Path& path, LoopSet counted = 0, uint32_t depth = kNoIndex);

  void count_steps(uint64_t count) { steps_ += count; }
  uint64_t steps() const { return steps_; }
  /// Whether RSP moves in a loop that the inputs end.
  bool has_open_loop_that_pushes() const { return has_open_loop_that_pushes_; }
  bool has_counted_loop() const { return has_counted_loop_; }
  bool has_long_loop() const { return loop_steps_ >= kLoopSteps; }
  /// The counted loops that moved RSP, and were not run.
  LoopSet loops_that_push() const { return loops_that_push_; }

 private:
  struct LoopState {
    Paths kept;
    uint32_t rounds = 0;
    uint8_t lanes = 0;
    /// The known numbers that kept paths in the loop, in this round and the last.
    uint64_t signature = 0;
    uint64_t last_signature = 0;
    bool has_open_exit = false;
    bool is_counted = false;
    bool has_stopped_running = false;
    bool has_rehearsed = false;
    uint64_t steps_at_entry = 0;
    /// The states of the last rounds, once a rehearsal is due.
    std::vector<State> recent;
  };

  struct Rehearsal {
    uint32_t loop;
    /// The real one, which waits at the head.
    PathPtr path;
    Progression progression;
    int64_t rounds = 8;
    bool is_spoilt = false;
    bool has_overshot = false;
  };

  LoopState& state_of(uint32_t loop);
  LoopSet bit_of(uint32_t loop) const;
  void enter_loop(uint32_t loop, Paths& arrivals);
  void finish_round(uint32_t loop, Paths& arrivals);
  bool may_run(uint32_t loop, const LoopState& state) const;
  LoopSet bit_if_counted(uint32_t loop);
  void widen_at_head(uint32_t loop, LoopState& state, Paths& arrivals, LoopSet counted);
  void merge(Path& path, const Path& other, ValueSet blurred);
  void forget_rounds(uint32_t loop);

  // In rehearsals.cpp.
  bool begin_rehearsals(uint32_t loop, LoopState& state, Paths& arrivals);
  void rehearse();
  void finish_rehearsal(const Paths& arrivals);

  FlowGraph& graph_;
  Joiner joiner_;
  Precision precision_;

  /// By position.
  Scratch<Paths> waiting_;
  /// A heap of the positions at which paths wait, the lowest on top.
  Scratch<uint32_t> queue_;
  /// The paths of the block that is running.
  Scratch<PathPtr> ready_;
  /// By the site of the head, which outlasts a change of the order.
  std::unordered_map<SiteId, LoopState> loops_;
  /// Those, by the loop's number.
  Scratch<LoopState*> states_;
  /// The innermost loop's comes last.
  std::vector<Rehearsal> rehearsals_;
  uint64_t steps_ = 0;
  uint64_t loop_steps_ = 0;
  uint64_t steps_at_last_round_ = 0;
  bool has_open_loop_that_pushes_ = false;
  bool has_counted_loop_ = false;
  LoopSet loops_that_push_ = 0;
};

}  // namespace unspool
