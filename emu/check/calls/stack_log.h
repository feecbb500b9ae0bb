#pragma once

#include <map>

#include "emu/check/calls/stack_use.h"

namespace unspool {

/// Windows commits a stack one page at a time.
inline constexpr int64_t kStackPageSize = 0x1000;

/// What is known at one call, on the first path that makes it.
struct CallSite {
  SiteId site = kNoIndex;
  std::optional<Rva> target;
  /// Zero if RSP is aligned on some path, or if that is not known.
  unsigned misalignment = 0;
  /// The bytes of the home area that arguments point to.
  HomeBytes arguments = 0;
  /// What a stack probe would be given: a size in RAX, or an address below RSP in some register.
  std::optional<int64_t> rax;
  bool points_below_rsp = false;
  /// Paths differ in it.
  bool alignment_varies = false;
};

/// What the instructions of one exploration do with the stack.
class StackLog {
 public:
  StackLog(const Module& module, const FlowGraph& graph, const Symbols& symbols)
      : module_(module), graph_(graph), symbols_(symbols) {}

  /// As `Observer::visit`.
  void visit(const Path& path, const Instruction& instruction) {
    if (instruction.form != nullptr && may_use_stack(*instruction.form, path.state)) {
      note(path, instruction);
    }
  }

  const FlowGraph& graph() const { return graph_; }
  const Symbols& symbols() const { return symbols_; }
  /// In the order in which they first ran.
  std::span<const StackUse> uses() const { return uses_; }
  StackUse use(SiteId site) const {
    return site < numbers_.size() && numbers_[site] != kNoIndex ? uses_[numbers_[site]] : StackUse();
  }
  const std::vector<CallSite>& calls() const { return calls_; }
  /// Null unless a call was made there.
  const CallSite* call_at(SiteId site) const;
  /// The highest that a place may be, counted from the caller's RSP. Nothing if the inputs decide.
  std::optional<int64_t> height_of(const Place& place) const;
  /// Likewise for the start of its page, which is the place itself unless its alignment is known.
  std::optional<int64_t> page_height_of(const Place& place) const;
  /// Whether RSP has moved by an amount that is not known.
  bool has_open_area() const { return has_open_area_; }
  bool has_aligned_area() const { return !areas_.empty(); }
  /// Whether RSP has been loaded with something that is not seen to be an address of this stack.
  bool has_other_stack() const { return has_other_stack_; }

 private:
  /// An area that comes from realigning RSP.
  struct AlignedArea {
    /// How high its start may be.
    int64_t height;
    /// An offset that is a multiple of `alignment`.
    int64_t origin;
    int64_t alignment;
  };

  void note(const Path& path, const Instruction& instruction);
  void note_again(StackUse& use, const Instruction& instruction, const State& state);
  void note_call(SiteId site, const Instruction& call, const State& state);
  std::optional<Rva> target_of(const Instruction& call, const State& state) const;
  void note_area(const State& state);

  const Module& module_;
  const FlowGraph& graph_;
  const Symbols& symbols_;
  Scratch<StackUse> uses_;
  Scratch<CallSite> calls_;
  /// For each site, where it is in `uses_`.
  Scratch<uint32_t> numbers_;
  std::map<uint64_t, AlignedArea> areas_;
  uint64_t last_area_ = 0;
  bool has_open_area_ = false;
  bool has_other_stack_ = false;
};

/// Calls `visit` with each site that may run right after this one.
template <class Visit>
void for_each_successor(const FlowGraph& graph, SiteId id, Visit visit) {
  const auto visit_if_run = [&](SiteId next) {
    if (next != kNoIndex && graph.sites()[next].is_visited) {
      visit(next);
    }
  };
  visit_if_run(graph.sites()[id].next);
  visit_if_run(graph.sites()[id].target);
  std::ranges::for_each(graph.more_edges(id), visit_if_run);
}

}  // namespace unspool
