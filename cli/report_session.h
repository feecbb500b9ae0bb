#pragma once

#include "cli/report_writer.h"
#include "emu/inputs/files.h"

namespace unspool::cli {

/// One report from start to end: its destination, its writer, its totals and the exit status that it earns.
class ReportSession {
 public:
  static Result<ReportSession> open(const ReportArguments& arguments);

  void add(const CheckedModule& checked);
  /// An error is also printed on stderr at once.
  void omit(Omission omission);
  Exit finish();

  size_t modules() const { return modules_; }
  bool has_errors() const { return status_ >= Exit::kBadInput; }

 private:
  std::unique_ptr<OutputFile> file_;
  std::unique_ptr<ReportWriter> writer_;
  Summary summary_;
  std::vector<Omission> omissions_;
  size_t modules_ = 0;
  Exit status_ = Exit::kNothingWrong;
};

}  // namespace unspool::cli
