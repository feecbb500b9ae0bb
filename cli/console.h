// Text output, errors and progress.
#pragma once

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <chrono>
#include <cstdio>

#include "cli/commands/commands.h"
#include "decode/result.h"

namespace unspool::cli {

enum class Style : uint8_t { kBold, kRed, kYellow, kGreen, kCyan, kDim };

/// A stream, in colour if it is a terminal and NO_COLOR is not set. A failed write shows when it is closed.
class Console {
 public:
  explicit Console(std::FILE* stream = stdout);

  /// Only to paint text that goes into a file.
  static Console plain();

  void write(std::string_view text) const;

  template <class... Args>
  void line(fmt::format_string<Args...> format, Args&&... args) const {
    write_line(fmt::format(format, std::forward<Args>(args)...));
  }

  std::string paint(Style style, std::string_view text) const;

 private:
  void write_line(std::string text) const;

  std::FILE* stream_;
  bool has_colour_;
};

/// Prints one line on stderr, and returns `Exit::kBadInput`.
Exit refuse(std::string_view message);
inline Exit refuse(const Error& error) {
  return refuse(error.message);
}

/// A bar on stderr, if that is a terminal and the work takes long enough to need one.
class ProgressBar {
 public:
  ProgressBar();
  ~ProgressBar() { clear(); }
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;

  void show(std::string_view label, size_t done, size_t total);
  void clear();

 private:
  bool is_enabled_;
  bool is_shown_ = false;
  std::chrono::steady_clock::time_point next_;
};

/// "1 function", "2 functions".
std::string count_of(uint64_t count, std::string_view noun);

}  // namespace unspool::cli
