// Other programs, run without a shell.
#pragma once

#include <chrono>
#include <filesystem>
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
};

/// Gives stdout and stderr together. The error says how the program failed, with the line that says why.
/// At the time limit, and if unspool is interrupted, the program and its children are killed.
Result<std::string> run_program(const Command& command, const ProgramOptions& options = {});

/// The programs on PATH whose names are `stem`, or `stem`, a dash and a number, each once.
std::vector<std::filesystem::path> find_programs(std::string_view stem);

/// A folder that is removed, with all that is in it, at the end of its life.
class TemporaryFolder {
 public:
  /// Throws std::filesystem::filesystem_error if it cannot be made.
  TemporaryFolder();
  ~TemporaryFolder();
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;

  const std::filesystem::path& path() const { return path_; }

 private:
  std::filesystem::path path_;
};

}  // namespace unspool
