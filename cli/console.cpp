#include "cli/console.h"

#include <unistd.h>

#include <cstdlib>

#include "emu/host/guest.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

using namespace std::chrono_literals;

std::string_view environment(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

bool is_terminal(std::FILE* stream) {
  return !is_guest && isatty(fileno(stream)) != 0 && environment("TERM") != "dumb";
}

}  // namespace

Console::Console(std::FILE* stream)
    : stream_(stream), has_colour_(is_terminal(stream) && environment("NO_COLOR").empty()) {}

Console Console::plain() {
  Console console;
  console.has_colour_ = false;
  return console;
}

void Console::write(std::string_view text) const {
  if (!text.empty()) {
    std::fwrite(text.data(), 1, text.size(), stream_);
  }
}

void Console::write_line(std::string text) const {
  text.erase(text.find_last_not_of(' ') + 1);
  write(text + '\n');
}

std::string Console::paint(Style style, std::string_view text) const {
  constexpr std::array<std::string_view, 6> kCodes = {"1", "1;31", "1;33", "32", "36", "2"};
  if (!has_colour_ || text.empty()) {
    return std::string(text);
  }
  return fmt::format("\x1b[{}m{}\x1b[0m", kCodes[static_cast<size_t>(style)], text);
}

Exit refuse(std::string_view message) {
  if (!is_guest) {
    Console(stderr).line("unspool: {}", printable(message));
  }
  return Exit::kBadInput;
}

ProgressBar::ProgressBar()
    : is_enabled_(is_terminal(stderr)), next_(std::chrono::steady_clock::now() + 300ms) {}

void ProgressBar::show(std::string_view label, size_t done, size_t total) {
  if (!is_enabled_ || std::chrono::steady_clock::now() < next_) {
    return;
  }
  constexpr size_t kWidth = 24;
  constexpr size_t kLongestLabel = 32;
  next_ = std::chrono::steady_clock::now() + 100ms;
  is_shown_ = true;
  const std::string filled(std::min(kWidth, kWidth * done / std::max<size_t>(total, 1)), '#');
  const std::string_view end_of_label = label.substr(label.size() - std::min(label.size(), kLongestLabel));
  Console(stderr).write(
      fmt::format("\r[{:<{}}] {}/{} {}\x1b[K", filled, kWidth, done, total, printable(end_of_label)));
}

void ProgressBar::clear() {
  if (is_shown_) {
    std::fputs("\r\x1b[K", stderr);
  }
  is_shown_ = false;
}

std::string count_of(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

}  // namespace unspool::cli
