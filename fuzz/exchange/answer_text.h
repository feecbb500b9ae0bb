// Answers as text: what `export` writes and `compare` reads. docs/testing-unwinders.md defines the format.
#pragma once

#include <functional>

#include "emu/check/blame/judgement.h"
#include "emu/host/text.h"

namespace unspool {

inline constexpr std::string_view kAnswersHeader = "unspool-answers";
inline constexpr std::string_view kStatesHeader = "unspool-states";
inline constexpr std::string_view kAnswersFile = "answers.txt";
inline constexpr std::string_view kStatesFile = "states.txt";

struct WrittenAnswer : RightAnswer {
  /// Those that it has a value for.
  RegisterSet registers = 0;
};

/// The fields for some registers, each behind a blank.
std::string write_registers(const Context& context, RegisterSet registers);
/// The same for a whole answer.
std::string write_answer(const WrittenAnswer& written);
/// From the words that follow a line's thread number.
Result<WrittenAnswer> read_answer(std::span<const Word> words);

/// Takes a line's first word, its value as a thread number, and the other words.
using ThreadLineReader = std::function<Result<void>(const Word&, uint32_t, std::span<const Word>)>;

/// Reads a file that starts with `header` and version 1. Errors start with "line:column: ".
Result<void> read_thread_lines(Bytes file, std::string_view header, const ThreadLineReader& read_line);

}  // namespace unspool
