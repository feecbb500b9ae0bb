#pragma once

#include "emu/policy/suppressions.h"

namespace unspool {

/// Decides which results fail a run. It changes no verdict: a waived finding is still reported, as waived.
struct Policy {
  bool fails_on_warnings = false;
  bool fails_on_inconclusive = false;
  bool waives_known_faults = false;
  Suppressions suppressions;
  Baseline baseline;
  /// If there is one, it records all that is neither suppressed nor waived as known, and nothing fails.
  std::optional<Baseline> new_baseline;
  /// What the build that this one is compared with had against it.
  std::optional<Baseline> earlier_build;

  /// Gives each finding its fingerprint and its waiver. Returns whether the module fails.
  bool apply(std::string_view file, const Module& module, ModuleReport& report);
  /// The suppressions and the entries of the baseline that have matched nothing so far.
  std::vector<WaiverLine> unused_waivers() const;
};

/// Gives each finding its fingerprint. The docket points into the report.
Docket open_docket(std::string_view file, const Module& module, ModuleReport& report);

}  // namespace unspool
