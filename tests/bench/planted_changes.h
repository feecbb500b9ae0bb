#pragma once

#include "emu/check/checker.h"

namespace unspool::test {

struct PlantedChanges {
  /// Those that alter a recovered value.
  uint64_t planted = 0;
  uint64_t caught = 0;
};

/// Changes one field in one record of each correct function, and checks the module again.
/// Whether a change alters a value is decided without the explorer, so code that it misses counts against it.
PlantedChanges plant_changes(const Module& module, const ModuleReport& before, Checker& checker);

}  // namespace unspool::test
