#pragma once

#include <memory>
#include <unordered_map>

#include "emu/explore/handlers.h"
#include "emu/explore/ledger.h"
#include "emu/explore/ordering.h"

namespace unspool {

using SiteId = uint32_t;

/// One instruction of the function being explored.
struct Site {
  Site(Decoder& decoder, Bytes code, Rva rva) : instruction(decoder.decode(code, rva)) {}

  Instruction instruction;
  /// The instruction after it, and the target of its direct jump. `kNoIndex` until control is known to go
  /// there.
  SiteId next = kNoIndex;
  SiteId target = kNoIndex;
  /// That of its block.
  uint32_t position = kNoIndex;
  /// Control may come here from elsewhere than the instruction before.
  bool starts_block : 1 = false;
  /// It has edges besides those two: to the arms of a switch, or to landing pads.
  bool has_more_edges : 1 = false;
  bool has_pads : 1 = false;
  /// A landing pad of GCC's. It expects what the call that threw has left, and may follow any dead end.
  bool is_only_for_exceptions : 1 = false;

  /// A path has come here with nothing but padding since a call.
  bool follows_call : 1 = false;
  bool is_visited = false;
  /// The observer has seen a state here, if only at a return address.
  bool is_shown = false;
  /// It has found all well with one.
  bool was_well = false;
};

/// The instructions that a function may run, and the order in which to explore them.
///
/// It holds the edges that the code's bytes show. The explorer adds those that depend on values. An edge only
/// says that control may go there: which are taken is for the explorer to find.
class FlowGraph {
 public:
  /// With `splits_on_conditions`, CMOVcc and SETcc end their blocks.
  FlowGraph(const FunctionIndex& index, Decoder& decoder, const Function& function,
            bool splits_on_conditions);

  /// An edge from `kNoIndex` makes a root. References to sites do not survive this, and positions are void
  /// until the next `reorder`.
  SiteId add_edge(SiteId from, Rva to);
  void reorder();
  /// Makes it as it was after the first `reorder`, for another exploration. Fails if it has grown since.
  bool rewind();
  bool splits_on_conditions() const { return splits_on_conditions_; }

  Site& site(SiteId id) { return sites_[id]; }
  const std::vector<Site>& sites() const { return sites_; }
  /// `kNoIndex` if the graph has no instruction there.
  SiteId find(Rva rva) const;
  /// The same, unless the graph has this edge.
  SiteId find_edge(SiteId from, Rva to) const;
  /// Where a site may lead besides its `next` and its `target`.
  std::span<const SiteId> more_edges(SiteId id) const {
    const auto edges = sites_[id].has_more_edges ? more_edges_.find(id) : more_edges_.end();
    return edges != more_edges_.end() ? std::span(edges->second) : std::span<const SiteId>();
  }
  bool is_visited(Rva rva) const { return find(rva) != kNoIndex && sites_[find(rva)].is_visited; }

  /// The edges to landing pads have passed the bound on steps, and some are missing.
  bool is_too_large() const { return pad_edges_ > kBaseSteps + (kStepsPerInstruction * sites_.size()); }

  /// Its nodes are the first sites of the blocks.
  const Ordering& ordering() const { return ordering_; }
  Parts& parts() { return parts_; }
  const Parts& parts() const { return parts_; }
  const Handlers& handlers() const { return handlers_; }
  /// The fragments that the function continues in, and that have become parts of it.
  const std::vector<const Function*>& fragments() const { return fragments_; }

 private:
  static constexpr Rva kPageSize = 256;
  using Page = std::array<SiteId, kPageSize>;
  struct PagePlace {
    Rva number;
    uint32_t index;
  };

  /// The reference lasts until the next call.
  SiteId& slot_for(Rva rva);
  void open_page(Rva number);
  Bytes code_at(Rva rva) const;
  SiteId open_block(Rva rva);
  void decode_from(SiteId id);
  SiteId decode_plain_run(SiteId id);
  void add_pads(SiteId id);
  bool stays_inside(Rva from, Rva to, bool may_adopt);
  void adopt(Rva rva);

  const FunctionIndex& index_;
  const Module& module_;
  Decoder& decoder_;
  Rva start_;
  bool splits_on_conditions_;
  Parts parts_;
  Handlers handlers_;
  std::vector<const Function*> fragments_;

  /// The part in which the last instructions were decoded, and the bytes from its start.
  Range stretch_;
  Bytes stretch_code_;

  Scratch<Site> sites_;
  /// For each byte, one more than the site that starts there.
  Scratch<Page> pages_;
  /// Sorted.
  Scratch<PagePlace> page_places_;
  PagePlace last_page_{kNoRva, 0};
  Scratch<SiteId> undecoded_;
  Scratch<SiteId> roots_;
  std::unordered_map<SiteId, std::vector<SiteId>> more_edges_;
  uint64_t pad_edges_ = 0;
  /// How often it has been ordered, and whether it has changed since.
  unsigned orderings_ = 0;
  bool is_ordered_ = false;
  Ordering ordering_;
};

}  // namespace unspool
