// Other programs, run without a shell.
#pragma once

#include <array>
#include <chrono>
#include <filesystem>
#include <memory>
#include <optional>
#include <vector>

#include "decode/result.h"

namespace unspool {

using Command = std::vector<std::string>;

/// Splits at blanks. Quotes and backslashes work as in a shell, and nothing is expanded.
Result<Command> split_command(std::string_view text);
/// The inverse, which a shell reads the same way.
std::string join_command(const Command& command);

struct ProgramOptions {
  std::chrono::seconds time_limit{60};
  /// Empty for the current one.
  std::filesystem::path directory;
  /// Output beyond this is read and dropped.
  size_t output_limit = size_t{1} << 20U;
  /// Its output is given whatever its exit status is.
  bool may_fail = false;
  /// Settings such as "NAME=value", which go before those that unspool has. "NAME" removes one.
  std::vector<std::string> environment;
  /// Its stderr is no part of its output.
  bool drops_errors = false;
  /// Is given how it ended, as `waitpid` says it.
  int* wait_status = nullptr;
  /// It is quick and starts no others, so it need not be killed if unspool dies. Starting the janitor late in
  /// a large check would make every page of it fault again.
  bool ends_by_itself = false;
};

/// Gives stdout and stderr together. The error says how the program failed, with the line that says why.
/// At the time limit, and if unspool dies, the program and its children are killed.
Result<std::string> run_program(const Command& command, const ProgramOptions& options = {});

using Deadline = std::chrono::steady_clock::time_point;

/// A program that is given input as it runs. It and its children are killed at the end of this object's
/// life, and if unspool dies.
class RunningProgram {
 public:
  enum class Event : uint8_t { kOutput, kOtherIsReady, kEnded, kTimedOut };

  /// The limits among the options do not apply.
  static Result<std::unique_ptr<RunningProgram>> start(const Command& command, const ProgramOptions& options);
  ~RunningProgram();
  RunningProgram(const RunningProgram&) = delete;
  RunningProgram& operator=(const RunningProgram&) = delete;

  /// Queues bytes for its stdin, which `wait` delivers.
  void send(std::string_view bytes) { input_ += bytes; }
  /// Waits for more output, or until the descriptor `other` can be read.
  Event wait(Deadline deadline, int other = -1);
  /// What it has written and the caller has not erased yet.
  std::string& output() { return output_; }
  /// Once it has ended: "crashes with signal 11", or "ends with status 1" and its last error or line.
  std::string describe_end() const;

 private:
  RunningProgram() = default;
  bool has_ended() const;

  int child_ = 0;
  /// Both ends of its stdin stay open here, so that a write after its death raises no SIGPIPE.
  std::array<int, 2> to_child_{-1, -1};
  int from_child_ = -1;
  std::string input_;
  std::string output_;
  bool has_errors_in_output_ = false;
  /// The end of all its output.
  std::string last_words_;
};

/// The programs on PATH whose names are `stem`, or `stem`, a dash and a number, each once.
std::vector<std::filesystem::path> find_programs(std::string_view stem);
/// The newest of those for the first stem that has any, as an absolute path. Empty if none has.
std::string newest_program(std::initializer_list<std::string_view> stems);

/// A folder that is removed, with all that is in it, at the end of its life or of unspool's.
class TemporaryFolder {
 public:
  /// Throws std::filesystem::filesystem_error if it cannot be made.
  TemporaryFolder();
  /// The pattern ends in XXXXXX.
  explicit TemporaryFolder(const std::filesystem::path& pattern);
  ~TemporaryFolder();
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;

  const std::filesystem::path& path() const { return path_; }

 private:
  std::filesystem::path path_;
};

}  // namespace unspool
