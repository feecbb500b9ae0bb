#include <set>

#include "cli/checking.h"
#include "cli/report_session.h"
#include "emu/check/selection.h"

namespace unspool::cli {
namespace {

class CheckCommand {
 public:
  CheckCommand(CheckOptions options, ReportSession& session)
      : options_(std::move(options)),
        session_(session),
        unmatched_(options_.functions.begin(), options_.functions.end()) {}

  void check(const Input& input) {
    if (!input.content) {
      progress_.clear();
      return session_.omit({input.name, input.content.error().message, input.is_skipped});
    }
    const Module& module = input.content->module;
    std::erase_if(unmatched_,
                  [&](const std::string& selector) { return selects_anything(module, selector); });
    CheckOptions options = input.content->with_convention(options_);
    options.on_progress = [&](size_t done, size_t total) { progress_.show(input.name, done, total); };
    ModuleReport report = checker_.check(module, options);
    progress_.clear();
    session_.add({input.name, module, report, input.member});
  }

  const std::set<std::string>& unmatched() const { return unmatched_; }

 private:
  CheckOptions options_;
  ReportSession& session_;
  Checker checker_;
  ProgressBar progress_;
  std::set<std::string> unmatched_;
};

}  // namespace

Exit run(const CheckArguments& arguments) {
  Result<CheckOptions> options = to_options(arguments.checking);
  if (!options) {
    return refuse(options.error());
  }
  ReportArguments report = arguments.report;
  report.all = report.all || !options->functions.empty();
  Result<ReportSession> session = ReportSession::open(report);
  if (!session) {
    return refuse(session.error());
  }
  CheckCommand command(std::move(*options), *session);
  for (const InputFile& file : list_files(arguments.paths)) {
    for (const Input& input : read_inputs(file)) {
      command.check(input);
    }
  }
  if (session->modules() == 0) {
    return session->has_errors() ? Exit::kBadInput
                                 : refuse("there is no x64 image, object, library or case to check");
  }
  if (!command.unmatched().empty()) {
    if (command.unmatched().size() < arguments.checking.functions.size()) {
      session->finish();
    }
    return refuse(no_such_function(*command.unmatched().begin()));
  }
  return session->finish();
}

}  // namespace unspool::cli
