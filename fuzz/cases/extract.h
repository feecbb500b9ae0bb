#pragma once

#include "emu/inputs/case_file.h"

namespace unspool {

struct Extraction {
  Case result;
  /// The function has the same verdict and findings in the case as in its module.
  bool is_faithful = false;
};

/// Copies one function into a case at its own addresses, with its tables, its jump tables and its handler
/// data. What it calls becomes an import, unless the result depends on that code.
Result<Extraction> extract(const Case& source, const std::string& selector, Checker& checker);

/// Sets `expected` to what the built-in unwinder gives.
void record_expectation(Case& subject, Checker& checker);

}  // namespace unspool
