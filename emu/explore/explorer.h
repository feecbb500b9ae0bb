#pragma once

#include <map>
#include <set>

#include "emu/execute/machine.h"
#include "emu/explore/rough_loops.h"
#include "emu/explore/schedule.h"
#include "emu/machine/workbench.h"

namespace unspool {

/// How a path leaves its function.
enum class Exit : uint8_t { kReturn, kInterruptReturn, kTailCall };

/// Is shown each state that exploration reaches, and answers its questions about callees and tables.
class Observer {
 public:
  virtual ~Observer() = default;

  /// Called before each instruction and at each return address. Returns whether all is well there.
  virtual bool visit(Path& path, const Instruction& instruction) = 0;
  /// `target` is that of a tail call, if it is known.
  virtual void leave(const Path& path, const Instruction& instruction, Exit exit,
                     std::optional<Rva> target) = 0;
  /// `target` is the callee, if it is known.
  virtual CallEffects effects_of(const Path& path, const Instruction& call, std::optional<Rva> target) = 0;
  /// Whether Windows would call a handler for an exception here: it does not in a prolog or an epilog.
  virtual bool is_in_body(const Path& /*path*/) { return true; }
  /// Whether all would be well if the path were at `rva`. Nothing is recorded.
  virtual bool would_be_well(const Path& /*path*/, Rva /*rva*/) { return true; }
};

/// One place that an indirect jump leads to.
struct Arm {
  Rva jump;
  Rva target;
};

struct ExploreOptions {
  Precision precision;
  /// Where an earlier exploration has found data that follows code. Control never runs into it.
  std::vector<Rva> data;
  /// Those that an earlier exploration has found. Until its arms are known, a switch in a loop seems to leave
  /// it, and the paths that come back from them are mixed with those of later rounds.
  std::vector<Arm> arms;
  /// See `DataMemory`. Such an exploration proves nothing to be right.
  bool trusts_locals = false;
};

/// What exploring a function came across.
struct Exploration {
  Ledger ledger;
  /// Functions whose entries it runs into from code that has none.
  std::vector<const Function*> continued;
  /// Addresses in code without an entry that it computes.
  std::vector<Rva> pointers;
  std::vector<Range> jump_tables;
  /// In the order in which they were found.
  std::vector<Arm> arms;
  /// Data in code sections. An empty range runs on to the next instruction that is executed.
  std::vector<Range> data;
  Accesses accesses;
  uint64_t steps = 0;
  /// Where a jump table without a range check may lead as well. Sorted.
  std::vector<Rva> suspects;
  /// Something holds an address in the function, and it is not known what goes there.
  bool may_have_other_ways_in = false;
  bool met_exotic_instruction = false;
  bool has_open_loop_that_pushes = false;
  /// It was rough and has given up, so nothing else here means anything.
  bool needs_numbers = false;
  /// Options under which another exploration would know more, if there are any.
  std::optional<ExploreOptions> better_options;
  /// Known numbers have a say in where some loop ends, or a merge has lost a pointer of the caller's.
  bool has_counted_loop = false;
  bool has_blurred_argument = false;

  /// Whether running its loops and keeping its paths apart may show stores through its caller's pointers.
  bool may_hide_stores() const {
    return accesses.writes.has_wild_stores && (has_counted_loop || has_blurred_argument);
  }
};

/// Computes the states in which each instruction of a function can run, as a fixed point.
///
/// Each way that a branch can go is followed, and calls are stepped over. Paths are merged and never dropped.
/// Where that does not cover every run of the function, the ledger says why.
class Explorer {
 public:
  /// `kept` holds the graph for the next exploration of the same function, which can often use it again.
  Explorer(const FunctionIndex& index, Workbench& bench, const Function& function, ExploreOptions options,
           std::optional<FlowGraph>* kept = nullptr);

  /// Runs once.
  Exploration run(const State& start, Observer& observer);

