#pragma once

#include <map>

#include "emu/explore/explorer.h"

namespace unspool {

/// Summarises what a call does by exploring the callee. Stack probes, cookie checks and functions built with
/// link-time code generation keep more than the convention promises, local helpers keep less, and callers
/// rely on both.
class Callees {
 public:
  Callees(const FunctionIndex& index, Workbench& bench) : index_(index), bench_(bench) {}

  /// Whatever cannot be learnt is left as the convention has it. `target` is the callee, if it is known.
  CallEffects effects_of(const Instruction& call, std::optional<Rva> target,
                         const Arguments& arguments = {}) {
    return learn(call, target, 0, arguments);
  }

  /// For a callee whose code is at hand. A small one is explored anew for each set of known arguments.
  CallEffects effects_with(Rva target, const Arguments& arguments);
  /// What it writes, with its loops run if there are `arguments`. It is explored anew each time.
  Writes writes_of(Rva target, const std::optional<Arguments>& arguments);
  static constexpr size_t kSmallCallee = 150;
  /// How many calls down callees are studied.
  static constexpr unsigned kDeepestCallee = 4;
  /// Whether the pointers that a callee passes on to this function are followed into it.
  static bool is_short(const FunctionIndex& index, Rva target);

  /// Whether the call comes ahead of a `sub rsp, rax`, which only works if the callee is a stack probe.
  bool is_stack_probe(const Instruction& call) const;
  /// A quick test ahead of `is_stack_probe`: the graph rules most calls out, with no look at the bytes.
  static bool may_be_stack_probe(const FlowGraph& graph, SiteId call);

 private:
  /// Schedulers put a few unrelated instructions between a stack probe and its allocation.
  static constexpr int kReachOfProbe = 4;

  class Study;
  struct Summary {
    CallEffects effects;
    size_t instructions = SIZE_MAX;
    bool may_hide_stores = false;
  };

  CallEffects learn(const Instruction& transfer, std::optional<Rva> target, unsigned depth,
                    const Arguments& arguments = {});
  Summary study(Rva target, unsigned depth, const std::optional<Arguments>& arguments);
  const Summary& summary_of(Rva target, unsigned depth, const std::optional<Arguments>& arguments = {});

  const FunctionIndex& index_;
  Workbench& bench_;
  /// By callee, depth and arguments. The depth bounds a chain of thunks and wrappers, and is part of the key
  /// so that an answer never depends on what was asked before.
  std::map<std::tuple<Rva, unsigned, std::optional<Arguments>>, Summary> known_;
};

}  // namespace unspool
