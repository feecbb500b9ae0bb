#pragma once

#include "emu/repair/prologs.h"

namespace unspool::repair {

/// Whether a module's tables give, at a probe, all that can be given there.
bool tables_fit(const Module& module, bool is_interrupt, const Probe& probe);

/// Tries records on a territory's frames, with the unwinder itself. So whatever Windows makes of the code,
/// such as an epilog, counts without being known here.
class Fitting {
 public:
  /// `origin` is an address above all of the module.
  Fitting(const Module& module, const Territory& territory, Rva origin);

  /// From now on, all the code is described by `fragment`, or else by the plan's primary record.
  void wear(const Plan& plan, const std::optional<Fragment>& fragment);
  /// The registers that are wrong and need not be; all of them if the handler is missed.
  RegisterSet misfit(const Probe& probe) const;

 private:
  const Module& module_;
  const Territory& territory_;
  Rva origin_;
  /// The territory's code, and the records on trial.
  Module scratch_;
  std::vector<uint8_t> records_;
  Rva record_ = 0;
  bool is_primary_ = true;
};

}  // namespace unspool::repair
