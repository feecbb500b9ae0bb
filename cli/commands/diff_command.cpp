#include "cli/commands/checking.h"
#include "cli/reports/diff_table.h"
#include "cli/reports/report_session.h"
#include "decode/image/binary.h"
#include "fuzz/compilers/diff.h"

namespace unspool::cli {
namespace {

bool is_built_already(const std::string& path) {
  if (std::error_code ignored; std::filesystem::is_directory(path, ignored)) {
    return true;
  }
  const Result<FileContents> file = read_file(path);
  return file &&
         (looks_like_binary(file->bytes) || looks_like_case(file->bytes) || looks_like_package(file->bytes));
}

Result<DiffTable> compare_binaries(const std::vector<std::string>& paths, const CheckOptions& options,
                                   ReportSession& session) {
  if (paths.size() < 2) {
    return fail("diff compares two or more binaries; for one, use check");
  }
  DiffTable table(paths);
  table.start_group("");
  Checker checker;
  for (size_t column = 0; column < paths.size(); ++column) {
    const std::vector<InputFile> files = list_files({paths[column]});
    if (paths.size() == 2) {
      session.start_build(column == 0 ? Build::kEarlier : Build::kLater, paths[column], files);
    }
    const size_t earlier_modules = session.modules();
    const auto check = [&](const Input& input) {
      if (!input.content) {
        return session.omit({input.name, input.content.error().message, input.is_skipped});
      }
      const CheckOptions own = input.content->with_convention(options);
      ModuleReport report = checker.check(input.content->module, own);
      session.judge(checker, input.name, input.content->module, own, report);
      session.add({input.name, input.content->module, report, own, input.member});
      table.add(column, input.content->module, report);
    };
    for (const InputFile& file : files) {
      for_each_input(file, check);
    }
    if (session.modules() == earlier_modules && !session.has_errors()) {
      return fail(describe_error(paths[column], nothing_to_check()));
    }
  }
  session.set_mended(table.changes().second);
  return table;
}

Result<std::vector<std::string>> commands_for(const DiffArguments& arguments) {
  std::vector<std::string> commands = arguments.commands;
  for (const Compiler& compiler : commands.empty() ? find_compilers() : std::vector<Compiler>()) {
    std::ranges::transform(standard_matrix(compiler), std::back_inserter(commands), join_command);
  }
  if (commands.empty()) {
    return fail(no_compiler());
  }
  return commands;
}

Result<DiffTable> compare_compilers(const DiffArguments& arguments, const CheckOptions& options,
                                    ReportSession& session) {
  for (const std::string& source : arguments.paths) {
    if (const Result<FileContents> file = read_file(source); !file || is_built_already(source)) {
      return fail(describe_error(
          source,
          file ? Error{"not a source file: diff takes sources, or binaries and no --cc"} : file.error()));
    }
  }
  const Result<std::vector<std::string>> commands = commands_for(arguments);
  if (!commands) {
    return fail(commands.error());
  }
  DiffTable table(*commands);
  ProgressBar progress;
  Checker checker;
  size_t done = 0;
  const auto consume = [&](std::span<DiffBuild> builds) {
    progress.clear();
    table.start_group(builds.front().source);
    // A compiler that unspool chose may lack this source's headers, which is not the user's mistake.
    const bool may_skip =
        arguments.commands.empty() &&
        std::ranges::any_of(builds, [](const DiffBuild& build) { return build.object.has_value(); });
    for (size_t column = 0; column < builds.size(); ++column) {
      DiffBuild& build = builds[column];
      if (build.object) {
        session.judge(checker, build.source, build.object->module, options, build.report);
        session.add({build.source, build.object->module, build.report, options, "", build.cc});
        table.add(column, build.object->module, build.report);
      } else {
        session.omit({build.source, build.object.error().message, may_skip, build.cc});
        table.add_failure(column);
      }
    }
    progress.show("compiling", ++done, arguments.paths.size());
  };
  return build_matrix(arguments.paths, *commands, options, std::chrono::seconds(arguments.timeout), consume)
      .map([&] { return table; });
}

}  // namespace

Exit run(const DiffArguments& arguments) {
  if (const Result<void> spared = spare_inputs(arguments.report, arguments.paths); !spared) {
    return refuse(spared.error());
  }
  const Result<CheckOptions> options = to_options(arguments.checking);
  Result<ReportSession> session =
      options ? ReportSession::open(arguments.report, arguments.checking) : fail(options.error());
  if (!session) {
    return refuse(session.error());
  }
  const bool has_binaries =
      arguments.commands.empty() && std::ranges::all_of(arguments.paths, is_built_already);
  const Result<DiffTable> table = has_binaries ? compare_binaries(arguments.paths, *options, *session)
                                               : compare_compilers(arguments, *options, *session);
  if (!table) {
    return refuse(table.error());
  }
  // For two builds, the report itself says what has changed.
  const bool has_two_builds = has_binaries && arguments.paths.size() == 2;
  if (format_of(arguments.report) == "text" && (!has_two_builds || arguments.report.all)) {
    table->write(session->console(), arguments.report.all);
    if (has_binaries && !has_two_builds) {
      const auto [broken, mended] = table->changes();
      session->console().line("From the first to the last: {} newly wrong, {} mended\n",
                              count_of(broken, "function"), mended);
    }
  }
  // One compiler that fails must not hide that another is wrong.
  const Exit status = session->finish();
  return status == Exit::kBadInput && session->has_errors() && session->has_failures() && !has_binaries
             ? Exit::kSomethingWrong
             : status;
}

}  // namespace unspool::cli
