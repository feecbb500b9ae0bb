// The one way from a Module to a report.
#pragma once

#include <functional>
#include <memory>

#include "emu/check/report.h"

namespace unspool {

class ForeignUnwinder;
class FunctionIndex;
class UnwinderSource;
struct Workbench;

struct CheckOptions {
  /// Zero uses all cores. The report is the same for any number.
  unsigned jobs = 1;
  /// Names, or addresses as "0x1234". Empty selects every function.
  std::vector<std::string> functions;
  /// Holds every function to this convention, instead of recognising private ones.
  std::optional<Convention> convention;
  /// Is tested beside the built-in unwinder, if there is one.
  std::shared_ptr<const UnwinderSource> unwinder;
  /// Fills in `FunctionReport::observations`.
  bool observe = false;
  /// Called now and then on the calling thread. The total grows as functions are discovered.
  std::function<void(size_t done, size_t total)> on_progress;
};

/// Checks modules. Reusing one saves starting emulators. Not for use by two threads at once.
class Checker {
 public:
  Checker();
  ~Checker();
  Checker(const Checker&) = delete;
  Checker& operator=(const Checker&) = delete;

  ModuleReport check(const Module& module, const CheckOptions& options = {});

  /// For unspool's own use: the same for a module whose index is to serve again.
  ModuleReport check_indexed(FunctionIndex& index, const CheckOptions& options);
  /// For unspool's own use: an emulator takes so much address space that repair borrows these.
  Workbench& workbench(unsigned job);

 private:
  /// One for each job.
  std::vector<std::unique_ptr<Workbench>> benches_;
  std::shared_ptr<const UnwinderSource> source_;
  std::vector<std::unique_ptr<ForeignUnwinder>> unwinders_;
};

}  // namespace unspool
