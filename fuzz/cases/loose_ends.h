// What keeps a case from being functions that a real machine could call.
#pragma once

#include <set>

#include "emu/check/report.h"
#include "emu/machine/decoder.h"

namespace unspool {

struct LooseEnds {
  /// The instructions that run on into another function or into no code, jump to no code, leave with the
  /// frame live, or return from an interrupt that no record knows of.
  std::set<Rva> places;
  /// How many functions have no proper way out.
  size_t endless = 0;
};

/// The checker takes many of these for paths that cannot happen. The report must hold observations.
LooseEnds find_loose_ends(const Module& module, const ModuleReport& report, Decoder& decoder);

}  // namespace unspool
