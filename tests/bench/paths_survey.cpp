// Usage: unspool_paths_survey SEED COUNT [JOBS [FOLDER [FIRST]]]
// Judges COUNT functions of the `paths` target, from index FIRST on, and counts the outcomes by slip.
// The first few of each slip that are missed, falsely accused or inconclusive are listed. In FOLDER, each
// becomes a case that expects the true verdict, beside the input that `unspool replay` takes.
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <charconv>
#include <chrono>

#include "emu/host/files.h"
#include "emu/host/parallel.h"
#include "emu/inputs/case_file.h"
#include "fuzz/generator/choices.h"
#include "fuzz/paths/oracle.h"

namespace unspool::paths {
namespace {

enum Outcome : uint8_t {
  kCaught,
  kMissed,
  kFaultyInDoubt,
  kPassed,
  kFalseAlarm,
  kSoundInDoubt,
  kFailed,
  kOutcomeCount,
};

constexpr std::array<std::string_view, kOutcomeCount> kOutcomeNames = {
    "caught", "missed", "faulty-doubt", "passed", "false-alarm", "sound-doubt", "failed"};

struct Options {
  uint64_t seed = 0;
  uint64_t count = 0;
  uint64_t jobs = 1;
  std::filesystem::path folder;
  uint64_t first = 0;
};

struct Worker {
  Checker checker;
  std::unique_ptr<SteppingCpu> cpu = open_stepping_cpu();
};

struct Sample {
  Slip slip = Slip::kNone;
  Outcome outcome = kFailed;
  uint32_t paths = 0;
};

using Counts = std::array<uint64_t, kOutcomeCount>;

bool read_number(std::string_view text, uint64_t& number) {
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  return error == std::errc() && end == text.data() + text.size();
}

std::optional<Options> read_options(const std::vector<std::string_view>& words) {
  Options options;
  if (words.size() < 2 || words.size() > 5 || !read_number(words[0], options.seed) ||
      !read_number(words[1], options.count) || (words.size() > 2 && !read_number(words[2], options.jobs)) ||
      (words.size() > 4 && !read_number(words[4], options.first))) {
    return std::nullopt;
  }
  options.folder = words.size() > 3 ? words[3] : "";
  return options.count > 0 ? std::optional(options) : std::nullopt;
}

Outcome outcome_of(const Judgement& judgement) {
  const bool is_faulty = judgement.truth.fault.has_value();
  if (judgement.verdict == Verdict::kInconclusive) {
    return is_faulty ? kFaultyInDoubt : kSoundInDoubt;
  }
  if (judgement.verdict == Verdict::kWrong) {
    return is_faulty ? kCaught : kFalseAlarm;
  }
  return is_faulty ? kMissed : kPassed;
}

Sample take_sample(Bytes recipe, Worker& worker) {
  const Result<Judgement> judgement = judge(recipe, worker.checker, *worker.cpu);
  if (!judgement) {
    return {generate_subject(recipe).map(&Subject::slip).value_or(Slip::kNone)};
  }
  return {judgement->subject.slip, outcome_of(*judgement), judgement->truth.paths};
}

Result<void> show_example(const Options& options, uint64_t index, const Sample& sample, Worker& worker) {
  const std::vector<uint8_t> recipe = seeded_bytes(options.seed, index, kSubjectRecipeSize);
  const Result<Judgement> judgement = judge(recipe, worker.checker, *worker.cpu);
  const std::string name = fmt::format("{}-{}", kOutcomeNames[sample.outcome], index);
  const std::string summary = judgement ? summarize(*judgement) : judgement.error().message;
  fmt::print("{}: {}\n", name, summary);
  const Result<Subject> subject = generate_subject(recipe);
  if (options.folder.empty() || !subject) {
    return {};
  }
  Case example{.module = subject->module, .convention = Convention::kWindows};
  example.description = fmt::format("Seed {}, index {}.\n{}", options.seed, index, summary);
  if (judgement) {
    example.expected = Expectation{judgement->truth.fault ? Verdict::kWrong : Verdict::kCorrect};
  }
  return make_directories(options.folder)
      .and_then([&] { return write_file(options.folder / (name + ".case"), write_case(example)); })
      .and_then([&] { return write_file(options.folder / name, as_text(recipe)); });
}

void print_row(std::string_view name, const Counts& counts) {
  fmt::print("{:<24}{:>13}\n", name, fmt::join(counts, ""));
}

int survey_paths(const Options& options) {
  constexpr uint64_t kExamples = 3;
  const auto start = std::chrono::steady_clock::now();
  const unsigned jobs = job_count(static_cast<unsigned>(options.jobs));
  std::vector<Worker> workers(jobs);
  std::vector<Sample> samples(options.count);
  for_each_in_parallel(samples.size(), jobs, [&](size_t item, unsigned job) {
    const uint64_t index = options.first + item;
    samples[item] = take_sample(seeded_bytes(options.seed, index, kSubjectRecipeSize), workers[job]);
  });
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;

  std::array<Counts, kSlipCount> by_slip{};
  Counts total{};
  uint64_t paths = 0;
  for (size_t item = 0; item < samples.size(); ++item) {
    const Sample& sample = samples[item];
    const uint64_t seen = ++by_slip[static_cast<size_t>(sample.slip)][sample.outcome];
    ++total[sample.outcome];
    paths += sample.paths;
    // A run of one function is a request to see it.
    const bool is_agreed = sample.outcome == kCaught || sample.outcome == kPassed;
    if ((is_agreed && options.count > 1) || seen > kExamples) {
      continue;
    }
    if (const Result<void> shown = show_example(options, options.first + item, sample, workers[0]); !shown) {
      fmt::print(stderr, "{}\n", shown.error().message);
      return 2;
    }
  }
  fmt::print("\n{:<24}{:^39}{:^39}\n", "", "execution shows a fault", "execution shows none");
  fmt::print("{:<24}{:>13}\n", "slip", fmt::join(kOutcomeNames, ""));
  for (size_t slip = 0; slip < kSlipCount; ++slip) {
    print_row(slip_name(static_cast<Slip>(slip)), by_slip[slip]);
  }
  print_row("all", total);
  const uint64_t doubts = total[kFaultyInDoubt] + total[kSoundInDoubt];
  fmt::print("\n{} functions and {} paths in {:.1f} s: {} missed, {} false alarms, {:.2f}% inconclusive\n",
             options.count, paths, elapsed.count(), total[kMissed], total[kFalseAlarm],
             100.0 * static_cast<double>(doubts) / static_cast<double>(options.count));
  return total[kMissed] + total[kFalseAlarm] + total[kFailed] == 0 ? 0 : 1;
}

}  // namespace
}  // namespace unspool::paths

int main(int argc, char** argv) {
  const auto options = unspool::paths::read_options({argv + 1, argv + argc});
  if (!options) {
    std::fputs("usage: unspool_paths_survey SEED COUNT [JOBS [FOLDER [FIRST]]]\n", stderr);
    return 2;
  }
  return unspool::paths::survey_paths(*options);
}
