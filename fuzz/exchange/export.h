// Writes states as files that any tool can open: DLLs, minidumps, and the right answers as text.
#pragma once

#include <filesystem>
#include <set>

#include "emu/host/files.h"
#include "emu/inputs/case_file.h"
#include "emu/unwinders/minidump.h"

namespace unspool {

class Exporter {
 public:
  struct Totals {
    size_t images = 0;
    size_t dumps = 0;
    uint32_t states = 0;
  };

  static Result<Exporter> create(const std::filesystem::path& folder);

  /// Adds each state at which the tables are right. With an unwinder among the options, it adds those at
  /// which that one fails instead. The image is named after the input.
  Result<void> add(std::string_view input, const Case& subject, const CheckOptions& options,
                   Checker& checker);
  Result<Totals> finish();
  /// Whether functions were left out because they use version 3.
  bool has_skipped_version_3() const { return has_skipped_version_3_; }

 private:
  struct Source {
    std::string name;
    const Module& module;
    const Module& image;
  };

  Exporter(std::filesystem::path folder, OutputFile states, OutputFile answers)
      : folder_(std::move(folder)), states_(std::move(states)), answers_(std::move(answers)) {}

  std::string name_for(std::string_view input);
  Result<void> add_state(const Source& source, const Question& state, Region region);
  std::string dump_name() const;
  Result<void> write_dump();

  std::filesystem::path folder_;
  OutputFile states_;
  OutputFile answers_;
  std::optional<Minidump> dump_;
  /// In lower case, as Windows compares them.
  std::set<std::string> names_{std::string(kCallerName)};
  Totals totals_;
  bool has_skipped_version_3_ = false;
};

}  // namespace unspool
