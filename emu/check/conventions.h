#pragma once

#include <set>

#include "emu/check/trial.h"

namespace unspool {

/// Recognises code that follows a private convention, by how it behaves.
///
/// Go and V8 give every function the same record, "push rbp; mov rbp, rsp", and keep no other register.
/// One such function is a bug. Dozens of them in one module are a convention.
class Conventions {
 public:
  /// Tries a sample of the module's functions.
  Conventions(const FunctionIndex& index, Workbench& bench, Callees& callees);

  Convention of(const Function& function) const;

 private:
  bool is_private(const Function& function) const;

  const FunctionIndex& index_;
  /// The language handlers of the records that are private; zero stands for no handler.
  std::set<Rva> handlers_;
};

}  // namespace unspool
