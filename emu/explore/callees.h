#pragma once

#include <map>

#include "emu/explore/explorer.h"

namespace unspool {

/// Learns what a call does by exploring the callee. Stack probes, cookie checks and functions built with
/// link-time code generation keep more than the calling convention promises, and callers rely on it.
class Callees {
 public:
  Callees(const FunctionIndex& index, Workbench& bench) : index_(index), bench_(bench) {}

  /// Whatever cannot be learnt is left as the convention has it.
  CallEffects learn(const Instruction& call) { return learn(call, 0); }

  /// Whether the call comes ahead of a `sub rsp, rax`, which only works if the callee is a stack probe.
  static bool is_stack_probe(const Instruction& call, CodeMap& code);
  /// What a stack probe does, whose code may be in another object.
  static CallEffects probe_effects();

 private:
  class Study;

  CallEffects learn(const Instruction& transfer, unsigned depth);

  const FunctionIndex& index_;
  Workbench& bench_;
  /// The depth is part of the key, so that an answer never depends on what was asked before.
  std::map<std::pair<Rva, unsigned>, CallEffects> known_;
};

}  // namespace unspool
