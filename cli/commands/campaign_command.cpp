#include <sys/resource.h>

#include "cli/commands/checking.h"
#include "cli/reports/explanation.h"
#include "emu/check/parallel.h"
#include "emu/host/text.h"
#include "fuzz/compilers/campaign.h"
#include "fuzz/compilers/reduction.h"

namespace unspool::cli {
namespace {

Result<std::vector<Compiler>> compilers_for(const std::vector<std::string>& commands) {
  std::vector<Compiler> compilers = commands.empty() ? find_compilers() : std::vector<Compiler>();
  for (const std::string& command : commands) {
    Result<Compiler> compiler = split_command(command).and_then(identify_compiler);
    if (!compiler) {
      return fail(compiler.error());
    }
    if (std::ranges::count(compilers, compiler->name, &Compiler::name) > 0) {
      compiler->name += fmt::format("-{}", compilers.size() + 1);
    }
    compilers.push_back(std::move(*compiler));
  }
  if (compilers.empty()) {
    return fail(no_compiler());
  }
  return compilers;
}

double cpu_seconds(int whose) {
  rusage usage{};
  getrusage(whose, &usage);
  return static_cast<double>(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
         (static_cast<double>(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6);
}

std::string explain_for_folder(const Case& object, const FunctionReport& function) {
  const CheckOptions options{
      .functions = {fmt::format("{:#x}", function.rva)}, .convention = function.convention, .observe = true};
  const ModuleReport report = Checker().check(object.module, options);
  return format_explanation(Console::plain(), "program.obj", object.module,
                            report.functions.empty() ? function : report.functions.front());
}

void write_totals(const Console& console, const Journal& journal, const std::filesystem::path& folder) {
  const Tally& total = journal.total();
  for (const auto& [name, count] : total.bugs) {
    console.line("{:>8}  {}", count, printable((folder / name).string()));
  }
  for (const auto& [name, count] : total.failures) {
    console.line("{} failed {}: see {}", printable(name), count_of(count, "time"),
                 printable((folder / "failures" / name).string()));
  }
  console.line("{}, {}, {} ({} inconclusive), {}: {}", count_of(journal.programs(), "program"),
               count_of(total.objects, "object"), count_of(total.functions, "function"), total.inconclusive,
               count_of(total.instructions, "instruction"), count_of(total.bugs.size(), "distinct finding"));
  const double own = cpu_seconds(RUSAGE_SELF);
  console.line("unspool's own share of this run's CPU time: {:.1f}%",
               100 * own / (own + cpu_seconds(RUSAGE_CHILDREN)));
}

Exit reduce_all(const Console& console, const Journal& journal, const CampaignOptions& options,
                std::chrono::seconds time_limit) {
  Exit status = Exit::kNothingWrong;
  for (const auto& [name, count] : journal.total().bugs) {
    std::fflush(stdout);
    if (const Result<size_t> lines = reduce_bug(options.folder / name, job_count(options.jobs), time_limit)) {
      console.line("{}: reduced to {}", printable(name), count_of(*lines, "line"));
    } else {
      status = refuse(fmt::format("{}: the reduction {}", name, lines.error().message));
    }
  }
  return status;
}

}  // namespace

Exit run(const CampaignArguments& arguments) {
  const Result<Shard> shard = Shard::parse(arguments.shard);
  Result<std::vector<Compiler>> compilers = shard ? compilers_for(arguments.commands) : fail(shard.error());
  if (!compilers || (arguments.reduce && find_programs("cvise").empty())) {
    return refuse(compilers ? Error{"--reduce needs cvise, which is not on PATH"} : compilers.error());
  }
  CampaignOptions options{.folder = arguments.output,
                          .compilers = std::move(*compilers),
                          .seed = arguments.seed,
                          .shard = *shard,
                          .jobs = arguments.jobs,
                          .compile_limit = std::chrono::seconds(arguments.timeout),
                          .explain = explain_for_folder};
  options.uses_csmith = !arguments.without_csmith && !find_programs("csmith").empty();
  options.count = arguments.count.value_or(options.count);
  if (arguments.seconds || !arguments.count) {
    options.duration = std::chrono::seconds(arguments.seconds.value_or(300));
  }
  ProgressBar progress;
  const auto start = std::chrono::steady_clock::now();
  options.on_progress = [&](const Journal& journal) {
    const auto elapsed =
        static_cast<size_t>((std::chrono::steady_clock::now() - start) / std::chrono::seconds(1));
    progress.show(count_of(journal.total().bugs.size(), "distinct finding"),
                  arguments.count ? journal.programs() : elapsed,
                  arguments.count ? options.count / options.shard.count
                                  : static_cast<size_t>(options.duration.count()));
  };
  const Result<Journal> journal = run_campaign(options);
  progress.clear();
  if (!journal) {
    return refuse(journal.error());
  }
  const Console console;
  write_totals(console, *journal, options.folder);
  if (journal->total().objects == 0 && journal->programs() != 0) {
    return refuse("no compiler gave an object that can be checked");
  }
  const Exit status = journal->total().bugs.empty() ? Exit::kNothingWrong : Exit::kSomethingWrong;
  const std::chrono::seconds time_limit(arguments.reduce_seconds);
  return arguments.reduce ? std::max(status, reduce_all(console, *journal, options, time_limit)) : status;
}

}  // namespace unspool::cli
