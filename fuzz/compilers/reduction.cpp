#include "fuzz/compilers/reduction.h"

#include <set>

#include "emu/host/files.h"
#include "fuzz/compilers/line_reduction.h"
#include "fuzz/compilers/traced/shrink.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

Result<void> copy_whole(const fs::path& from, const fs::path& to) {
  return read_file(from).and_then(
      [&](const FileContents& file) { return write_file(to, as_text(file.bytes)); });
}

/// Keeps the smallest build that has shown the cause.
class Reducer {
 public:
  Reducer(Evidence evidence, BuildExaminer& examiner, std::chrono::seconds time_limit)
      : best_(std::move(evidence)),
        examiner_(examiner),
        deadline_(std::chrono::steady_clock::now() + time_limit),
        causes_{best_.symptom.cause} {}

  Evidence result() && { return std::move(best_); }

  /// A compiler that reads memory which it has not set crashes in some runs only, and in several places.
  void see_whether_crash_repeats() {
    for (int run = 0; run < kRunsOfUnsteadyCrash && best_.symptom.kind == BuildSymptom::kCrash; ++run) {
      const Examination again = examiner_.examine(best_.build);
      best_.is_unsteady = best_.is_unsteady || again.find(best_.symptom.cause) == nullptr;
      for (const BuildSymptom& symptom : again.symptoms) {
        if (symptom.kind == BuildSymptom::kCrash) {
          causes_.insert(symptom.cause);
        }
      }
    }
  }

  void reduce_program() {
    const Build& build = best_.build;
    if (best_.symptom.needs_a_run()) {
      traced::shrink(*build.tree, [&](const traced::Program& tree) {
        Build candidate = build;
        candidate.set_tree(tree);
        return attempt(std::move(candidate));
      });
      return;
    }
    // Nobody will file a known finding again, and a campaign meets many.
    constexpr size_t kTriesForKnownFinding = 16;
    const bool is_finding = best_.symptom.kind == BuildSymptom::kFinding;
    size_t tries = is_finding && !best_.symptom.known_as.empty() ? kTriesForKnownFinding : SIZE_MAX;
    LineReduction how{build.compiler->is_clang, build.compiler->targets_msvc,
                      is_finding ? best_.function().name : ""};
    how.still_fails = [&](const std::string& text) {
      tries -= tries > 0 ? 1 : 0;
      return tries > 0 && attempt({build.compiler, build.command, {text, build.program.is_cxx}});
    };
    reduce_lines(std::string(build.program.text), how);
  }

  /// Gives whether any has gone.
  bool reduce_flags() {
    const size_t before = best_.build.command.size();
    for (size_t index = before; index-- > 1;) {
      Build candidate = best_.build;
      Command& command = candidate.command;
      const size_t first =
          command[index - 1] == "-Xclang" || command[index - 1] == "-mllvm" ? index - 1 : index;
      if (command[first].starts_with('-') && !is_part_of_meaning(command[index])) {
        command.erase(command.begin() + static_cast<ptrdiff_t>(first),
                      command.begin() + static_cast<ptrdiff_t>(index + 1));
        attempt(std::move(candidate));
      }
      index = first;
    }
    return best_.build.command.size() < before;
  }

 private:
  static constexpr int kRunsOfUnsteadyCrash = 5;

  /// Without such a flag the build may well go wrong, and that would be no bug.
  bool is_part_of_meaning(const std::string& flag) const {
    const std::optional<traced::Program>& tree = best_.build.tree;
    return flag.starts_with("--target") || flag == "-target" ||
           (flag == kAsyncExceptionsFlag && tree && needs_async_exceptions(*tree));
  }

  bool attempt(Build candidate) {
    const auto is_wanted = [this](const BuildSymptom& symptom) { return causes_.contains(symptom.cause); };
    const int runs = best_.is_unsteady ? kRunsOfUnsteadyCrash : 1;
    for (int run = 0; run < runs && std::chrono::steady_clock::now() < deadline_; ++run) {
      Examination examination = examiner_.examine(candidate);
      if (const auto symptom = std::ranges::find_if(examination.symptoms, is_wanted);
          symptom != examination.symptoms.end()) {
        best_.symptom = *symptom;
        best_.build = std::move(candidate);
        best_.examination = std::move(examination);
        return true;
      }
    }
    return false;
  }

