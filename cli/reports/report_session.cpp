#include "cli/reports/report_session.h"

#include "cli/commands/checking.h"
#include "cli/reports/finding_text.h"

namespace unspool::cli {
namespace {

std::unique_ptr<ReportWriter> make_writer(const ReportArguments& arguments, Console console) {
  const std::string format = format_of(arguments);
  if (format == "json") {
    return make_json_writer(console);
  }
  if (format == "sarif") {
    return make_sarif_writer(console, arguments.includes_waived);
  }
  return format == "html" ? make_html_writer(console, arguments.all)
                          : make_text_writer(console, arguments.all);
}

template <class Waivers>
Result<void> read_each(const std::vector<std::string>& paths, Waivers& waivers) {
  for (const std::string& path : paths) {
    const Result<void> added =
        read_file(path).and_then([&](const FileContents& file) { return waivers.read(path, file.bytes); });
    if (!added) {
      return fail(describe_error(path, added.error()));
    }
  }
  return {};
}

std::vector<std::string> paths_of(std::span<const InputFile> files) {
  std::vector<std::string> paths;
  std::ranges::transform(files, std::back_inserter(paths), &InputFile::path);
  return paths;
}

bool has_new_error(const FunctionReport& function) {
  return std::ranges::any_of(function.findings, [](const Finding& finding) {
    return finding.level() == Level::kError && finding.waiver == Waiver::kNone;
  });
}

}  // namespace

std::string format_of(const ReportArguments& arguments) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 5> kEndings = {
      {{".sarif", "sarif"},
       {".sarif.json", "sarif"},
       {".json", "json"},
       {".html", "html"},
       {".htm", "html"}}};
  for (const auto& [ending, format] : kEndings) {
    if (arguments.format.empty() && to_lower(arguments.output).ends_with(ending)) {
      return std::string(format);
    }
  }
  return arguments.format.empty() ? "text" : arguments.format;
}

Result<void> spare_inputs(const ReportArguments& arguments, const std::vector<std::string>& inputs) {
  const auto is_among = [](const std::string& output, const std::vector<std::string>& paths) {
    std::error_code ignored;
    return std::filesystem::is_regular_file(output, ignored) &&
           std::ranges::any_of(paths, [&](const std::string& path) {
             return std::filesystem::equivalent(output, path, ignored);
           });
  };
  for (const std::string& output : {arguments.output, arguments.write_baseline}) {
    if (is_among(output, inputs) || is_among(output, arguments.suppressions) ||
        (output == arguments.output && is_among(output, arguments.baselines))) {
      return fail(describe_error(output, {"it is an input, and would be written over"}));
    }
  }
  return {};
}

