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
  CallEffects effects_of(const Instruction& call, std::optional<Rva> target) {
    return learn(call, target, 0);
  }

  /// Whether the call comes ahead of a `sub rsp, rax`, which only works if the callee is a stack probe.
  bool is_stack_probe(const Instruction& call) const;

 private:
  class Study;

  CallEffects learn(const Instruction& transfer, std::optional<Rva> target, unsigned depth);
  CallEffects summary_of(Rva target, unsigned depth);

  const FunctionIndex& index_;
  Workbench& bench_;
  /// By callee and depth. The depth bounds a chain of thunks and wrappers, and is part of the key so that an
  /// answer never depends on what was asked before.
  std::map<std::pair<Rva, unsigned>, CallEffects> known_;
};

}  // namespace unspool
