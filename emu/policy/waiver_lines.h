// What baselines and files of suppressions share.
#pragma once

#include <functional>

#include "emu/host/text.h"

namespace unspool {

/// A line of such a file.
struct WaiverLine {
  std::string file;
  uint32_t number = 0;
  /// What it waives, for a person.
  std::string text;
};

/// Is given the words of a line, and the line as it is spelled.
using LineReader = std::function<Result<void>(const std::vector<Word>& words, std::string_view line)>;

/// Reads each line that has words, up to the first error.
inline Result<void> for_each_line(Bytes file, const LineReader& read_line) {
  const std::string text = decode_text(file);
  WordReader reader(text);
  std::string_view rest = text;
  uint32_t number = 1;
  Result<std::vector<Word>> words = reader.next_line();
  for (; words && !words->empty(); words = reader.next_line()) {
    for (; number < words->front().line; ++number) {
      rest.remove_prefix(rest.find('\n') + 1);
    }
    if (Result<void> read = read_line(*words, rest.substr(0, rest.find('\n'))); !read) {
      return read;
    }
  }
  return words ? Result<void>() : fail(words.error());
}

}  // namespace unspool
