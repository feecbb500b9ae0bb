#pragma once

#include "emu/check/trial.h"

namespace unspool {

/// Sorts the bytes of a function's parts that are not among `executed`, which is sorted.
Leftovers find_leftovers(const FunctionIndex& index, Decoder& decoder, const FlowGraph& graph,
                         const Exploration& exploration, const std::vector<Range>& executed);

/// /GS gives a function a handler only to check its cookie, which the function has just done itself.
bool has_stack_cookie(const FlowGraph& graph);

}  // namespace unspool
