#include "emu/explore/flow_graph.h"

namespace unspool {
FlowGraph::FlowGraph(const FunctionIndex& index, Decoder& decoder, const Function& function,
                     bool splits_on_conditions)
    : index_(index),
      module_(index.module()),
      decoder_(decoder),
      start_(function.start),
      splits_on_conditions_(splits_on_conditions),
      parts_(module_, decoder) {
  parts_.add(function);
  handlers_.add(index_, function, parts_);
  // Growing the list would copy it, and touch twice the memory.
  constexpr size_t kLeastUsualLength = 3;
  constexpr size_t kMostReserved = size_t{1} << 20U;
  sites_.reserve(std::min(parts_.around(start_).size() / kLeastUsualLength, kMostReserved));
}

void FlowGraph::open_page(Rva number) {
  auto place = std::ranges::lower_bound(page_places_, number, {}, &PagePlace::number);
  if (place == page_places_.end() || place->number != number) {
    place = page_places_.insert(place, {number, static_cast<uint32_t>(pages_.size())});
    pages_.emplace_back();
  }
  last_page_ = *place;
}

SiteId& FlowGraph::slot_for(Rva rva) {
  if (rva / kPageSize != last_page_.number) {
    open_page(rva / kPageSize);
  }
  return pages_[last_page_.index][rva % kPageSize];
}

SiteId FlowGraph::find(Rva rva) const {
  const auto place = std::ranges::lower_bound(page_places_, rva / kPageSize, {}, &PagePlace::number);
  const bool has_page = place != page_places_.end() && place->number == rva / kPageSize;
  return has_page ? pages_[place->index][rva % kPageSize] - 1 : kNoIndex;
}

SiteId FlowGraph::find_edge(SiteId from, Rva to) const {
  const SiteId id = find(to);
  if (id == kNoIndex || from == kNoIndex) {
    return id != kNoIndex && std::ranges::binary_search(roots_, id) ? id : kNoIndex;
  }
  const auto edges = more_edges_.find(from);
  return edges != more_edges_.end() && std::ranges::binary_search(edges->second, id) ? id : kNoIndex;
}

Bytes FlowGraph::code_at(Rva rva) const {
  const Bytes code = stretch_.contains(rva) ? tail(stretch_code_, rva - stretch_.begin) : Bytes();
  return code.empty() ? module_.bytes_at(rva) : code;
}

SiteId FlowGraph::open_block(Rva rva) {
  SiteId& slot = slot_for(rva);
  if (slot == 0) {
    undecoded_.push_back(static_cast<SiteId>(sites_.size()));
    sites_.emplace_back(decoder_, code_at(rva), rva);
    slot = static_cast<SiteId>(sites_.size());
  }
  sites_[slot - 1].starts_block = true;
  return slot - 1;
}

void FlowGraph::adopt(Rva rva) {
  const Function* owner = parts_.contains(rva) ? nullptr : index_.owner(rva);
  if (owner != nullptr && owner->evidence == Function::kFragment &&
      std::ranges::count(fragments_, owner) == 0) {
    fragments_.push_back(owner);
    parts_.add(*owner);
    handlers_.add(index_, *owner, parts_);
  }
}

/// Whether control that goes there is still in this function, whatever its frame is.
bool FlowGraph::stays_inside(Rva from, Rva to, bool may_adopt) {
  if (parts_.contains(to)) {
    return true;
  }
  if (may_adopt) {
    adopt(to);
  }
  if (parts_.contains(to) || parts_.contains(from)) {
    return parts_.contains(to);
  }
  const Function* owner = index_.owner(from);
  const bool is_near = owner != nullptr ? owner == index_.owner(to) : index_.gap_around(from).contains(to);
  return is_near && module_.is_code(to) && (to == start_ || !index_.starts_function(to));
}

void FlowGraph::add_pads(SiteId id) {
  std::vector<Rva> pads;
  handlers_.pads_for(sites_[id].instruction, pads);
  pad_edges_ += pads.size();
  for (const Rva pad : pads) {
    const SiteId target = open_block(pad);
    more_edges_[id].push_back(target);
    sites_[target].is_only_for_exceptions = handlers_.has_call_sites();
    sites_[id].has_more_edges = true;
    sites_[id].has_pads = true;
  }
  if (!pads.empty()) {
    sort_unique(more_edges_[id]);
  }
}

/// Most instructions only go on to one that is new. Passes those from the last site on, and returns the first
/// that does more.
SiteId FlowGraph::decode_plain_run(SiteId id) {
  for (Site* site = &sites_.back();
       site->instruction.flows(Flow::kNext) || site->instruction.flows(Flow::kCall);) {
    const Rva next = site->instruction.next();
    if (!stretch_.contains(next) || slot_for(next) != 0) {
      break;
    }
    site->next = ++id;
    pages_[last_page_.index][next % kPageSize] = id + 1;
    site = &sites_.emplace_back(decoder_, tail(stretch_code_, next - stretch_.begin), next);
  }
  return id;
}

/// Follows the instructions that run one after another, and notes where they may turn off.
void FlowGraph::decode_from(SiteId id) {
  while (sites_[id].instruction.form != nullptr && (pad_edges_ == 0 || !is_too_large())) {
    // Field by field: copying it whole would wait for the narrow stores that have just made it.
    const Instruction& latest = sites_[id].instruction;
    const Form& form = *latest.form;
    const Flow flow = latest.flow;
    const Rva rva = latest.rva;
    const Rva next = latest.next();
    const Rva destination = latest.target();
    if (handlers_.has_guards()) {
      add_pads(id);
    }
    const bool jumps = (flow == Flow::kJump || flow == Flow::kBranch) && form.is_direct;
    // The empty cold part of a function that cannot go there shares its address with another's.
    if (jumps && (stretch_.contains(destination) ||
                  stays_inside(rva, destination, !index_.has_empty_entry_at(destination)))) {
      const SiteId target = open_block(destination);
      sites_[id].target = target;
    }
    if (flow != Flow::kNext && flow != Flow::kBranch && flow != Flow::kCall) {
      return;
    }
    if (!stretch_.contains(next)) {
      if (!stays_inside(rva, next, false)) {
        return;
      }
      stretch_ = parts_.around(next);
      stretch_code_ = module_.bytes_at(stretch_.begin);
    }
    SiteId& slot = slot_for(next);
    if (slot != 0 || flow == Flow::kBranch || sites_[id].has_pads ||
        (splits_on_conditions_ && form.is_conditional())) {
      const SiteId following = open_block(next);
      sites_[id].next = following;
      return;
    }
    sites_.emplace_back(decoder_, code_at(next), next);
    slot = static_cast<SiteId>(sites_.size());
    id = sites_[id].next = slot - 1;
    if (!handlers_.has_guards() && !splits_on_conditions_) {
      id = decode_plain_run(id);
    }
  }
}

SiteId FlowGraph::add_edge(SiteId from, Rva to) {
  adopt(to);
  const SiteId id = open_block(to);
  while (!undecoded_.empty()) {
    const SiteId first = undecoded_.back();
    undecoded_.pop_back();
    decode_from(first);
  }
  std::vector<SiteId>& edges = from != kNoIndex ? more_edges_[from] : roots_;
  if (const auto place = std::ranges::lower_bound(edges, id); place == edges.end() || *place != id) {
    edges.insert(place, id);
    is_ordered_ = false;
  }
  if (from != kNoIndex) {
    sites_[from].has_more_edges = true;
    if (sites_[from].next != kNoIndex) {
      sites_[sites_[from].next].starts_block = true;
    }
  }
  return id;
}

bool FlowGraph::rewind() {
  for (Site& site : sites_) {
    site.is_visited = site.is_shown = site.was_well = false;
    site.follows_call = false;
  }
  return orderings_ == 1 && is_ordered_;
}

void FlowGraph::reorder() {
  if (std::exchange(is_ordered_, true)) {
    return;
  }
  ++orderings_;
  // Until the blocks have their positions, each site holds the number of its block.
  const std::span<Site> sites = sites_;
  Scratch<SiteId> firsts;
  for (Site& site : sites) {
    if (site.starts_block) {
      site.position = static_cast<uint32_t>(firsts.size());
      firsts.push_back(static_cast<SiteId>(&site - sites.data()));
    }
  }
  Digraph graph;
  for (const SiteId first : firsts) {
    Site* last = &sites[first];
    // Whatever turns off makes the next instruction start a block.
    for (const uint32_t block = last->position; last->next != kNoIndex && !sites[last->next].starts_block;) {
      last = &sites[last->next];
      last->position = block;
    }
    graph.starts.push_back(static_cast<uint32_t>(graph.edges.size()));
    for (const SiteId next : more_edges(static_cast<SiteId>(last - sites.data()))) {
      graph.edges.push_back(sites[next].position);
    }
    // The search finishes with the last edge, which puts that block first.
    for (const SiteId next : {last->target, last->next}) {
      if (next != kNoIndex) {
        graph.edges.push_back(sites[next].position);
      }
    }
  }
  graph.starts.push_back(static_cast<uint32_t>(graph.edges.size()));
  Scratch<uint32_t> roots;
  for (const SiteId root : roots_) {
    roots.push_back(sites_[root].position);
  }
  order_nodes(graph, roots, ordering_);
  std::vector<uint32_t>& position_of = graph.starts;
  for (uint32_t position = 0; position < ordering_.positions.size(); ++position) {
    if (uint32_t& node = ordering_.positions[position].node; node != kNoIndex) {
      position_of[node] = position;
      node = firsts[node];
    }
  }
  for (Site& site : sites_) {
    site.position = position_of[site.position];
  }
}

}  // namespace unspool
