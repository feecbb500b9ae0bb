// What keeps a case from being functions that a real machine could call.
#pragma once

#include <set>

#include "emu/check/report.h"
#include "fuzz/cases/code_edit.h"

namespace unspool {

struct LooseEnds {
  /// The instructions that run on into another function or into no code, jump to no code, or return from an
  /// interrupt that no record knows of.
  std::set<Rva> stray;
  /// Those from which no way leads out of a loop.
  std::set<Rva> trapped;

  // Known only from a report.
  /// Those that leave with the frame live.
  std::set<Rva> early_exits;
  /// Those whose memory operand is not known to lie in the frame or the home area.
  std::set<Rva> outside_frame;
  /// Those whose operand is on the stack, and not aligned to its size.
  std::set<Rva> misaligned;
  /// How many functions have no proper way out.
  size_t endless = 0;

  /// Whether it has none that `before` did not have ahead of the removal.
  bool adds_nothing_to(const LooseEnds& before, const Removal& removal) const;
};

/// Those that the code shows by itself.
LooseEnds find_loose_ends(const Module& module, Decoder& decoder);
/// The checker takes many of these for paths that cannot happen. The report must hold observations.
void add_loose_ends(const Module& module, const ModuleReport& report, Decoder& decoder, LooseEnds& loose);

}  // namespace unspool
