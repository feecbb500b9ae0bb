#pragma once

#include "cli/reports/report_writer.h"
#include "emu/host/files.h"
#include "emu/policy/policy.h"
#include "emu/repair/advice/advice.h"

namespace unspool::cli {

/// Stdout, or a file that is replaced only by a complete one.
class Destination {
 public:
  /// An empty path stands for `stream`.
  static Result<Destination> open(const std::string& path, std::FILE* stream = stdout);
  Console console() const { return Console(file_ ? file_->stream() : stream_); }
  Exit close();

 private:
  std::unique_ptr<OutputFile> file_;
  std::FILE* stream_ = nullptr;
};

/// The one that was asked for, or else the one that the name of the output implies.
std::string format_of(const ReportArguments& arguments);

/// A slip of the hand must not put a report in the place of an input, a baseline or the suppressions.
Result<void> spare_inputs(const ReportArguments& arguments, const std::vector<std::string>& inputs);

enum class Build : uint8_t { kOnly, kEarlier, kLater };

/// One report from start to end: its destination, its writer, its totals and the exit status that it earns.
class ReportSession {
 public:
  static Result<ReportSession> open(const ReportArguments& arguments, const CheckingArguments& checking,
                                    std::FILE* stream = stdout);

  /// Tells the baselines which files the run has, over all shards.
  void expect(std::span<const InputFile> files);
  /// The findings of an earlier build fail nothing, and neither do the same in the later one.
  void start_build(Build build, const std::string& path, std::span<const InputFile> files);
  /// How many functions were wrong in the earlier build, and are correct in the later.
  void set_mended(size_t count) { mended_ = count; }

  /// Completes a report with names, lines, advice, fingerprints and waivers, and counts it.
  void judge(Checker& checker, std::string_view file, const Module& module, const CheckOptions& options,
             ModuleReport& report, const FunctionIndex* index = nullptr);
  /// Takes a report that has been judged.
  void add(const CheckedModule& checked) { writer_->add(checked); }
  /// Fails the run for a cause that is no finding.
  void add_failure();
  /// An error is also printed on stderr at once.
  void omit(Omission omission);
  Exit finish(std::optional<ShardNote> shard = std::nullopt);

  Console console() const { return destination_.console(); }
  size_t modules() const { return modules_; }
  bool has_errors() const { return status_ >= Exit::kBadInput; }
  bool has_failures() const { return has_failures_; }

 private:
  void remember(std::string_view file, const Module& module, ModuleReport& report);
  Changes changes() const;

  Destination destination_;
  std::unique_ptr<ReportWriter> writer_;
  Policy policy_;
  AdviceOptions advice_;
  /// The report does not list the functions that there is nothing to say of.
  bool names_only_reported_ = false;
  std::string new_baseline_;
  Totals totals_;
  Build build_ = Build::kOnly;
  Baseline earlier_findings_;
  std::string earlier_path_;
  size_t mended_ = 0;
  bool fails_on_skipped_ = false;
  size_t newly_wrong_ = 0;
  /// A waiver for a function that is not checked is not unused.
  bool has_all_functions_ = true;
  size_t modules_ = 0;
  bool has_failures_ = false;
  Exit status_ = Exit::kNothingWrong;
};

}  // namespace unspool::cli
