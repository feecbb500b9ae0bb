#pragma once

#include <filesystem>
#include <map>
#include <set>
#include <vector>

#include "decode/result.h"

namespace unspool {

/// What compiling and checking some programs came to.
struct Tally {
  uint64_t objects = 0;
  uint64_t functions = 0;
  uint64_t inconclusive = 0;
  uint64_t instructions = 0;
  /// How many traced programs ran to their end, and how many instructions that took.
  uint64_t runs = 0;
  uint64_t executed = 0;
  /// How often each bug showed, by the name of its folder.
  std::map<std::string, uint64_t> bugs;
  /// Likewise, for wrong runs that Wine does not confirm.
  std::map<std::string, uint64_t> doubts;
  /// How many compilations failed in a way that is no bug, by compiler.
  std::map<std::string, uint64_t> failures;
  /// How many traced programs could not be run, by the reason.
  std::map<std::string, uint64_t> not_run;

  Tally& operator+=(const Tally& other);
};

/// A campaign's progress: a line for each program, added once its bug folders are written.
/// A campaign that is killed loses at most a part of a line, and does that program again.
class Journal {
 public:
  /// `settings` must be those that an existing journal was started with.
  static Result<Journal> open(const std::filesystem::path& path, const std::string& settings);

  bool has(uint64_t program) const { return done_.contains(program); }
  size_t programs() const { return done_.size(); }
  const Tally& total() const { return total_; }
  Result<void> add(uint64_t program, const Tally& tally);

 private:
  Result<void> read(std::string_view text);

  std::filesystem::path path_;
  std::set<uint64_t> done_;
  Tally total_;
};

}  // namespace unspool
