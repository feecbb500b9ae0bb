#include "fuzz/compilers/reduction.h"

#include "emu/host/files.h"
#include "emu/host/subprocess.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

Result<void> copy_whole(const fs::path& from, const fs::path& to) {
  return read_file(from).and_then(
      [&](const FileContents& file) { return write_file(to, as_text(file.bytes)); });
}

class Reduction {
 public:
  explicit Reduction(const fs::path& folder)
      : folder_(fs::absolute(folder)),
        source_(fs::exists(folder / "program.cpp") ? "program.cpp" : "program.c"),
        reduced_(fs::path("reduced").replace_extension(source_.extension())) {}

  Result<size_t> run(unsigned jobs, std::chrono::seconds time_limit) const {
    Result<void> status;
    if (!fs::exists(folder_ / reduced_)) {
      status = borrow() ? Result<void>() : run_cvise(jobs, time_limit);
      status = status.and_then([&] { return copy_whole(candidate(), folder_ / reduced_); });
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
      return copy_whole(other / reduced_, candidate()) && is_interesting();
    });
  }

  Result<void> run_cvise(unsigned jobs, std::chrono::seconds time_limit) const {
    if (const Result<void> copied = copy_whole(folder_ / source_, candidate()); !copied) {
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

Result<size_t> reduce_bug(const fs::path& folder, unsigned jobs, std::chrono::seconds time_limit) {
  return Reduction(folder).run(jobs, time_limit);
}

}  // namespace unspool
