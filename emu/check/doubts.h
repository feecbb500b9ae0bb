// The one place where a difference is held to be a doubt and no fault. It sees the finished exploration, and
// can only turn `wrong` into `inconclusive`.
#pragma once

#include "emu/check/episode.h"
#include "emu/explore/explorer.h"

namespace unspool {

struct Doubt {
  /// Completes "unwinding differs, but only ...".
  std::string reason;
  /// Keeping more paths apart may settle it.
  bool needs_precision = false;
};

/// For each episode, why it may be no fault.
std::vector<std::optional<Doubt>> find_doubts(const std::vector<Episode>& episodes, const FlowGraph& graph,
                                              const Exploration& exploration);

}  // namespace unspool
