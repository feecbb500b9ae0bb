// Replays what users have stored: cases, and the inputs of fuzz targets.
#pragma once

#include "emu/inputs/inputs.h"
#include "fuzz/targets/targets.h"

namespace unspool {

struct Replay {
  /// What is not as it should be; empty if all is.
  std::string difference;
  /// For a case, with the report that it gave.
  std::optional<Case> subject;
  ModuleReport report;
};

/// A case must give its recorded result. Anything else is a fuzz input, and must pass the oracle of
/// `target` or, if that is null, of every target. Fails for a case that cannot be read or expects nothing.
Result<Replay> replay(const std::string& name, Bytes file, const FuzzTarget* target, FuzzSession& session);

/// For a file in a folder: a case, or one with no extension, as engines name their inputs.
bool is_worth_replaying(const std::filesystem::path& path);

/// The case that a fuzz input stands for in `target` or, if that is null, in the first target that it fails.
Result<Case> case_for_fuzz_input(Bytes input, const FuzzTarget* target, FuzzSession& session);

}  // namespace unspool
