#pragma once

#include <functional>
#include <mutex>

#include "emu/check/calls/stack_log.h"
#include "emu/explore/callees.h"

namespace unspool {

/// What the code of one callee shows, when it is called with RSP some way off a multiple of 16.
struct CalleeHabits {
  /// A call or a tail call that it makes.
  struct Transfer {
    Rva rva = 0;
    std::optional<Rva> target;
    unsigned misalignment = 0;
    bool is_tail_call = false;
  };

  /// An instruction that needs an aligned address, and is given one on the stack that is not.
  std::optional<Rva> fault;
  /// What it writes of its home area. What it reads first is an argument, by a private convention.
  HomeBytes overwritten = 0;
  std::vector<Transfer> transfers;
};

/// The habits of those callees of a module that have been asked about. All threads share it.
class KnownHabits {
 public:
  using Key = std::pair<Rva, unsigned>;

  /// Both give what lasts as long as this does.
  const CalleeHabits* find(Key key) const;
  const CalleeHabits& add(Key key, CalleeHabits habits);

 private:
  mutable std::mutex mutex_;
  std::map<Key, CalleeHabits> habits_;
};

/// Says whether a callee relies on what the calling convention promises it. One whose code is not at hand
/// does.
class CalleeNeeds {
 public:
  struct Reason {
    /// The instruction that would fault, or else the one that leads to code which is not at hand.
    Rva rva = 0;
    bool faults = false;
  };

  CalleeNeeds(const FunctionIndex& index, Workbench& bench, Callees& callees, KnownHabits& known)
      : index_(index), bench_(bench), callees_(callees), known_(known) {}

  std::optional<Reason> needs_alignment(const Instruction& call, const CallSite& site);
  HomeBytes overwritten_by(const Instruction& call, const CallSite& site);
  /// By its name, or by what follows the call.
  bool is_stack_probe(const Instruction& call, std::optional<Rva> target) const;

  using PathVisit = std::function<void(Path& path, const Instruction& instruction)>;
  /// Explores a function again with its paths kept apart, and shows each instruction on those that are not
  /// guessed. Returns false if that has not covered the function.
  bool explore_exactly(const Function& function, const PathVisit& visit);

 private:
  using Transfer = CalleeHabits::Transfer;

  std::string_view name_of(const Instruction& transfer, std::optional<Rva> target) const;
  bool has_own_convention(const Transfer& transfer) const;
  /// Null if its code is not at hand.
  const CalleeHabits* habits_of(const Transfer& transfer);
  /// Calls `visit(transfer, habits)` for the callees that `first` leads to, for as long as it returns true.
  template <class Follows, class Visit>
  void search(const Transfer& first, Follows follows, Visit visit);

  const FunctionIndex& index_;
  Workbench& bench_;
  Callees& callees_;
  KnownHabits& known_;
};

}  // namespace unspool
