#include "emu/check/leftovers.h"

namespace unspool {
namespace {

class Scanner {
 public:
  Scanner(const FunctionIndex& index, Decoder& decoder, const FlowGraph& graph,
          const Exploration& exploration)
      : index_(index), decoder_(decoder), graph_(graph), exploration_(exploration) {}

  Leftovers run(std::span<const Range> executed) && {
    const std::span<const Range> all_executed = executed;
    for (const Range part : graph_.parts().ranges()) {
      Rva rva = part.begin;
      for (; !executed.empty() && executed.front().begin < part.end; executed = executed.subspan(1)) {
        scan_gap({rva, executed.front().begin});
        rva = std::max(rva, executed.front().end);
        if (rva > part.end) {
          break;
        }
      }
      scan_gap({rva, part.end});
    }
    if (graph_.parts().is_empty()) {
      add_ruled_out_code(all_executed);
    }
    return std::move(leftovers_);
  }

 private:
  /// No entry says where a leaf ends. What only its own impossible branches lead to is its dead code, and no
  /// further function.
  void add_ruled_out_code(std::span<const Range> executed) {
    const std::vector<Site>& sites = graph_.sites();
    std::vector<SiteId> open;
    for (const Site& site : sites) {
      if (site.is_visited && site.instruction.flows(Flow::kBranch)) {
        open.insert(open.end(), {site.next, site.target});
      }
    }
    std::set<SiteId> found;
    std::vector<Range> own(executed.begin(), executed.end());
    bool has_switch = !exploration_.jump_tables.empty();
    while (!open.empty()) {
      const SiteId id = open.back();
      open.pop_back();
      if (id == kNoIndex || sites[id].is_visited || !found.insert(id).second) {
        continue;
      }
      const Instruction& instruction = sites[id].instruction;
      own.push_back({instruction.rva, instruction.next()});
      leftovers_.code.push_back(own.back());
      has_switch = has_switch || (instruction.flows(Flow::kJump) && !instruction.form->is_direct);
      open.insert(open.end(), {instruction.flows(Flow::kCall) ? kNoIndex : sites[id].next, sites[id].target});
    }
    // The arms of a switch that are ruled out lie between the rest.
    std::ranges::sort(own);
    for (size_t index = 1; has_switch && index < own.size(); ++index) {
      const Range hole{own[index - 1].end, own[index].begin};
      if (hole.size() != 0 && is_closed_in(hole)) {
        scan_gap(hole);
      }
    }
    std::ranges::sort(leftovers_.code);
  }

  /// Whether nothing suggests that another function starts in it.
  bool is_closed_in(Range hole) const {
    constexpr Rva kLargestHole = 4096;
    return hole.size() <= kLargestHole && index_.gap_around(hole.begin).end >= hole.end &&
           index_.owner(hole.begin) == nullptr && index_.next_named_entry(hole.begin - 1) >= hole.end &&
           skip_padding(index_.module(), decoder_, hole) == hole.begin;
  }

  void scan_gap(Range gap) {
    const std::vector<Range>& data = exploration_.data;
    while (gap.size() != 0) {
      // Of the ranges with one start, the longest comes last.
      auto next = std::ranges::lower_bound(data, gap.begin, {}, &Range::begin);
      const Rva start = next != data.end() ? std::min(next->begin, gap.end) : gap.end;
      scan_code({gap.begin, start});
      if (start == gap.end) {
        return;
      }
      next = std::prev(std::ranges::upper_bound(data, start, {}, &Range::begin));
      gap.begin = next->size() == 0 ? gap.end : std::min(next->end, gap.end);
      // Tables that touch may overlap.
      for (; next != data.end() && next->begin < gap.begin; ++next) {
        gap.begin = std::clamp(next->end, gap.begin, gap.end);
      }
      leftovers_.data.push_back({start, gap.begin});
    }
  }

  void scan_code(Range range) {
    const Rva first = skip_padding(index_.module(), decoder_, range);
    for (Rva rva = first; rva < range.end;) {
      // Beside a table may lie entries of it that its index cannot reach.
      const bool is_by_table = !exploration_.jump_tables.empty() && rva == first;
      if ((is_by_table || !index_.references_in({rva, rva + 1}).empty()) &&
          !graph_.parts().looks_like_code(rva)) {
        leftovers_.data.push_back({rva, range.end});
        return;
      }
      const Rva end = std::min(graph_.parts().decode(rva).next(), range.end);
      leftovers_.code.push_back({rva, end});
      // Code that is in the graph is dead because its branch cannot go there.
      const bool is_suspect = std::ranges::binary_search(exploration_.suspects, rva);
      if (is_suspect || (graph_.find(rva) == kNoIndex && may_have_other_ways_in())) {
        leftovers_.unexplained.push_back(rva);
      }
      rva = skip_padding(index_.module(), decoder_, {end, range.end});
    }
  }

  bool may_have_other_ways_in() {
    if (!has_unknown_handler_) {
      has_unknown_handler_ = graph_.handlers().has_unknown_format() && !has_stack_cookie(graph_);
    }
    return *has_unknown_handler_ || exploration_.may_have_other_ways_in;
  }

  const FunctionIndex& index_;
  Decoder& decoder_;
  const FlowGraph& graph_;
  const Exploration& exploration_;
  std::optional<bool> has_unknown_handler_;
  Leftovers leftovers_;
};

}  // namespace

bool has_stack_cookie(const FlowGraph& graph) {
  return std::ranges::any_of(graph.sites(), [](const Site& site) {
    const Form* form = site.instruction.form;
    return site.instruction.is(ZYDIS_MNEMONIC_XOR) && form->effect == Effect::kCompute &&
           (form->second.is_gpr(kRsp) || form->second.is_gpr(kRbp));
  });
}

Leftovers find_leftovers(const FunctionIndex& index, Decoder& decoder, const FlowGraph& graph,
                         const Exploration& exploration, const std::vector<Range>& executed) {
  return Scanner(index, decoder, graph, exploration).run(executed);
}

}  // namespace unspool
