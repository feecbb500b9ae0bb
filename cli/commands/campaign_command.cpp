#include <sys/resource.h>

#include "cli/commands/checking.h"
#include "cli/reports/explanation.h"
#include "emu/host/parallel.h"
#include "emu/host/text.h"
#include "fuzz/compilers/campaign.h"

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

bool is_new(const std::filesystem::path& folder) {
  return read_status(folder) == "new";
}

void write_totals(const Console& console, const Journal& journal, const std::filesystem::path& folder) {
  const Tally& total = journal.total();
  size_t new_bugs = 0;
  for (const auto& [name, count] : total.bugs) {
    const std::string status = read_status(folder / name);
    new_bugs += is_new(folder / name) ? 1U : 0U;
    console.line("{:>8}  {}  {}", count, printable((folder / name).string()),
                 console.paint(is_new(folder / name) ? Style::kRed : Style::kDim, printable(status)));
  }
  for (const auto& [name, count] : total.doubts) {
    console.line("{:>8}  {}  not confirmed by Wine", count, printable((folder / "doubts" / name).string()));
  }
  for (const auto& [name, count] : total.failures) {
    console.line("{} failed {} in ways that are no bugs: see {}", printable(name), count_of(count, "time"),
                 printable((folder / "failures" / name).string()));
  }
  for (const auto& [reason, count] : total.not_run) {
    console.line("{} not run: {}", count_of(count, "traced build"), printable(reason));
  }
  console.line("{} run, with the whole stack checked at each of {}", count_of(total.runs, "traced build"),
               count_of(total.executed, "instruction"));
  console.line("{}, {}, {} ({} inconclusive), {}: {}, {} new", count_of(journal.programs(), "program"),
               count_of(total.objects, "object"), count_of(total.functions, "function"), total.inconclusive,
               count_of(total.instructions, "instruction"), count_of(total.bugs.size(), "distinct finding"),
               new_bugs);
  const double own = cpu_seconds(RUSAGE_SELF);
  console.line("unspool's own share of this run's CPU time: {:.1f}%",
               100 * own / (own + cpu_seconds(RUSAGE_CHILDREN)));
}

Exit reduce_all(const Console& console, const Journal& journal, const CampaignOptions& options) {
  if (find_programs("cvise").empty()) {
    console.line("cvise is not on PATH, so the programs stay as unspool has reduced them");
    return Exit::kNothingWrong;
  }
  Exit status = Exit::kNothingWrong;
  for (const auto& [name, count] : journal.total().bugs) {
    // A program that must run has no script, since C-Vise would not keep it valid.
    if (!std::filesystem::exists(options.folder / name / "interesting.sh")) {
      continue;
    }
    std::fflush(stdout);
    const Result<size_t> lines =
        reduce_with_cvise(options.folder / name, job_count(options.jobs), options.reduce_limit);
    if (!lines) {
      status = refuse(fmt::format("{}: the reduction {}", name, lines.error().message));
      continue;
    }
    console.line(
        "{}: reduced to {}{}", printable(name), count_of(*lines, "line"),
        refresh_bug(options, name) ? "" : ", which show another cause; report.md keeps the longer source");
  }
  return status;
}

Result<Plan> plan_for(const CampaignArguments& arguments) {
  for (const std::string& kind : arguments.kinds) {
    if (kind != "frames" && kind != "exotic" && kind != "traced") {
      return fail(fmt::format("--only takes frames, exotic or traced, not `{}`", kind));
    }
  }
  const auto wants = [&](std::string_view kind) {
    return arguments.kinds.empty() || std::ranges::count(arguments.kinds, kind) > 0;
  };
  return compilers_for(arguments.commands).map([&](std::vector<Compiler> compilers) {
    const bool uses_csmith = !arguments.without_csmith && !find_programs("csmith").empty();
    return Plan{std::move(compilers), arguments.seed,  uses_csmith,
                wants("frames"),      wants("exotic"), wants("traced")};
  });
}

}  // namespace

Exit run(const CampaignArguments& arguments) {
  const Result<Shard> shard = Shard::parse(arguments.shard);
  Result<Plan> plan = shard ? plan_for(arguments) : fail(shard.error());
  if (!plan) {
    return refuse(plan.error());
  }
  CampaignOptions options{.folder = arguments.output,
                          .plan = std::move(*plan),
                          .shard = *shard,
                          .jobs = arguments.jobs,
                          .compile_limit = std::chrono::seconds(arguments.timeout),
                          .reduce_limit = std::chrono::seconds(arguments.reduce_seconds),
                          .dlls = arguments.dlls,
                          .stops_on_new = arguments.stops_on_new,
                          .explain = explain_for_folder};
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
  const Tally& total = journal->total();
  if (total.objects == 0 && total.bugs.empty() && journal->programs() != 0) {
    return refuse("no compiler gave an object that can be checked");
  }
  const bool fails = std::ranges::any_of(total.bugs, [&](const auto& bug) {
    return !arguments.stops_on_new || is_new(options.folder / bug.first);
  });
  const Exit status = fails ? Exit::kSomethingWrong : Exit::kNothingWrong;
  return arguments.reduce ? std::max(status, reduce_all(console, *journal, options)) : status;
}

}  // namespace unspool::cli
