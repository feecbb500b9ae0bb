#pragma once

#include "cli/reports/report_writer.h"
#include "emu/host/files.h"
#include "emu/policy/policy.h"
#include "emu/repair/advice/advice.h"

namespace unspool::cli {

/// Stdout, or a file that is replaced only by a complete one.
class Destination {
 public:
  /// An empty path is stdout.
  static Result<Destination> open(const std::string& path);
  Console console() const { return Console(file_ ? file_->stream() : stdout); }
  Exit close();

 private:
  std::unique_ptr<OutputFile> file_;
};

/// One report from start to end: its destination, its writer, its totals and the exit status that it earns.
class ReportSession {
 public:
  static Result<ReportSession> open(const ReportArguments& arguments, const CheckingArguments& checking);

  /// Completes a report with names, lines, advice, fingerprints and waivers, and counts it.
  void judge(Checker& checker, std::string_view file, const Module& module, const CheckOptions& options,
             ModuleReport& report);
  /// Takes a report that has been judged.
  void add(const CheckedModule& checked) { writer_->add(checked); }
  /// An error is also printed on stderr at once.
  void omit(Omission omission);
  Exit finish(std::optional<ShardNote> shard = std::nullopt);

  Console console() const { return destination_.console(); }
  size_t modules() const { return modules_; }
  bool has_errors() const { return status_ >= Exit::kBadInput; }
  bool has_failures() const { return has_failures_; }

 private:
  Destination destination_;
  std::unique_ptr<ReportWriter> writer_;
  Policy policy_;
  AdviceOptions advice_;
  std::string new_baseline_;
  Totals totals_;
  size_t modules_ = 0;
  bool has_failures_ = false;
  Exit status_ = Exit::kNothingWrong;
};

}  // namespace unspool::cli
