#pragma once

#include <string_view>
#include <vector>

#include "decode/bytes.h"
#include "emu/machine/state.h"

namespace unspool {

/// A choice that a path made.
struct Turn {
  enum Kind : uint8_t {
    kJump,
    kBranchTaken,
    kBranchNotTaken,
    /// Against what this path knew, as when a loop is left after its first round.
    kForced,
    kSwitchArm,
    kException,
    /// Nothing shows that control really goes there.
    kGuess,
  };

  Rva from = 0;
  Rva to = 0;
  Kind kind = kJump;
};

std::string_view describe(Turn::Kind kind);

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

/// A set of things that a function owes its caller: bits 0 to 15 are general registers, the next ten are
/// XMM6 to XMM15, and then comes RIP.
using RegisterSet = uint32_t;

constexpr RegisterSet gpr_bit(unsigned reg) {
  return 1U << reg;
}

constexpr RegisterSet xmm_bit(unsigned reg) {
  return 1U << (kRegisterCount + reg - kFirstNonvolatileXmm);
}

inline constexpr RegisterSet kRipBit = xmm_bit(kRegisterCount);

/// The nonvolatile registers, besides RSP, in which two contexts differ.
inline RegisterSet differing_nonvolatiles(const Context& left, const Context& right) {
  RegisterSet set = 0;
  for (const Gpr reg : kNonvolatileGprs) {
    set |= left.gpr[reg] != right.gpr[reg] ? gpr_bit(reg) : 0;
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    set |= left.xmm[reg] != right.xmm[reg] ? xmm_bit(reg) : 0;
  }
  return set;
}

}  // namespace unspool
