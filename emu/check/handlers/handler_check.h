// Checks a function's language handler, and its data against the code.
#pragma once

#include "emu/check/handlers/deliveries.h"
#include "emu/check/handlers/routines.h"
#include "emu/check/report.h"
#include "emu/explore/flow_graph.h"

namespace unspool {

struct HandlerReport {
  std::vector<Finding> findings;
  /// The function or one of its fragments has a handler whose data has an unknown shape.
  bool has_unchecked_data = false;
};

/// `graph` is that of the function, once it has been explored.
HandlerReport check_handlers(const FunctionIndex& index, const HandlerRoutines& routines, Decoder& decoder,
                             const Function& function, const FlowGraph& graph,
                             std::span<const Delivery> deliveries);

}  // namespace unspool
