// Shares out code among the functions that run it. Hand-written functions have tails in common, and helpers
// in their midst, while a table gives each byte to one function.
#pragma once

#include "emu/repair/survey.h"

namespace unspool::repair {

/// The code that one primary record is to stand for.
struct Territory {
  Rva entry = 0;
  RegisterSet owed = 0;
  bool is_interrupt = false;
  /// The primary record that it has now, if any.
  std::optional<Link> old_primary;
  /// Sorted and disjoint.
  std::vector<Range> ranges;
  /// By address. Each holds for all the functions that get there.
  std::vector<Stop> stops;

  bool contains(Rva rva) const;
};

/// `entries` are those of all functions of the module, sorted. The frames of the stops are in the surveys and
/// in `frames`. The result is sorted by entry.
std::vector<Territory> find_territories(const FunctionIndex& index, Decoder& decoder,
                                        std::span<const Survey* const> surveys, std::span<const Rva> entries,
                                        FramePool& frames);

/// The function of the table that starts at `entry`, or null.
const Function* listed_function(const FunctionIndex& index, Rva entry);

}  // namespace unspool::repair
