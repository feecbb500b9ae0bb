#include "emu/check/conventions.h"

#include <map>

#include "emu/check/comparison.h"

namespace unspool {
namespace {

constexpr size_t kSampleSize = 48;
/// Many functions never return, or are too small to need the registers.
constexpr size_t kEnoughOffenders = 8;

bool saves_only_rbp(const Function& function) {
  if (!function.primary || function.primary->info.frame_register != kRbp) {
    return false;
  }
  const Description record = describe_record(function.primary->info);
  return (record.pushed & ~gpr_bit(kRbp)) == 0 && record.saved == 0 && record.xmms_saved == 0 &&
         record.allocated == 0 && !record.machine_frame;
}

}  // namespace

Conventions::Conventions(const FunctionIndex& index, Workbench& bench, Callees& callees) : index_(index) {
  std::map<Rva, std::vector<const Function*>> by_handler;
  for (const Function& function : index.functions()) {
    if (function.primary && saves_only_rbp(function)) {
      by_handler[function.primary->info.handler].push_back(&function);
    }
  }
  for (const auto& [handler, functions] : by_handler) {
    size_t offenders = 0;
    for (size_t sample = 0; sample < kSampleSize && functions.size() >= kSampleSize; ++sample) {
      const Trial trial =
          run_trial(index, bench, callees, *functions[sample * functions.size() / kSampleSize], {});
      offenders += (trial.behaviour.not_preserved & ~gpr_bit(kRbp)) != 0 ? 1U : 0U;
    }
    if (offenders >= kEnoughOffenders) {
      handlers_.insert(handler);
    }
  }
}

bool Conventions::is_private(const Function& function) const {
  return function.primary && saves_only_rbp(function) &&
         (handlers_.contains(0) || handlers_.contains(function.primary->info.handler));
}

Convention Conventions::of(const Function& function) const {
  if (handlers_.empty()) {
    return Convention::kWindows;
  }
  bool found = is_private(function);
  if (function.rows.empty()) {
    // Such code gives its frameless functions no entry. They lie among the others.
    const Range gap = index_.gap_around(function.entry);
    for (const Rva neighbour : {function.entry, gap.begin - 1, gap.end}) {
      const Function* owner = index_.owner(neighbour);
      found = found || (owner != nullptr && is_private(*owner));
    }
  }
  return found ? Convention::kFramePointer : Convention::kWindows;
}

}  // namespace unspool
