#include "fuzz/compilers/campaign.h"

#include <fmt/format.h>

#include "emu/check/parallel.h"
#include "emu/host/files.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

struct Build {
  uint64_t number;
  const SourceProgram* program;
  const Compiler* compiler;
  Command command;
  Result<Case> object = fail("not built");
  ModuleReport report;
};

class Campaign {
 public:
  Campaign(const CampaignOptions& options, Journal journal)
      : options_(options), journal_(std::move(journal)), checkers_(job_count(options.jobs)) {}

  Result<Journal> run() && {
    const auto deadline = std::chrono::steady_clock::now() + options_.duration;
    for (uint64_t next = 0; std::chrono::steady_clock::now() < deadline;) {
      // Enough builds that no job waits long for the last of them.
      const size_t wanted = 1 + (8 * checkers_.size() / options_.compilers.size());
      std::vector<uint64_t> batch;
      for (; next < options_.count && batch.size() < wanted; ++next) {
        if (options_.shard.owns(next) && !journal_.has(next)) {
          batch.push_back(next);
        }
      }
      if (batch.empty()) {
        break;
      }
      if (const Result<void> done = run_batch(batch); !done) {
        return fail(done.error());
      }
    }
    return std::move(journal_);
  }

 private:
  fs::path folder_of(uint64_t number) const { return scratch_.path() / std::to_string(number); }

  Result<SourceProgram> write_program(uint64_t number) const {
    const fs::path folder = folder_of(number);
    // Five, so that each of two or four shards gets some.
    const bool is_csmiths = options_.uses_csmith && number % 5 == 4;
    return make_directories(folder)
        .and_then([&] {
          return is_csmiths ? csmith_program(options_.seed, number, folder)
                            : frame_program(options_.seed, number);
        })
        .and_then([&](const SourceProgram& program) {
          return write_file(folder / program.file_name(), program.text).map([&] { return program; });
        });
  }

  void build(Build& work, unsigned job) {
    const fs::path folder = folder_of(work.number);
    work.object = compile(work.command, folder / work.program->file_name(),
                          folder / fmt::format("{}.obj", job), options_.compile_limit);
    if (!work.object) {
      return;
    }
    work.report = checkers_[job].check(work.object->module);
    for (FunctionReport& function : work.report.functions) {
      if (function.name.find(kPrivateAbiMark) != std::string::npos) {
        const CheckOptions lenient{.functions = {fmt::format("{:#x}", function.rva)},
                                   .convention = Convention::kFramePointer};
        const ModuleReport again = checkers_[job].check(work.object->module, lenient);
        function = again.functions.empty() ? function : again.functions.front();
      }
    }
  }

  Result<void> run_batch(const std::vector<uint64_t>& numbers) {
    const auto jobs = static_cast<unsigned>(checkers_.size());
    std::vector<Result<SourceProgram>> programs(numbers.size());
    for_each_in_parallel(numbers.size(), jobs, [&](size_t item, unsigned /*job*/) {
      programs[item] = write_program(numbers[item]);
    });
    std::vector<Build> builds;
    for (size_t item = 0; item < numbers.size(); ++item) {
      if (!programs[item]) {
        return fail(programs[item].error());
      }
      const std::vector<uint8_t> randomness =
          seeded_bytes(~options_.seed, numbers[item], 16 * options_.compilers.size());
      Choices choices(randomness);
      // Apart, so that a seed gives the other flags that it always gave.
      const std::vector<uint8_t> more_randomness =
          seeded_bytes(scramble(options_.seed), numbers[item], randomness.size());
      Choices extensions(more_randomness);
      for (const Compiler& compiler : options_.compilers) {
        builds.push_back(
            {numbers[item], &*programs[item], &compiler,
             with_random_extensions(with_random_flags(compiler, choices), compiler, extensions)});
      }
    }
    for_each_in_parallel(builds.size(), jobs, [&](size_t item, unsigned job) { build(builds[item], job); });
    Result<void> status;
    for (size_t item = 0; item < numbers.size() && status; ++item) {
      status = record(std::span(builds).subspan(item * options_.compilers.size(), options_.compilers.size()));
    }
    return status;
  }

  /// In the order of the programs, so that which one stands for a bug does not depend on timing.
  Result<void> record(std::span<const Build> builds) {
    Tally tally;
    Result<void> status;
    for (const Build& work : builds) {
      status = status.and_then(
          [&] { return work.object ? record_findings(work, tally) : record_failure(work, tally); });
    }
    std::error_code ignored;
    fs::remove_all(folder_of(builds.front().number), ignored);
    status = status.and_then([&] { return journal_.add(builds.front().number, tally); });
    if (options_.on_progress) {
      options_.on_progress(journal_);
    }
    return status;
  }

  /// The first failure of each compiler is kept.
  Result<void> record_failure(const Build& work, Tally& tally) const {
    ++tally.failures[work.compiler->name];
    const fs::path folder = options_.folder / "failures" / work.compiler->name;
    if (fs::exists(folder / "failure.txt")) {
      return {};
    }
    return make_directories(folder)
        .and_then([&] { return write_file(folder / work.program->file_name(), work.program->text); })
        .and_then([&] {
          return write_file(folder / "failure.txt",
                            fmt::format("{}\n{}\n", join_command(work.command), work.object.error().message));
        });
  }

  Result<void> record_findings(const Build& work, Tally& tally) {
    const Summary summary = work.report.summary();
    tally += {1, summary.functions(), summary.inconclusive, summary.instructions};
    Result<void> status;
    for (const FunctionReport& function : work.report.functions) {
      for (const Finding& finding : function.findings) {
        const std::string name =
            fmt::format("{}.{}", work.compiler->name, Cause::of(function, finding).name());
        ++tally.bugs[name];
        if (status && !fs::exists(options_.folder / name)) {
          const BugReport report{*work.compiler,
                                 work.command,
                                 *work.program,
                                 *work.object,
                                 function,
                                 finding,
                                 options_.explain(*work.object, function)};
          status = write_bug_folder(options_.folder / name, report, checkers_.front());
        }
      }
    }
    return status;
  }

  const CampaignOptions& options_;
  Journal journal_;
  std::vector<Checker> checkers_;
  TemporaryFolder scratch_;
};

}  // namespace

Result<Journal> run_campaign(const CampaignOptions& options) {
  std::string settings = fmt::format("seed {}{}", options.seed, options.uses_csmith ? " csmith" : "");
  for (const Compiler& compiler : options.compilers) {
    settings += " " + to_word(join_command(compiler.command));
  }
  const std::string name = options.shard.count == 1 ? "journal.txt"
                                                    : fmt::format("journal-{}-of-{}.txt", options.shard.index,
                                                                  options.shard.count);
  return make_directories(options.folder)
      .and_then([&] { return Journal::open(options.folder / name, settings); })
      .and_then([&](Journal journal) { return Campaign(options, std::move(journal)).run(); });
}

}  // namespace unspool
