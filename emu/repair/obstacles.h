#pragma once

#include "emu/repair/prologs.h"

namespace unspool::repair {

/// What the code has to change before any tables can describe it. Empty if some can.
std::vector<std::string> find_obstacles(const FunctionIndex& index, const Territory& territory,
                                        std::span<const Probe> probes);

/// In Intel's syntax, between back quotes.
std::string quote_instruction(const Module& module, Rva rva);

/// Such as "rbx, xmm6".
std::string names_of(RegisterSet registers);

}  // namespace unspool::repair
