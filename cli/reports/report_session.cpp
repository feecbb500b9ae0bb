#include "cli/reports/report_session.h"

#include "cli/commands/checking.h"

namespace unspool::cli {
namespace {

std::unique_ptr<ReportWriter> make_writer(const ReportArguments& arguments, Console console) {
  if (arguments.format == "json") {
    return make_json_writer(console);
  }
  if (arguments.format == "sarif") {
    return make_sarif_writer(console);
  }
  return arguments.format == "html" ? make_html_writer(console, arguments.all)
                                    : make_text_writer(console, arguments.all);
}

Result<void> read_each(const std::vector<std::string>& paths, Policy& policy,
                       Result<void> (Policy::*add)(Bytes)) {
  for (const std::string& path : paths) {
    const Result<void> added =
        read_file(path).and_then([&](const FileContents& file) { return (policy.*add)(file.bytes); });
    if (!added) {
      return fail(describe_error(path, added.error()));
    }
  }
  return {};
}

}  // namespace

Result<Destination> Destination::open(const std::string& path) {
  Destination destination;
  if (path.empty()) {
    return destination;
  }
  return OutputFile::create(path).map([&](OutputFile file) {
    destination.file_ = std::make_unique<OutputFile>(std::move(file));
    return std::move(destination);
  });
}

Exit Destination::close() {
  const Result<void> written = file_ ? file_->commit() : Result<void>();
  return written ? Exit::kNothingWrong : refuse(written.error());
}

Result<ReportSession> ReportSession::open(const ReportArguments& arguments,
                                          const CheckingArguments& checking) {
  ReportSession session;
  session.advice_ = {syntax_from_name(checking.syntax), arguments.all};
  session.new_baseline_ = arguments.write_baseline;
  session.policy_.fails_on_warnings = std::ranges::count(arguments.fail_on, "warning") > 0;
  session.policy_.fails_on_inconclusive = std::ranges::count(arguments.fail_on, "inconclusive") > 0;
  return read_each(arguments.suppressions, session.policy_, &Policy::add_suppressions)
      .and_then([&] { return read_each(arguments.baselines, session.policy_, &Policy::add_baseline); })
      .and_then([&] { return Destination::open(arguments.output); })
      .map([&](Destination destination) {
        session.destination_ = std::move(destination);
        session.writer_ = make_writer(arguments, session.console());
        return std::move(session);
      });
}

void ReportSession::judge(Checker& checker, std::string_view file, const Module& module,
                          const CheckOptions& options, ModuleReport& report) {
  ++modules_;
  totals_.summary += report.summary();
  annotate(checker, file, module, options, advice_, report);
  // Writing a baseline accepts all that there is.
  if (policy_.apply(file, module, report) && new_baseline_.empty()) {
    has_failures_ = true;
    status_ = std::max(status_, Exit::kSomethingWrong);
  }
  if (report.internal_errors != 0) {
    refuse(fmt::format("{}: internal error in {}", file, count_of(report.internal_errors, "function")));
    status_ = Exit::kInternalFault;
  }
}

void ReportSession::omit(Omission omission) {
  if (!omission.is_skipped) {
    const std::string name =
        omission.cc.empty() ? omission.file : fmt::format("{}: `{}`", omission.file, omission.cc);
    status_ = std::max(status_, refuse(describe_error(name, {omission.reason})));
  }
  totals_.omissions.push_back(std::move(omission));
}

Exit ReportSession::finish(std::optional<ShardNote> shard) {
  totals_.shard = std::move(shard);
  totals_.status = status_;
  writer_->finish(totals_);
  if (!new_baseline_.empty()) {
    const Result<void> written = has_errors() ? fail("no baseline is written, since an input was not checked")
                                              : write_file(new_baseline_, policy_.baseline());
    status_ = std::max(status_, written ? Exit::kNothingWrong : refuse(written.error()));
  }
  return std::max(status_, destination_.close());
}

}  // namespace unspool::cli
