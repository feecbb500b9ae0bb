#pragma once

#include <string_view>
#include <vector>

#include "emu/explore/flow_graph.h"
#include "emu/explore/turn.h"
#include "emu/state/state.h"

namespace unspool {

/// The turns of all paths through a function, as a tree.
class Trails {
 public:
  using Id = uint32_t;
  static constexpr Id kStart = 0;

  Id extend(Id trail, Turn turn) {
    nodes_.push_back({trail, turn});
    return static_cast<Id>(nodes_.size());
  }

  /// The last `most` turns of a trail, oldest first.
  std::vector<Turn> turns(Id trail, size_t most) const;

 private:
  struct Node {
    Id parent;
    Turn turn;
  };
  Scratch<Node> nodes_;
};

/// Why a path may not exist. It can then show code to be right, but not to be wrong.
enum class Guess : uint8_t {
  kNothing,
  /// It went to an address that a jump or a handler only may lead to.
  kTarget,
  /// It went on after a call and a breakpoint, which compilers use to say that the call never returns.
  kReturn,
  /// It went on after a run of breakpoints, which may be padding or traps.
  kResumption,
  /// It stands for more frames than are kept apart.
  kFrames,
};

/// Where a path has come from.
struct History {
  /// The instructions before this one, the latest first.
  std::array<Rva, 2> previous{kNoRva, kNoRva};
  Trails::Id trail = Trails::kStart;
};

/// One or more ways through a function, paused before the instruction at `rva`.
struct Path {
  State state;
  Rva rva = 0;
  /// The site of that instruction, once it is known, and the site that led to it.
  SiteId site = kNoIndex;
  SiteId from = kNoIndex;
  /// That of one of the ways.
  History history;

  /// `rva` is where a call returns to.
  bool at_return_address = false;
  /// Only padding has run since a call, which may be one that never returns.
  bool after_call = false;
  bool has_called = false;
  /// Some branch or conditional move could go either way.
  bool has_branched = false;
  /// So could another, or it tested something computed. More facts may then rule the path out.
  bool may_be_ruled_out = false;
  Guess guess = Guess::kNothing;
  /// No merge has made it know less than a single way would.
  bool is_exact = true;
  /// It has branched on a value that only a merge, or an instruction that cannot be run, made unknown.
  bool has_blurred_turn = false;
  /// It has gone round a loop that the inputs may have ended.
  bool has_extra_round = false;
  /// The caller's values of which only some of its ways have some copy.
  ValueSet blurred = 0;

  // For the schedule's own use, by the depth of a loop.
  /// Paths that enter a loop apart stay apart in it, each in its own lane. Lane zero is shared.
  std::array<uint8_t, 4> lanes{};
  /// In this round, known numbers have kept it in the loop.
  uint8_t counted_depths = 0;
  /// While it waits: the first path there with its frame, which may be itself.
  const Path* first_peer = nullptr;

  // For the observer's own use. A merge of two episodes empties `steady`.
  uint32_t episode = 0;
  Range steady;
  RegisterSet watched = 0;
  RegisterSet restored = 0;
};

/// The addresses in `History::previous`, oldest first.
std::vector<Rva> lead_of(const History& history);

}  // namespace unspool
