#include "cli/commands/checking.h"
#include "cli/commands/input_checker.h"
#include "emu/policy/fingerprint.h"

namespace unspool::cli {
namespace {

ShardNote note_for(Shard shard, const std::vector<InputFile>& files) {
  std::string list;
  for (const InputFile& file : files) {
    std::error_code ignored;
    list +=
        fmt::format("{} {}\n", file.path.filename().string(), std::filesystem::file_size(file.path, ignored));
  }
  return {shard, fingerprint(list, "inputs")};
}

std::vector<InputFile> files_of(const CheckArguments& arguments) {
  if (arguments.raw.is_raw) {
    return std::vector<InputFile>{{arguments.paths.front()}};
  }
  return list_files(arguments.paths);
}

}  // namespace

Exit run(const CheckArguments& arguments) {
  if (arguments.raw.is_raw && arguments.paths.size() != 1) {
    return refuse("--raw takes one file of code");
  }
  if (const Result<void> spared = spare_inputs(arguments.report, arguments.paths); !spared) {
    return refuse(spared.error());
  }
  const Result<Shard> shard = Shard::parse(arguments.shard);
  Result<CheckOptions> options = shard ? to_options(arguments.checking) : fail(shard.error());
  ReportArguments report = arguments.report;
  report.all = report.all || !arguments.checking.functions.empty();
  // Before the report's own temporary file can appear in a folder that is being checked.
  const std::vector<InputFile> files = files_of(arguments);
  Result<ReportSession> session =
      options ? ReportSession::open(report, arguments.checking) : fail(options.error());
  if (!session) {
    return refuse(session.error());
  }
  const bool is_sharded = !arguments.shard.empty();
  session->expect(files);
  InputChecker command(std::move(*options), *session);
  command.rehearse(is_sharded ? std::span<const InputFile>() : files);
  for (const size_t position : shard->share_of(files)) {
    const auto check = [&](const Input& input) {
      command.check(input, is_sharded ? std::optional(position) : std::nullopt);
    };
    if (arguments.raw.is_raw) {
      check(load_raw(arguments.paths.front(), arguments.raw));
    } else {
      for_each_input(files[position], check);
    }
  }
  command.report_held();
  // What one shard lacks, another may have.
  if (is_sharded) {
    return session->finish(note_for(*shard, files));
  }
  if (session->modules() == 0) {
    return session->has_errors() ? Exit::kBadInput : refuse(nothing_to_check());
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
