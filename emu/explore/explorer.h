#pragma once

#include <map>

#include "emu/explore/code_map.h"
#include "emu/explore/function_index.h"
#include "emu/explore/landing_pads.h"
#include "emu/explore/path.h"
#include "emu/machine/machine.h"

namespace unspool {

/// Is shown each state that exploration reaches, and answers its questions about callees.
class Observer {
 public:
  virtual ~Observer() = default;

  /// Called before each instruction and at each return address. Returns whether all is well there.
  virtual bool visit(Path& path, const Instruction& instruction) = 0;
  /// The path leaves the function by a return or a tail call.
  virtual void leave(const Path& path, const Instruction& instruction) = 0;
  /// Whether all would be well if the path were at `rva`. Nothing is recorded.
  virtual bool would_be_well(const Path& /*path*/, Rva /*rva*/) { return true; }
  virtual CallEffects effects_of(const Instruction& call) = 0;
};

/// What one thread needs to execute code.
struct Workbench {
  Cpu cpu;
  Decoder decoder;
};

struct ExploreOptions {
  /// How many paths may pass an instruction even if they bring nothing new.
  uint8_t free_visits = 1;
  /// A path that has changed one of these registers, and is the first to, brings something new.
  RegisterSet watched = UINT32_MAX;
  /// Besides an allowance for each instruction of the function.
  uint64_t step_budget = 1U << 20U;
};

/// What exploring a function came across.
struct Exploration {
  /// Instructions in its parts that no path reached, leaving out padding and data.
  std::vector<Range> unreached;
  /// Functions whose code it continues in with its frame live.
  std::vector<const Function*> cold_parts;
  /// Targets of calls and tail calls, and funclets, at which the table starts no function.
  std::vector<Rva> callees;
  /// Addresses in code without an entry that it computes.
  std::vector<Rva> pointers;
  std::vector<Range> jump_tables;
  /// The first place where a path met bytes that are no instruction, or ran out of code.
  std::optional<Rva> invalid_at;
  /// The first indirect jump whose targets are not known, and that may not be a tail call.
  std::optional<Rva> unresolved_at;
  bool met_exotic_instruction = false;
  bool out_of_budget = false;
  uint64_t stack_alignment = 16;
};

/// Executes one function along enough paths to reach each of its instructions.
///
/// Both sides of an unknown branch are taken from a snapshot, and calls are stepped over. A path ends where
/// another has been, unless it brings something new. Paths that are surely possible go first, so the
/// doubtful ones only ever run code that nothing else reaches.
class Explorer {
 public:
  Explorer(const FunctionIndex& index, Workbench& bench, const Function& function, ExploreOptions options);

  /// Runs once, from `start` in `state`.
  Exploration run(Rva start, const State& state, Observer& observer);

  CodeMap& code() { return code_; }
  const Trails& trails() const { return trails_; }
  /// The function's own handler data.
  const HandlerData& handler_data() const { return handler_data_; }

 private:
  /// In the order in which waiting paths are resumed.
  enum Queue : uint8_t {
    kPossible,
    kAfterException,
    kAfterCall,
    kForced,
    kAfterNoReturn,
    kGuessed,
    kQueueCount
  };

  void adopt(const Function& function);
  bool resume_next();
  void follow(Path& path);
  bool brings_news(Site& site, const Path& path, bool well);
  bool show(Path& path, Site& site);
  bool stops_after_call(Path& path, Site& site);
  bool advance(Path& path, const Site& site);

  bool fall_through(Path& path, const Instruction& instruction);
  bool branch(Path& path, const Instruction& instruction);
  bool gives_way(Path& path);
  bool jump(Path& path, const Instruction& instruction, Rva target, Turn::Kind kind);
  bool jump_indirectly(Path& path, const Instruction& instruction);
  bool call(Path& path, const Instruction& instruction);
  void raise_exceptions(const Path& path, const Instruction& instruction);
  void guess_spare_jump(const Path& path, const Instruction& instruction);
  void guess_labels(const Path& path, const Instruction& instruction);

  bool is_tail_call(const Path& path, Rva from, Rva target) const;
  bool leads_nowhere(const Path& path, Rva target);
  void force(const Path& path, const Instruction& instruction, Rva target);
  void move(Path& path, Rva to) const;
  void turn(Path& path, Rva to, Turn::Kind kind);
  void fork(Queue queue, const Path& path, Rva to, Turn::Kind kind);
  void enter(Rva target);
  void note_callee(Rva target);
  bool is_visited(Rva rva) const;
  bool is_data(Rva rva) const;
  std::vector<Range> data_ranges() const;

  const FunctionIndex& index_;
  const Module& module_;
  Workbench& bench_;
  const Function& function_;
  ExploreOptions options_;
  Machine machine_;
  CodeMap code_;
  Trails trails_;
  HandlerData handler_data_;
  Observer* observer_ = nullptr;
  Context entry_;
  Exploration result_;

  std::array<std::vector<Path>, kQueueCount> waiting_;
  std::multimap<Rva, Rva> landing_pads_;
  std::vector<Range> jump_tables_;
  uint64_t steps_ = 0;
  bool guessed_labels_ = false;
  bool cut_a_loop_short_ = false;
};

}  // namespace unspool
