// Ordinary records, read off the way in which the frame grows over a function's first instructions.
#pragma once

#include "emu/repair/plan.h"
#include "emu/repair/territory.h"

namespace unspool::repair {

/// A stop that stands for those after it, which any record unwinds as it does this one.
struct Probe {
  const Stop* stop = nullptr;
  /// How many stops that makes.
  uint32_t weight = 1;
  /// The registers that some tables can get right there. Empty if none find the return address.
  RegisterSet recoverable = 0;
  /// The instruction is one that an epilog may hold.
  bool may_be_epilog = false;
  /// An exception there reaches the function's handler, and must still do so.
  bool needs_handler = false;

  const TrueFrame& frame() const { return *stop->frame; }
};

/// The records that may describe most of a territory, the likeliest first. None has been tried yet.
std::vector<Record> propose_prologs(const Territory& territory, std::span<const Probe> probes);

}  // namespace unspool::repair
