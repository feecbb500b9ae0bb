#include "cli/report_session.h"

namespace unspool::cli {
namespace {

std::unique_ptr<ReportWriter> make_writer(const ReportArguments& arguments, Console console) {
  if (arguments.format == "json") {
    return make_json_writer(console);
  }
  return make_text_writer(console, arguments.all);
}

}  // namespace

Result<ReportSession> ReportSession::open(const ReportArguments& arguments) {
  ReportSession session;
  if (!arguments.output.empty()) {
    Result<OutputFile> file = OutputFile::create(arguments.output);
    if (!file) {
      return fail(file.error());
    }
    session.file_ = std::make_unique<OutputFile>(std::move(*file));
  }
  session.writer_ = make_writer(arguments, Console(session.file_ ? session.file_->stream() : stdout));
  return session;
}

void ReportSession::add(const CheckedModule& checked) {
  ++modules_;
  summary_ += checked.report.summary();
  writer_->add(checked);
  if (checked.report.internal_errors != 0) {
    refuse(fmt::format("{}: internal error in {}", checked.file,
                       count_of(checked.report.internal_errors, "function")));
    status_ = Exit::kInternalFault;
  } else if (checked.report.summary().wrong != 0) {
    status_ = std::max(status_, Exit::kSomethingWrong);
  }
}

void ReportSession::omit(Omission omission) {
  if (!omission.is_skipped) {
    const std::string name =
        omission.cc.empty() ? omission.file : fmt::format("{}: `{}`", omission.file, omission.cc);
    status_ = std::max(status_, refuse(describe_error(name, {omission.reason})));
  }
  omissions_.push_back(std::move(omission));
}

Exit ReportSession::finish() {
  writer_->finish(summary_, omissions_);
  if (const Result<void> written = file_ ? file_->commit() : Result<void>(); !written) {
    status_ = std::max(status_, refuse(written.error()));
  }
  return status_;
}

}  // namespace unspool::cli
