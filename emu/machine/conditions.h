#pragma once

#include <array>
#include <optional>

#include "emu/machine/flags.h"

namespace unspool {

/// What a path knows about the flags, and what its recent branches have assumed about unknown values.
/// So the same test of the same value goes the same way twice, and a switch's range check is remembered.
class Conditions {
 public:
  /// A CMP, SUB or TEST, identified by the labels of its operands.
  struct Comparison {
    /// Zero if the flags came from anything else.
    uint64_t left = 0;
    uint64_t right = 0;
    uint8_t size = 0;
    bool subtracts = false;
    /// `right` is a number, not a label.
    bool with_constant = false;

    bool operator==(const Comparison&) const = default;
  };

  FlagSet possible() const { return current_.possible; }
  /// The step at which the oldest reason for `possible()` arose.
  uint32_t origin() const { return current_.origin; }

  void set(FlagSet possible, uint32_t origin) { current_ = {{}, possible, origin}; }
  /// The flags come from comparing unknown values.
  void compare(const Comparison& comparison, FlagSet possible, uint32_t step);
  /// A branch goes the way that needs the flags to be in `set`.
  void assume(FlagSet set);

  /// How many values the labelled one may have, counted from zero, if a branch has bounded it.
  std::optional<uint64_t> bound(uint64_t label) const;

 private:
  struct Fact {
    Comparison comparison;
    FlagSet possible = kAnyFlags;
    uint32_t origin = 0;
  };

  Fact current_;
  /// The newest first.
  std::array<Fact, 6> assumed_{};
};

}  // namespace unspool
