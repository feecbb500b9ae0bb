#pragma once

#include <string_view>
#include <vector>

#include "decode/bytes.h"
#include "emu/explore/register_set.h"
#include "emu/explore/turn.h"
#include "emu/machine/state.h"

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
  std::vector<Node> nodes_;
};

/// One way through a function, paused before the instruction at `rva`.
struct Path {
  State state;
  Rva rva = 0;
  /// The instructions before it, the latest first.
  std::array<Rva, 2> previous{kNoRva, kNoRva};
  Trails::Id trail = Trails::kStart;

  /// `rva` is where a call returns to.
  bool at_return_address = false;
  /// Only padding has run since a call, which may be one that never returns.
  bool after_call = false;
  /// It took a turn that may be impossible. It can show code to be right, but not to be wrong.
  bool is_doubtful = false;
  /// It took a forced turn.
  bool is_forced = false;
  /// These registers were changed by then, so their fate proves nothing.
  uint32_t changed_before_forcing = 0;
  /// How many branches it has guessed.
  uint32_t guesses = 0;
  /// The step at which it last passed an instruction that other paths may lead to.
  uint32_t last_join = 0;
  /// For the observer's own use.
  uint32_t episode = 0;
};

/// The addresses in `Path::previous`, oldest first.
std::vector<Rva> lead_of(const std::array<Rva, 2>& previous);

}  // namespace unspool
