#include "emu/explore/ordering.h"

#include <algorithm>

namespace unspool {
namespace {

/// Splits the graph into strongly connected components, and then each of those without its head.
class Orderer {
 public:
  Orderer(const Digraph& graph, Ordering& ordering) : graph_(graph), ordering_(ordering) {
    ranks_.resize(graph.starts.size() - 1, kUnseen);
    ordering_.positions.clear();
    ordering_.loops.clear();
  }

  void run(std::span<const uint32_t> roots) { place(roots, kNoIndex, 0); }

 private:
  static constexpr uint32_t kUnseen = 0;
  static constexpr uint32_t kFinished = UINT32_MAX;
  /// A threaded interpreter is one tangle, which would shed a node at each level.
  static constexpr unsigned kDeepest = 12;

  struct Visit {
    uint32_t node;
    uint32_t next_edge;
    uint32_t lowest;
  };

  std::span<const uint32_t> successors(uint32_t node) const {
    return std::span(graph_.edges)
        .subspan(graph_.starts[node], graph_.starts[node + 1] - graph_.starts[node]);
  }

  void open(uint32_t node) {
    open_.push_back(node);
    ranks_[node] = static_cast<uint32_t>(open_.size());
    visits_.push_back({node, graph_.starts[node], ranks_[node]});
  }

  /// Tarjan's algorithm. Each component goes to `finished_` with its head last, and then its size.
  void search(uint32_t root) {
    open(root);
    while (!visits_.empty()) {
      Visit& visit = visits_.back();
      if (visit.next_edge != graph_.starts[visit.node + 1]) {
        const uint32_t next = graph_.edges[visit.next_edge++];
        visit.lowest = ranks_[next] != kUnseen ? std::min(visit.lowest, ranks_[next]) : visit.lowest;
        if (ranks_[next] == kUnseen) {
          open(next);
        }
        continue;
      }
      const Visit done = visit;
      visits_.pop_back();
      if (done.lowest < ranks_[done.node]) {
        visits_.back().lowest = std::min(visits_.back().lowest, done.lowest);
        continue;
      }
      const auto size = static_cast<uint32_t>(open_.size() - done.lowest + 1);
      for (uint32_t count = 0; count < size; ++count) {
        ranks_[open_.back()] = kFinished;
        finished_.push_back(open_.back());
        open_.pop_back();
      }
      finished_.push_back(size);
    }
  }

  uint32_t begin_loop(uint32_t head, uint32_t parent) {
    const auto loop = static_cast<uint32_t>(ordering_.loops.size());
    const uint32_t depth = parent != kNoIndex ? ordering_.loops[parent].depth + 1 : 0;
    ordering_.loops.push_back({static_cast<uint32_t>(ordering_.positions.size()), 0, parent, depth});
    ordering_.positions.push_back({head, loop});
    return loop;
  }

  void end_loop(uint32_t loop) {
    ordering_.loops[loop].end = static_cast<uint32_t>(ordering_.positions.size());
    ordering_.positions.push_back({kNoIndex, loop});
  }

  uint32_t take_finished() {
    const uint32_t last = finished_.back();
    finished_.pop_back();
    return last;
  }

  void place(std::span<const uint32_t> roots, uint32_t parent, unsigned depth) {
    const size_t base = finished_.size();
    for (const uint32_t root : roots) {
      if (ranks_[root] == kUnseen) {
        search(root);
      }
    }
    while (finished_.size() > base) {
      const uint32_t size = take_finished();
      const uint32_t head = take_finished();
      if (size == 1 && std::ranges::count(successors(head), head) == 0) {
        ordering_.positions.push_back({head, parent});
      } else {
        place_loop(head, size - 1, parent, depth);
      }
    }
  }

  void place_loop(uint32_t head, uint32_t others, uint32_t parent, unsigned depth) {
    const uint32_t loop = begin_loop(head, parent);
    uint32_t innermost = loop;
    for (; others > 0; --others) {
      if (depth < kDeepest) {
        ranks_[take_finished()] = kUnseen;
      } else {
        innermost = begin_loop(take_finished(), innermost);
      }
    }
    place(successors(head), loop, depth + 1);
    for (; innermost != parent; innermost = ordering_.loops[innermost].parent) {
      end_loop(innermost);
    }
  }

  const Digraph& graph_;
  /// For a node that is open, its height on that stack.
  Scratch<uint32_t> ranks_;
  Scratch<uint32_t> open_;
  Scratch<Visit> visits_;
  Scratch<uint32_t> finished_;
  Ordering& ordering_;
};

}  // namespace

void order_nodes(const Digraph& graph, std::span<const uint32_t> roots, Ordering& ordering) {
  Orderer(graph, ordering).run(roots);
}

}  // namespace unspool
