// generate, extract, minimize and replay.
#include "cli/commands/checking.h"
#include "cli/reports/finding_text.h"
#include "decode/image/binary.h"
#include "emu/host/files.h"
#include "emu/host/text.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/cases/extract.h"
#include "fuzz/cases/minimize.h"
#include "fuzz/cases/replay.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"

namespace unspool::cli {
namespace {

Result<void> open_session(const std::string& unwinder, FuzzSession& session) {
  return open_unwinder(unwinder).map(
      [&](std::shared_ptr<const UnwinderSource> source) { session.unwinder = std::move(source); });
}

Result<Case> extract_function(const CaseArguments& arguments, Checker& checker) {
  const Result<Input> input = load_module_with(arguments.path, arguments.function);
  Result<Extraction> extraction =
      input ? extract(*input->content, arguments.function, checker) : fail(input.error());
  if (!extraction) {
    return fail(extraction.error());
  }
  if (!extraction->is_faithful) {
    refuse("warning: on its own, the function does not give the result that it gives in its file");
  }
  extraction->result.description =
      fmt::format("{} of {}", arguments.function, std::filesystem::path(input->name).filename().string());
  return std::move(extraction->result);
}

/// One function of a binary or a case, a whole case, or what a fuzz input stands for.
Result<Case> load_case(const CaseArguments& arguments, FuzzSession& session) {
  if (!arguments.function.empty()) {
    return extract_function(arguments, session.checker);
  }
  const auto named = [&](const Error& error) { return Error{describe_error(arguments.path, error)}; };
  const Result<FileContents> file = read_file(arguments.path).map_error(named);
  if (!file) {
    return fail(file.error());
  }
  if (arguments.target.empty() &&
      (looks_like_case(file->bytes) || to_lower(arguments.path).ends_with(".case"))) {
    return read_case(file->bytes).map_error(named);
  }
  if (arguments.target.empty() &&
      (read_modules(file->bytes) || file->bytes.size() > kFilesTarget.largest_input)) {
    return fail(named({"--function is needed: it is neither a case nor a fuzz input"}));
  }
  return case_for_fuzz_input(file->bytes, find_target(arguments.target), session).map_error(named);
}

Exit save(const Case& subject, const std::string& path, std::string_view summary) {
  if (path.empty()) {
    Console().write(write_case(subject));
    return Exit::kNothingWrong;
  }
  if (const Result<void> written = write_file(path, write_case(subject)); !written) {
    return refuse(written.error());
  }
  Console().line("{}: {}", printable(path), summary);
  return Exit::kNothingWrong;
}

void write_difference(const std::string& name, const Replay& replayed) {
  const Console console;
  console.line("{}: {} {}", printable(name), console.paint(Style::kRed, "differs:"),
               printable(replayed.difference));
  for (const FunctionReport& function : replayed.report.functions) {
    if (replayed.subject && !function.findings.empty()) {
      console.write(
          format_finding(console, name, replayed.subject->module, function, function.findings.back()));
    }
  }
}

}  // namespace

Exit run(const GenerateArguments& arguments) {
  if (const Result<void> made = make_directories(arguments.output); !made) {
    return refuse(made.error());
  }
  ProgressBar progress;
  for (uint64_t index = 0; index < arguments.count; ++index) {
    progress.show("generating", index, arguments.count);
    const std::vector<uint8_t> recipe = seeded_bytes(arguments.seed, index, kRecipeSize);
    Result<Generated> generated =
        generate(arguments.is_version_3 ? marked_for_version_3(recipe) : recipe, arguments.with_exceptions);
    if (!generated) {
      throw std::logic_error(generated.error().message);
    }
    const Case subject{std::move(generated->module), Expectation{}, std::nullopt,
                       fmt::format("Number {} from seed {}.", index, arguments.seed)};
    const std::filesystem::path path =
        std::filesystem::path(arguments.output) / fmt::format("seed{}-{:06}.case", arguments.seed, index);
    if (const Result<void> written = write_file(path, write_case(subject)); !written) {
      return refuse(written.error());
    }
  }
  progress.clear();
  Console().line("{} in {}", count_of(arguments.count, "case"), printable(arguments.output));
  return Exit::kNothingWrong;
}

Exit run(const ExtractArguments& arguments) {
  FuzzSession session;
  Result<Case> subject =
      open_session(arguments.unwinder, session).and_then([&] { return load_case(arguments, session); });
  if (!subject) {
    return refuse(subject.error());
  }
  record_expectation(*subject, session.checker);
  return save(*subject, arguments.output, "expect " + subject->expected.value_or(Expectation{}).text());
}

Exit run(const MinimizeArguments& arguments) {
  const std::optional<Rule> rule = rule_from_name(arguments.rule);
  if (!rule && !arguments.rule.empty()) {
    return refuse(fmt::format("there is no rule named {}", arguments.rule));
  }
  FuzzSession session;
  const Result<Case> subject =
      open_session(arguments.unwinder, session).and_then([&] { return load_case(arguments, session); });
  if (!subject) {
    return refuse(subject.error());
  }
  Result<Minimized> minimized = minimize(*subject, {session.unwinder, rule}, session.checker);
  if (!minimized) {
    return refuse(describe_error(arguments.path, minimized.error()));
  }
  if (minimized->cause) {
    // Its `expect` line is about the tables, and says nothing of this.
    minimized->result.description = describe_failure(*minimized->cause, minimized->difference);
    minimized->result = found_with(arguments.unwinder, std::move(minimized->result));
  }
  if (minimized->is_cut_short) {
    refuse("warning: the limit of work is reached, so minimizing the result may shrink it further");
  }
  return save(
      minimized->result, arguments.output,
      fmt::format("{} of {} kept, with {}", minimized->instructions_after,
                  count_of(minimized->instructions_before, "instruction"), info(minimized->rule).name));
}

Exit run(const ReplayArguments& arguments) {
  FuzzSession session;
  if (const Result<void> opened = open_session(arguments.unwinder, session); !opened) {
    return refuse(opened.error());
  }
  const std::vector<InputFile> files = list_files(arguments.paths);
  rehearse(files, {.unwinder = session.unwinder}, session.checker);
  ProgressBar progress;
  Exit status = Exit::kNothingWrong;
  size_t replayed = 0;
  size_t differing = 0;
  bool has_tested = session.unwinder == nullptr;
  for (const InputFile& file : files) {
    const std::string name = file.path.string();
    progress.show("replaying", replayed, files.size());
    if (file.error ? file.error->is_unsupported
                   : file.is_from_folder && !is_worth_replaying(file.path) && arguments.target.empty()) {
      continue;
    }
    const Result<FileContents> contents = file.error ? fail(*file.error) : read_file(file.path);
    const Result<Replay> result = contents
                                      ? replay(name, contents->bytes, find_target(arguments.target), session)
                                      : fail(contents.error());
    replayed += result ? 1U : 0U;
    // A fuzz input gives no report to go by.
    has_tested = has_tested || (result && (!result->subject || has_tested_unwinder(result->report)));
    if (!result) {
      progress.clear();
      status = refuse(describe_error(name, result.error()));
    } else if (!result->difference.empty()) {
      progress.clear();
      write_difference(name, *result);
      ++differing;
    }
  }
  progress.clear();
  if (replayed == 0) {
    return status == Exit::kBadInput ? status : refuse("there is no case or fuzz input to replay");
  }
  Console().line("{} replayed: {} as recorded, {} different", count_of(replayed, "file"),
                 replayed - differing, differing);
  if (!has_tested && differing == 0) {
    return refuse(nothing_tested());
  }
  return std::max(status, differing != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong);
}

}  // namespace unspool::cli
