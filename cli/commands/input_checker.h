#pragma once

#include <set>

#include "cli/reports/report_session.h"
#include "emu/explore/function_index.h"
#include "fuzz/conformance/causes.h"

namespace unspool::cli {

/// Takes inputs to a report, for `check` and for the C interface.
class InputChecker {
 public:
  InputChecker(CheckOptions options, ReportSession& session)
      : options_(std::move(options)),
        session_(session),
        unmatched_(options_.functions.begin(), options_.functions.end()) {}

  void rehearse(std::span<const InputFile> files);
  /// In a shard, `position` is that of its file among all files.
  void check(const Input& input, std::optional<size_t> position = std::nullopt);
  /// The causes of an unwinder's failures are found from all files, so those reports wait for this call.
  void report_held();

  /// The selectors that have picked no function.
  const std::set<std::string>& unmatched() const { return unmatched_; }
  bool has_untested_unwinder() const { return options_.unwinder != nullptr && !has_tested_; }

 private:
  Result<ModuleReport> check_within_memory(const Module& module, const CheckOptions& options,
                                           std::optional<FunctionIndex>& index);

  CheckOptions options_;
  ReportSession& session_;
  std::optional<Checker> checker_{std::in_place};
  ProgressBar progress_;
  std::set<std::string> unmatched_;
  bool has_tested_ = false;
  CauseFinder causes_;
  std::vector<std::tuple<Input, ModuleReport, std::optional<size_t>>> held_;
};

}  // namespace unspool::cli