  Evidence best_;
  BuildExaminer& examiner_;
  Deadline deadline_;
  /// Each of them counts as the same bug.
  std::set<std::string> causes_;
};

/// In a folder whose reduced program is C-Vise's.
constexpr std::string_view kCviseStamp = ".cvise";

class CviseReduction {
 public:
  explicit CviseReduction(const fs::path& folder)
      : folder_(fs::absolute(folder)),
        source_(fs::exists(folder / "program.cpp") ? "program.cpp" : "program.c"),
        reduced_(fs::path("reduced").replace_extension(source_.extension())) {}

  Result<size_t> run(unsigned jobs, std::chrono::seconds time_limit) const {
    Result<void> status;
    if (!fs::exists(folder_ / kCviseStamp)) {
      status = borrow() ? Result<void>() : run_cvise(jobs, time_limit);
      status = status.and_then([&] { return copy_whole(candidate(), folder_ / reduced_); }).and_then([&] {
        return write_file(folder_ / kCviseStamp, "");
      });
    }
    return status.and_then([&] { return read_file(folder_ / reduced_); }).map([](const FileContents& file) {
      return static_cast<size_t>(std::ranges::count(file.bytes, '\n'));
    });
  }

 private:
  fs::path candidate() const { return scratch_.path() / source_; }
  std::string script() const { return (folder_ / "interesting.sh").string(); }
  bool is_interesting() const { return run_program({script()}, {.directory = scratch_.path()}).has_value(); }

  bool borrow() const {
    std::error_code ignored;
    std::vector<fs::path> others(fs::directory_iterator(folder_.parent_path(), ignored), {});
    std::ranges::sort(others);
    return std::ranges::any_of(others, [&](const fs::path& other) {
      return fs::exists(other / kCviseStamp) && copy_whole(other / reduced_, candidate()) && is_interesting();
    });
  }

  Result<void> run_cvise(unsigned jobs, std::chrono::seconds time_limit) const {
    if (const Result<void> copied =
            copy_whole(folder_ / (fs::exists(folder_ / reduced_) ? reduced_ : source_), candidate());
        !copied) {
      return copied;
    }
    // When it is cut short, its own temporary files go with ours.
    const TemporaryFolder its_files;
    Command command = {"env", "TMPDIR=" + its_files.path().string()};
    command.insert(command.end(), {"cvise", "--n", std::to_string(jobs), "--tidy", "--skip-key-off", script(),
                                   source_.string()});
    const auto deadline = std::chrono::steady_clock::now() + time_limit;
    const Result<std::string> log = run_program(command, {time_limit, scratch_.path()});
    const bool is_usable = (log || std::chrono::steady_clock::now() >= deadline) && is_interesting();
    return is_usable ? Result<void>() : fail(log ? Error{"lost the finding"} : log.error());
  }

  fs::path folder_;
  fs::path source_;
  fs::path reduced_;
  TemporaryFolder scratch_;
};

}  // namespace

Evidence reduce(Evidence evidence, BuildExaminer& examiner, std::chrono::seconds time_limit) {
  const bool needs_a_run = evidence.symptom.needs_a_run();
  if (!needs_a_run) {
    evidence.build.tree.reset();
  }
  Reducer reducer(std::move(evidence), examiner, time_limit);
  reducer.see_whether_crash_repeats();
  reducer.reduce_program();
  // With fewer flags, less of the program may do.
  if (reducer.reduce_flags() && needs_a_run) {
    reducer.reduce_program();
    reducer.reduce_flags();
  }
  return std::move(reducer).result();
}

Evidence reduce_flags(Evidence evidence, BuildExaminer& examiner, std::chrono::seconds time_limit) {
  Reducer reducer(std::move(evidence), examiner, time_limit);
  reducer.reduce_flags();
  return std::move(reducer).result();
}

Result<size_t> reduce_with_cvise(const fs::path& folder, unsigned jobs, std::chrono::seconds time_limit) {
  return CviseReduction(folder).run(jobs, time_limit);
}

}  // namespace unspool
