// Generates programs, compiles them across a matrix of compilers and flags, and checks the objects.
#pragma once

#include "emu/inputs/shard.h"
#include "fuzz/compilers/bug_folder.h"
#include "fuzz/compilers/journal.h"

namespace unspool {

struct CampaignOptions {
  std::filesystem::path folder;
  std::vector<Compiler> compilers;
  uint64_t seed = 0;
  /// The programs are those numbered below this, over all shards and all runs.
  uint64_t count = UINT64_MAX;
  /// For this run.
  std::chrono::seconds duration = std::chrono::hours(24 * 365);
  Shard shard;
  unsigned jobs = 0;
  std::chrono::seconds compile_limit{60};
  bool uses_csmith = false;
  /// Puts one function in words, for its bug folder.
  std::function<std::string(const Case& object, const FunctionReport& function)> explain;
  std::function<void(const Journal& journal)> on_progress;
};

/// Goes on from where the folder's journal ends. Program N is the same whichever run or shard makes it.
Result<Journal> run_campaign(const CampaignOptions& options);

}  // namespace unspool
