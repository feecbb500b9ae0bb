#include <set>

#include "cli/commands/checking.h"
#include "cli/reports/report_session.h"
#include "emu/check/selection.h"
#include "emu/policy/fingerprint.h"
#include "fuzz/conformance/causes.h"

namespace unspool::cli {
namespace {

class CheckCommand {
 public:
  CheckCommand(CheckOptions options, ReportSession& session)
      : options_(std::move(options)),
        session_(session),
        unmatched_(options_.functions.begin(), options_.functions.end()) {}

  void check(const Input& input, std::optional<size_t> position) {
    if (!input.content) {
      progress_.clear();
      return session_.omit({input.name, input.content.error().message, input.is_skipped, "", position});
    }
    const Module& module = input.content->module;
    std::erase_if(unmatched_,
                  [&](const std::string& selector) { return selects_anything(module, selector); });
    CheckOptions options = input.content->with_convention(options_);
    options.on_progress = [&](size_t done, size_t total) { progress_.show(input.name, done, total); };
    ModuleReport report = checker_.check(module, options);
    progress_.clear();
    session_.judge(checker_, input.name, module, options, report);
    if (options.unwinder == nullptr) {
      return session_.add({input.name, module, report, options, input.member, "", position});
    }
    for (const FunctionReport& function : report.functions) {
      causes_.add(module, whole_transcript(function));
    }
    has_tested_ = has_tested_ || has_tested_unwinder(report);
    held_.push_back({input, std::move(report), position});
  }

  void rehearse(std::span<const InputFile> files) { cli::rehearse(files, options_, checker_); }

  /// The causes of an unwinder's failures are found from all files, so the reports wait for the last.
  void report_held() {
    const std::vector<UnwinderCause> causes = causes_.find();
    for (auto& [input, report, position] : held_) {
      const Case& subject = *input.content;
      split_by_cause(subject.module, causes, report);
      session_.add({input.name, subject.module, report, subject.with_convention(options_), input.member, "",
                    position});
    }
  }

  const std::set<std::string>& unmatched() const { return unmatched_; }
  bool has_untested_unwinder() const { return options_.unwinder != nullptr && !has_tested_; }

 private:
  CheckOptions options_;
  ReportSession& session_;
  Checker checker_;
  ProgressBar progress_;
  std::set<std::string> unmatched_;
  bool has_tested_ = false;
  CauseFinder causes_;
  std::vector<std::tuple<Input, ModuleReport, std::optional<size_t>>> held_;
};

ShardNote note_for(Shard shard, const std::vector<InputFile>& files) {
  std::string list;
  for (const InputFile& file : files) {
    std::error_code ignored;
    list +=
        fmt::format("{} {}\n", file.path.filename().string(), std::filesystem::file_size(file.path, ignored));
  }
  return {shard, fingerprint(list, "inputs")};
}

}  // namespace

Exit run(const CheckArguments& arguments) {
  const Result<Shard> shard = Shard::parse(arguments.shard);
  Result<CheckOptions> options = shard ? to_options(arguments.checking) : fail(shard.error());
  ReportArguments report = arguments.report;
  report.all = report.all || !arguments.checking.functions.empty();
  // Before the report's own temporary file can appear in a folder that is being checked.
  const std::vector<InputFile> files = list_files(arguments.paths);
  Result<ReportSession> session =
      options ? ReportSession::open(report, arguments.checking) : fail(options.error());
  if (!session) {
    return refuse(session.error());
  }
  const bool is_sharded = !arguments.shard.empty();
  CheckCommand command(std::move(*options), *session);
  command.rehearse(is_sharded ? std::span<const InputFile>() : files);
  for (const size_t position : shard->share_of(files)) {
    for (const Input& input : read_inputs(files[position])) {
      command.check(input, is_sharded ? std::optional(position) : std::nullopt);
    }
  }
  command.report_held();
  // What one shard lacks, another may have.
  if (is_sharded) {
    return session->finish(note_for(*shard, files));
  }
  if (session->modules() == 0) {
    return session->has_errors() ? Exit::kBadInput
                                 : refuse("there is no x64 image, object, library or case to check");
  }
  if (command.unmatched().empty()) {
    const Exit status = session->finish();
    return status == Exit::kNothingWrong && command.has_untested_unwinder() ? refuse(nothing_tested())
                                                                            : status;
  }
  if (command.unmatched().size() < arguments.checking.functions.size()) {
    session->finish();
  }
  return refuse(no_such_function(*command.unmatched().begin()));
}

}  // namespace unspool::cli
