#include "fuzz/compilers/campaign.h"

#include <fmt/format.h>

#include <deque>

#include "emu/host/files.h"
#include "emu/host/parallel.h"
#include "fuzz/compilers/bug_report.h"
#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

/// A program that has gone wrong when it ran.
struct WrongRun {
  /// Its cause is named after what goes wrong, or after what is left in it.
  Evidence reduced;
  std::string confirmation;
  /// Wine does not show it, so the fault may be unspool's.
  bool is_doubted = false;
};

struct Work {
  uint64_t number;
  Build build;
  Examination examination;
  std::optional<WrongRun> wrong_run;
};

/// The findings that can change what a program does.
std::vector<BuildSymptom> harmful_findings(const Examination& result) {
  std::vector<BuildSymptom> harmful = result.symptoms;
  std::erase_if(harmful, [&](const BuildSymptom& symptom) {
    return symptom.kind != BuildSymptom::kFinding || result.finding_of(symptom).impact < Impact::kFaults;
  });
  return harmful;
}

void ask_wine(WrongRun& run, BuildExaminer& examiner, traced::Platform& platform) {
  if (platform.runs_on_wines_dlls(run.reduced.build)) {
    run.is_doubted = true;
    run.confirmation = "It is not confirmed: it ran only on Wine's C++ runtime, whose fault it may be.";
    return;
  }
  if (!platform.has_wine()) {
    run.confirmation = "That is in unspool's emulator. It is not confirmed, since Wine is not installed.";
    return;
  }
  // This also links the reduced program again.
  const Examination own = examiner.examine(run.reduced.build);
  const Result<std::string> output = platform.run_under_wine(examiner.program_path());
  const size_t right_lines = common_lines(own.expected_output, own.output);
  // Garbage may differ, but it must start at the same line.
  run.is_doubted = !output || output->empty() || *output == own.expected_output ||
                   common_lines(own.expected_output, *output) != right_lines;
  if (!run.is_doubted) {
    run.confirmation =
        "That is in unspool's emulator. Under Wine, on a real processor, it goes wrong at the same line.";
  } else if (!output || output->empty()) {
    run.confirmation = "It is not confirmed: Wine does not run it.";
  } else {
    run.confirmation =
        fmt::format("It is not confirmed: under Wine, the first {} lines of its output are right.",
                    common_lines(own.expected_output, *output));
  }
}

class Campaign {
 public:
  Campaign(const CampaignOptions& options, Journal journal, traced::Platform& platform)
      : options_(options), journal_(std::move(journal)), platform_(platform) {
    while (examiners_.size() < job_count(options.jobs)) {
      examiners_.emplace_back(platform, options.compile_limit);
    }
  }

