// Generates programs, compiles them across a matrix of compilers and flags, checks the objects, runs the
// programs that trace themselves, and files the bugs.
#pragma once

#include "emu/inputs/shard.h"
#include "fuzz/compilers/bug_folder.h"
#include "fuzz/compilers/plan.h"

namespace unspool {

struct CampaignOptions {
  std::filesystem::path folder;
  Plan plan;
  /// The programs are those numbered below this, over all shards and all runs.
  uint64_t count = UINT64_MAX;
  /// For this run.
  std::chrono::seconds duration = std::chrono::hours(24 * 365);
  Shard shard;
  unsigned jobs = 0;
  std::chrono::seconds compile_limit{60};
  std::chrono::seconds reduce_limit{180};
  /// The C++ runtime of the msvc target.
  std::vector<std::string> dlls;
  bool stops_on_new = false;
  Explainer explain;
  std::function<void(const Journal& journal)> on_progress;
};

/// Goes on from where the folder's journal ends.
Result<Journal> run_campaign(const CampaignOptions& options);

/// Writes the report of a bug's folder anew, from the smallest program that it has.
Result<void> refresh_bug(const CampaignOptions& options, const std::string& name);

}  // namespace unspool
