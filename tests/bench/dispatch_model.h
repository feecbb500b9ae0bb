// A small model of what each language handler does with an exception. It shares nothing with unspool's own
// readers or checks, so that it can judge them.
#pragma once

#include <vector>

#include "decode/tables/handler_data.h"

namespace unspool::test {

struct Dispatches {
  /// For each address in turn: the filters, cleanups, catches and pads that an exception there meets.
  std::vector<int64_t> steps;
  /// The fields of the handler data that decide this.
  std::vector<Range> fields;
};

/// `addresses` are return addresses and instructions that fault, in the function of `primary`.
Dispatches model_dispatches(const Module& module, const Link& primary, HandlerLayout layout,
                            const std::vector<Rva>& addresses);

}  // namespace unspool::test