  FlowGraph& graph() { return graph_; }
  const Trails& trails() const { return trails_; }
  const Symbols& symbols() const { return machine_.symbols(); }

 private:
  /// A path that goes on only if the rest of the exploration leaves a reason for it.
  struct Postponed {
    PathPtr path;
    /// The entry of a jump table that leads there, or `kNoRva` after a breakpoint.
    Rva entry;
  };

  bool show(Path& path, Site& site) {
    if (schedule_.is_rehearsing()) {
      show_in_rehearsal(path, site);
      return true;
    }
    site.is_shown = true;
    const bool is_well = observer_->visit(path, site.instruction);
    (is_well ? site.was_well : has_been_unwell_) = true;
    return is_well;
  }

  // In explorer.cpp.
  FlowGraph& open_graph(std::optional<FlowGraph>& place) const;
  void follow(PathPtr path);
  bool admits(Path& path, Site& site);
  void show_in_rehearsal(const Path& path, const Site& site);
  void step_on(Path& path, Rva to) const;
  void enter(Path& path, SiteId site);
  void go(PathPtr path, SiteId known_site);
  void turn(PathPtr path, Rva to, Turn::Kind kind, SiteId known_site = kNoIndex);
  void extend_graph();
  void add_known_arms();
  Facts::Care care() const;
  bool must_give_up() const;
  void conclude();

  // In transfers.cpp.
  void leave_block(PathPtr path, const Site& site);
  void fall_through(PathPtr path, const Site& site);
  void branch(PathPtr path, const Site& site);
  void split_on_condition(PathPtr path, const Site& site);
  void jump(PathPtr path, const Site& site, Rva target, Turn::Kind kind);
  bool is_tail_call(const Path& path, Rva target) const;
  bool is_code_between_parts(Rva rva) const;
  bool is_left_out_epilog(Rva rva) const;
  bool leads_nowhere(const Path& path, Rva target);
  bool call(Path& path, const Site& site);
  CallEffects effects_of_call(Path& path, const Instruction& instruction);
  void interrupt(PathPtr path, const Site& site);

  // In indirect_jumps.cpp.
  void jump_indirectly(PathPtr path, const Site& site);
  bool add_targets(const Path& path, const Value& value, std::vector<Rva>& targets);
  bool add_arms(const Path& path, const Value& value, std::vector<Rva>& targets);

  // In resumptions.cpp.
  bool takes_label(const Instruction& instruction) const;
  void raise_exception(const Path& path, const Site& site);
  void note_origin(Paths& origins, const Path& path);
  bool resume();
  bool resume_at(const std::vector<Rva>& targets, const Paths& origins, Guess guess);
  bool resume_postponed(bool after_breakpoints);
  std::vector<Rva> labels() const;
  bool is_data(Rva rva) const;

  const FunctionIndex& index_;
  const Module& module_;
  const Function& function_;
  ExploreOptions options_;
  Decoder& decoder_;
  Machine machine_;
  std::optional<FlowGraph> own_graph_;
  FlowGraph& graph_;
  Schedule schedule_;
  RoughLoops rough_loops_;
  Trails trails_;
  Observer* observer_ = nullptr;
  Value entry_rsp_;
  bool is_interrupt_ = false;
  bool has_been_unwell_ = false;
  Exploration result_;

  /// They take edges that the graph lacks.
  Scratch<PathPtr> parked_;
  unsigned extensions_ = 0;
  std::vector<Postponed> postponed_;
  /// The entries of jump tables that are taken to be entry -1 of the table that follows.
  std::map<Rva, Rva> claims_;
  /// The starts of the jump tables that lie among the code.
  std::set<Rva> inline_tables_;
  /// The states in which an exception may leave the function, and those at jumps to unknown places.
  Paths thrown_;
  Paths lost_;
  bool notes_origins_ = false;
  bool has_new_origins_ = false;
  /// The guessed labels have not been given those.
  bool owes_guesses_ = false;
  std::set<Rva> guessed_labels_;
};

}  // namespace unspool
