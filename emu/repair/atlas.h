#pragma once

#include <map>

#include "emu/check/checker.h"
#include "emu/repair/territory.h"

namespace unspool::repair {

/// The true frames of some functions of a module, and of all others that share code with them.
class Atlas {
 public:
  /// `report` is that of `module`. Both, and the checker whose emulators it uses, must outlive the atlas.
  /// So must the module's `index`, which saves making one.
  Atlas(Checker& checker, const Module& module, const ModuleReport& report, const CheckOptions& options,
        const FunctionIndex* index = nullptr);

  /// Surveys the functions at these addresses. Unless they are `surely_entered`, one that others run into
  /// with their frame in place is taken for a part of those.
  void add(std::span<const Rva> entries, bool surely_entered);
  bool has(Rva entry) const { return surveys_.contains(entry); }
  /// That of a function which has been added.
  const Survey& survey_of(Rva entry) const { return surveys_.at(entry); }

  /// Their stops live as long as the atlas.
  std::vector<Territory> territories();

  /// The module without the rows that cannot be used.
  const Module& module() const { return index_.module(); }
  const FunctionIndex& index() const { return index_; }
  Decoder& decoder(unsigned job) { return workers_[job]->bench.decoder; }
  /// How many jobs to use for this many functions. Each gets a decoder.
  unsigned jobs_for(size_t count);

 private:
  struct Worker {
    Worker(const FunctionIndex& index, Workbench& own) : bench(own), callees(index, own) {}

    Workbench& bench;
    Callees callees;
  };

  bool is_certain_entry(Rva rva) const;
  Survey survey(Rva entry, Worker& worker) const;
  std::vector<Rva> neighbours_of(const Survey& survey) const;
  std::set<Rva> mere_parts() const;

  Checker& checker_;
  const ModuleReport& report_;
  std::optional<Convention> convention_;
  unsigned most_jobs_;
  std::optional<Module> usable_;
  std::optional<FunctionIndex> own_index_;
  const FunctionIndex& index_;
  std::vector<std::unique_ptr<Worker>> workers_;
  /// Sorted.
  std::vector<Rva> entries_;
  std::set<Rva> surely_entered_;
  std::map<Rva, Survey> surveys_;
  FramePool frames_;
};

/// The function of a report that starts at `entry`, or null.
const FunctionReport* reported_function(const ModuleReport& report, Rva entry);

}  // namespace unspool::repair
