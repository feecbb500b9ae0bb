#include "fuzz/compilers/failures.h"

#include <fmt/format.h>

#include <csignal>

#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

/// What follows the last `start`, up to one of the `ends` or to the end of its line.
std::string_view after_last(std::string_view output, std::string_view start, std::string_view ends = "") {
  const size_t at = output.rfind(start);
  const std::string_view rest = at != std::string_view::npos ? output.substr(at + start.size()) : "";
  return rest.substr(0, std::min(rest.find('\n'), rest.find_first_of(ends)));
}

std::string_view first_error(std::string_view output) {
  for (const std::string_view line : split_lines(output)) {
    for (const std::string_view start : {"error in backend: ", "error: ", "Error: "}) {
      if (contains(line, start)) {
        return after_last(line, start);
      }
    }
  }
  return "";
}

/// Takes out quoted names, and words with digits, such as labels and offsets.
std::string without_details(std::string_view message) {
  std::string text;
  bool is_quoted = false;
  for (size_t start = 0, end = 0; end != std::string_view::npos; start = end + 1) {
    end = message.find(' ', start);
    const std::string_view word = message.substr(start, end - start);
    is_quoted = is_quoted || word.starts_with('\'') || word.starts_with('`') || word.starts_with('"');
    if (!is_quoted && !word.empty() && word.find_first_of("0123456789?$@") == std::string_view::npos) {
      text += fmt::format("{}{}", text.empty() ? "" : " ", word);
    }
    is_quoted = is_quoted && word.find_first_of("'\"", 1) == std::string_view::npos;
  }
  return text;
}

/// The longest stretch of the message that holds no detail.
std::string mark_of(std::string_view message) {
  std::string plain = without_details(message);
  while (!contains(message, plain)) {
    plain.erase(plain.rfind(' ') != std::string::npos ? plain.rfind(' ') : 0);
  }
  return plain;
}

std::optional<Failure> as_crash(const CompilerRun& run) {
  const std::string_view output = run.output;
  // GCC names the function that has given up, or else the pass.
  if (const std::string_view what = after_last(output, "internal compiler error: ", ","); !what.empty()) {
    const std::string_view pass = what.starts_with("in ") ? "" : after_last(output, " pass: ");
    return Failure{Failure::kCrash, fmt::format("{}{}{}", what, pass.empty() ? "" : " in ", pass),
                   std::string(what)};
  }
  for (const std::string_view start : {"Assertion `", "UNREACHABLE executed at "}) {
    if (const std::string_view what = after_last(output, start); !what.empty()) {
      const std::string_view own = start.starts_with('A') ? what : what.substr(what.rfind('/') + 1);
      return Failure{Failure::kCrash, std::string(own), std::string(own)};
    }
  }
  if (contains(output, "Stack dump:") && !contains(output, "error in backend: ")) {
    const std::string pass(after_last(output, "Running pass ", "<(").substr(0, 80));
    const std::string name = pass.substr(0, pass.find(" on "));
    return Failure{Failure::kCrash, name.empty() ? "outside any pass" : "in " + name,
                   name.empty() ? "Stack dump:" : name};
  }
  const bool is_own_fault =
      std::ranges::count(std::array{SIGSEGV, SIGABRT, SIGILL, SIGBUS, SIGFPE, SIGTRAP}, run.signal) > 0;
  return is_own_fault ? std::optional(Failure{Failure::kCrash, fmt::format("signal {}", run.signal)})
                      : std::nullopt;
}

}  // namespace

Failure classify_failure(const CompilerRun& run, const std::function<bool()>& front_end_accepts) {
  const auto mentions = [&](std::initializer_list<std::string_view> texts) {
    return std::ranges::any_of(texts, [&](std::string_view text) { return contains(run.output, text); });
  };
  const std::string_view error = first_error(run.output);
  Failure other{Failure::kOther, std::string(error.empty() ? run.output.substr(0, 200) : error)};
  if (mentions(
          {"Killed", "out of memory", "memory exhausted", "No space left", "unable to open output file"})) {
    return other;
  }
  if (std::optional<Failure> crash = as_crash(run)) {
    return *crash;
  }
  // A compiler may say that it lacks something, or that assembly leaves it no registers.
  const bool declines =
      mentions({"sorry, unimplemented", " yet\n", "not yet implemented", "not supported", "unsupported",
                "more registers than available", "impossible constraints", "cannot be used in"});
  if (error.empty() || declines || !front_end_accepts()) {
    return other;
  }
  return {Failure::kRefusal, without_details(error), mark_of(error)};
}

}  // namespace unspool
