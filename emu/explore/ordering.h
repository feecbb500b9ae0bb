// An order for the blocks of a function in which each loop is one stretch, with its head first, and
// everything else comes after all that leads to it (Bourdoncle's weak topological order).
#pragma once

#include <cstdint>
#include <span>
#include "emu/state/scratch.h"

namespace unspool {

inline constexpr uint32_t kNoIndex = UINT32_MAX;

struct Digraph {
  /// The successors of node N are `edges[starts[N]]` up to `edges[starts[N + 1]]`.
  Scratch<uint32_t> starts;
  Scratch<uint32_t> edges;
};

struct Ordering {
  struct Loop {
    /// The positions of its head, and of the place after its last node.
    uint32_t head;
    uint32_t end;
    uint32_t parent;
    uint32_t depth;

    bool contains(uint32_t position) const { return position >= head && position <= end; }
  };

  struct Position {
    /// `kNoIndex` at the end of a loop.
    uint32_t node;
    /// The innermost one, or `kNoIndex`.
    uint32_t loop;
  };

  Scratch<Position> positions;
  /// In the order of their heads.
  Scratch<Loop> loops;
};

/// Orders the nodes that the roots lead to.
void order_nodes(const Digraph& graph, std::span<const uint32_t> roots, Ordering& ordering);

}  // namespace unspool
