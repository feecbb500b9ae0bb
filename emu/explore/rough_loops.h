#pragma once

#include "emu/explore/path.h"

namespace unspool {

/// In a rough exploration, a path forgets the numbers that a loop may change before the first round. Most
/// loops then run once, where they would run once more for each loop that they lie in.
class RoughLoops {
 public:
  RoughLoops(const Module& module, const FlowGraph& graph, Symbols& symbols)
      : module_(module), graph_(graph), symbols_(symbols) {}

  /// For when the graph has changed.
  void restart() { changes_.assign(graph_.ordering().loops.size(), std::nullopt); }
  /// Does nothing unless the path enters a loop at its site.
  void widen_on_entry(Path& path) {
    const Ordering& ordering = graph_.ordering();
    const uint32_t position = graph_.sites()[path.site].position;
    const uint32_t loop = ordering.positions[position].loop;
    if (loop != kNoIndex && ordering.loops[loop].head == position &&
        (path.from == kNoIndex || graph_.sites()[path.from].position < position)) {
      widen(loop, path.state);
    }
  }

 private:
  /// What the instructions of a loop may change.
  struct Changes {
    uint32_t gprs = 0;
    uint16_t xmms = 0;
    bool has_stores = false;
    /// The registers that form the address of a store, where that may differ from round to round.
    uint32_t moving_addresses = 0;
  };

  Changes changes_of(const Ordering::Loop& loop) const;
  void widen(uint32_t loop, State& state);
  Value forgotten(const Value& value, View view);

  const Module& module_;
  const FlowGraph& graph_;
  Symbols& symbols_;
  /// By loop.
  Scratch<std::optional<Changes>> changes_;
};

}  // namespace unspool