  Result<Journal> run() && {
    const auto deadline = std::chrono::steady_clock::now() + options_.duration;
    for (const auto& [name, count] : journal_.total().bugs) {
      // An earlier release wrote no report. A folder that cannot be given one stays as it is.
      if (read_status(options_.folder / name).empty()) {
        (void)refresh_bug(options_, name);
      }
    }
    for (uint64_t next = 0; std::chrono::steady_clock::now() < deadline && !must_stop();) {
      // Enough builds that no job waits long for the last of them.
      const size_t wanted = 1 + (3 * (examiners_.size() - 1) / options_.plan.compilers.size());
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
  bool must_stop() const {
    return options_.stops_on_new && std::ranges::any_of(journal_.total().bugs, [&](const auto& bug) {
             return read_status(options_.folder / bug.first) == "new";
           });
  }

  void examine(Work& work, BuildExaminer& examiner) {
    work.examination = examiner.examine(work.build);
    const auto symptom = std::ranges::find_if(work.examination.symptoms, &BuildSymptom::needs_a_run);
    if (symptom == work.examination.symptoms.end()) {
      return;
    }
    // Only the reduced program tells one wrong run from another.
    WrongRun run{reduce({work.build, work.examination, *symptom}, examiner, options_.reduce_limit)};
    Evidence& reduced = run.reduced;
    reduced.symptom = name_wrong_run(reduced.symptom, reduced.build, reduced.examination.output,
                                     harmful_findings(reduced.examination));
    ask_wine(run, examiner, platform_);
    work.wrong_run = std::move(run);
  }

  Result<void> run_batch(const std::vector<uint64_t>& numbers) {
    const auto jobs = static_cast<unsigned>(examiners_.size());
    std::vector<Result<std::vector<Build>>> builds(numbers.size());
    for_each_in_parallel(numbers.size(), jobs, [&](size_t item, unsigned /*job*/) {
      builds[item] = options_.plan.builds_of(numbers[item]);
    });
    std::vector<Work> works;
    for (size_t item = 0; item < numbers.size(); ++item) {
      if (!builds[item]) {
        return fail(builds[item].error());
      }
      for (Build& build : *builds[item]) {
        works.push_back({numbers[item], std::move(build)});
      }
    }
    for_each_in_parallel(works.size(), jobs,
                         [&](size_t item, unsigned job) { examine(works[item], examiners_[job]); });
    // In the order of the programs, so that which one stands for a bug does not depend on timing.
    Result<void> status;
    const size_t each = works.size() / numbers.size();
    for (size_t start = 0; start < works.size() && status && !must_stop(); start += each) {
      status = record(std::span(works).subspan(start, each));
    }
    return status;
  }

  Result<void> record(std::span<const Work> works) {
    Tally tally;
    Result<void> status;
    for (const Work& work : works) {
      tally += work.examination.tally;
      status = status.and_then([&] { return record_failure(work, tally); });
      for (const BuildSymptom& symptom : work.examination.symptoms) {
        status = status.and_then([&] { return record_symptom(work, symptom, tally); });
      }
    }
    status = status.and_then([&] { return journal_.add(works.front().number, tally); });
    if (options_.on_progress) {
      options_.on_progress(journal_);
    }
    return status;
  }

  /// What is no bug. Of each compiler's failures, the first with each message is kept, up to a few.
  Result<void> record_failure(const Work& work, Tally& tally) const {
    constexpr ptrdiff_t kMostKept = 20;
    const Examination& result = work.examination;
    if (!result.not_run.empty()) {
      ++tally.not_run[without_paths(result.not_run)];
    }
    if (result.failure.empty()) {
      return {};
    }
    ++tally.failures[work.build.compiler->name];
    const fs::path all = options_.folder / "failures" / work.build.compiler->name;
    const fs::path folder = all / to_slug(without_paths(result.failure));
    std::error_code ignored;
    if (fs::exists(folder) || std::distance(fs::directory_iterator(all, ignored), {}) >= kMostKept) {
      return {};
    }
    const SourceProgram& program = work.build.program;
    const std::string text = fmt::format("{}\n{}\n{}", compile_command(work.build, program.file_name()),
                                         result.failure, result.compiler_output);
    return make_directories(folder)
        .and_then([&] { return write_file(folder / program.file_name(), program.text); })
        .and_then([&] { return write_file(folder / "failure.txt", without_paths(text)); });
  }

  Result<void> record_symptom(const Work& work, const BuildSymptom& symptom, Tally& tally) {
    const WrongRun* run = symptom.needs_a_run() ? &*work.wrong_run : nullptr;
    const bool is_doubted = run != nullptr && run->is_doubted;
    const std::string name =
        fmt::format("{}.{}", work.build.compiler->name, (run ? run->reduced.symptom : symptom).cause);
    ++(is_doubted ? tally.doubts : tally.bugs)[name];
    const fs::path folder = (is_doubted ? options_.folder / "doubts" : options_.folder) / name;
    if (fs::exists(folder)) {
      return {};
    }
    BuildExaminer& examiner = examiners_.front();
    const Evidence found{work.build, work.examination, symptom};
    const Evidence reduced = run != nullptr ? run->reduced : reduce(found, examiner, options_.reduce_limit);
    return write_bug_folder(folder, {found, reduced, run != nullptr ? run->confirmation : ""},
                            options_.explain, examiner.checker());
  }

  const CampaignOptions& options_;
  Journal journal_;
  traced::Platform& platform_;
  /// One for each job.
  std::deque<BuildExaminer> examiners_;
};

/// The symptom that a folder is named for. Earlier releases told causes apart in more ways.
const BuildSymptom* symptom_named(const Examination& result, std::string_view cause) {
  const auto same_rule = std::ranges::find_if(result.symptoms, [&](const BuildSymptom& symptom) {
    return symptom.kind == BuildSymptom::kFinding &&
           info(result.finding_of(symptom).rule).name == cause.substr(0, cause.find('.'));
  });
  const BuildSymptom* exact = result.find(cause);
  return exact != nullptr || same_rule == result.symptoms.end() ? exact : &*same_rule;
}

}  // namespace

Result<void> refresh_bug(const CampaignOptions& options, const std::string& name) {
  const std::vector<Compiler>& compilers = options.plan.compilers;
  const auto compiler =
      std::ranges::find_if(compilers, [&](const Compiler& one) { return name.starts_with(one.name + '.'); });
  const fs::path folder = options.folder / name;
  const Result<Build> build =
      compiler != compilers.end() ? read_build(folder, *compiler) : fail("its compiler is gone");
  if (!build) {
    return fail(build.error());
  }
  traced::Platform platform;
  BuildExaminer examiner(platform, options.compile_limit);
  const Examination result = examiner.examine(*build);
  const BuildSymptom* symptom =
      symptom_named(result, std::string_view(name).substr(compiler->name.size() + 1));
  if (symptom == nullptr) {
    return fail("its program does not show it any more");
  }
  const Evidence found{*build, result, *symptom};
  const bool is_reduced = fs::exists(folder / build->program.file_name("reduced"));
  const Evidence reduced = (is_reduced ? reduce_flags : reduce)(found, examiner, options.reduce_limit);
  return write_conclusions(folder, {found, reduced}, options.explain);
}

Result<Journal> run_campaign(const CampaignOptions& options) {
  const std::string name = options.shard.count == 1 ? "journal.txt"
                                                    : fmt::format("journal-{}-of-{}.txt", options.shard.index,
                                                                  options.shard.count);
  const Result<std::unique_ptr<traced::Platform>> platform = traced::Platform::open(options.dlls);
  if (!platform) {
    return fail(platform.error());
  }
  return make_directories(options.folder)
      .and_then([&] { return Journal::open(options.folder / name, options.plan.settings()); })
      .and_then([&](Journal journal) { return Campaign(options, std::move(journal), **platform).run(); });
}

}  // namespace unspool