Result<Destination> Destination::open(const std::string& path, std::FILE* stream) {
  Destination destination;
  destination.stream_ = stream;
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

Result<ReportSession> ReportSession::open(const ReportArguments& arguments, const CheckingArguments& checking,
                                          std::FILE* stream) {
  ReportSession session;
  session.advice_ = {syntax_from_name(checking.syntax), arguments.all};
  session.names_only_reported_ = !arguments.all && format_of(arguments) != "json";
  session.new_baseline_ = arguments.write_baseline;
  session.policy_.fails_on_warnings = std::ranges::count(arguments.fail_on, "warning") > 0;
  session.policy_.fails_on_inconclusive = std::ranges::count(arguments.fail_on, "inconclusive") > 0;
  session.policy_.waives_known_faults = arguments.waives_known;
  session.totals_.fails_on_unused_waivers = std::ranges::count(arguments.fail_on, "unused-waiver") > 0;
  session.fails_on_skipped_ = std::ranges::count(arguments.fail_on, "skipped") > 0;
  session.has_all_functions_ = checking.functions.empty();
  if (!arguments.write_baseline.empty()) {
    session.policy_.new_baseline.emplace();
  }
  return read_each(arguments.suppressions, session.policy_.suppressions)
      .and_then([&] { return read_each(arguments.baselines, session.policy_.baseline); })
      .and_then([&] { return Destination::open(arguments.output, stream); })
      .map([&](Destination destination) {
        session.destination_ = std::move(destination);
        session.writer_ = make_writer(arguments, session.console());
        return std::move(session);
      });
}

void ReportSession::expect(std::span<const InputFile> files) {
  policy_.baseline.set_files(paths_of(files));
}

void ReportSession::start_build(Build build, const std::string& path, std::span<const InputFile> files) {
  build_ = build;
  writer_->start_comparing();
  if (build == Build::kEarlier) {
    earlier_path_ = path;
    return;
  }
  earlier_findings_.move_files(earlier_path_, path);
  earlier_findings_.set_files(paths_of(files));
  policy_.earlier_build = std::move(earlier_findings_);
}

void ReportSession::remember(std::string_view file, const Module& module, ModuleReport& report) {
  const Docket docket = open_docket(file, module, report);
  earlier_findings_.record(docket);
  for (const Objection& objection : docket.objections) {
    *objection.waiver = *objection.waiver == Waiver::kNone ? Waiver::kBaseline : *objection.waiver;
  }
}

Changes ReportSession::changes() const {
  Changes changes{.newly_wrong = newly_wrong_, .mended = mended_};
  for (const Baseline::Entry& entry : policy_.earlier_build->entries()) {
    const auto& [file, rva, demangled] = entry.line;
    if (!entry.is_used) {
      changes.gone.push_back({file, display_name({rva, entry.function, demangled}), entry.rule});
    }
  }
  return changes;
}

void ReportSession::add_failure() {
  has_failures_ = true;
  status_ = std::max(status_, Exit::kSomethingWrong);
}

void ReportSession::judge(Checker& checker, std::string_view file, const Module& module,
                          const CheckOptions& options, ModuleReport& report, const FunctionIndex* index) {
  ++modules_;
  totals_.summary += report.summary();
  annotate(checker, file, module, options, {advice_.syntax, advice_.is_for_all, index}, report,
           names_only_reported_);
  const bool fails = policy_.apply(file, module, report);
  if (build_ == Build::kEarlier) {
    remember(file, module, report);
  } else if (fails) {
    add_failure();
  }
  newly_wrong_ += static_cast<size_t>(std::ranges::count_if(report.functions, has_new_error));
  if (report.internal_errors != 0) {
    refuse(fmt::format("{}: internal error in {}", file, count_of(report.internal_errors, "function")));
    status_ = Exit::kInternalFault;
  }
}

void ReportSession::omit(Omission omission) {
  omission.is_skipped = omission.is_skipped && !(fails_on_skipped_ && has_name_of_binary(omission.file));
  if (!omission.is_skipped) {
    const std::string name =
        omission.cc.empty() ? omission.file : fmt::format("{}: `{}`", omission.file, omission.cc);
    status_ = std::max(status_, refuse(describe_error(name, {omission.reason})));
  }
  totals_.omissions.push_back(std::move(omission));
}

Exit ReportSession::finish(std::optional<ShardNote> shard) {
  totals_.shard = std::move(shard);
  // After an error, a waiver may be for what was not checked.
  if (has_all_functions_ && !has_errors()) {
    totals_.unused_waivers = policy_.unused_waivers();
  }
  // What one shard does not use, another may.
  if (totals_.fails_on_unused_waivers && !totals_.unused_waivers.empty() && !totals_.shard) {
    add_failure();
  }
  if (build_ == Build::kLater && !has_errors()) {
    totals_.changes = changes();
  }
  totals_.status = status_;
  writer_->finish(totals_);
  if (!new_baseline_.empty()) {
    const Result<void> written = has_errors() ? fail("no baseline is written, since an input was not checked")
                                              : write_file(new_baseline_, policy_.new_baseline->text());
    status_ = std::max(status_, written ? Exit::kNothingWrong : refuse(written.error()));
  }
  return std::max(status_, destination_.close());
}

}  // namespace unspool::cli
