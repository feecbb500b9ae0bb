// Text as people save it, and names as binaries hold them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "decode/bytes.h"
#include "decode/result.h"

namespace unspool {

/// UTF-8 with "\n" line ends, from UTF-8 or UTF-16, with or without a BOM, and with any line ends.
std::string decode_text(Bytes file);

/// Safe to show in a terminal: control characters and invalid UTF-8 become `\xNN`.
std::string printable(std::string_view text);

std::string to_lower(std::string_view text);

/// Decimal, 0x1f or MASM's 1fh.
std::optional<uint64_t> parse_number(std::string_view text);

/// One word of a line-based file.
struct Word {
  std::string text;
  uint32_t line = 0;
  uint32_t column = 0;
  bool is_quoted = false;

  /// Compares without regard to letter case. `keyword` is in lower case.
  bool is(std::string_view keyword) const;
  /// An error that starts with "line:column: ".
  tl::unexpected<Error> error(std::string_view message) const;
};

/// Splits text into lines of words, which blanks and commas separate. `;` and `#` start a comment.
/// A word in double quotes may hold anything, with `\xNN`, `\"` and `\\` as escapes.
class WordReader {
 public:
  explicit WordReader(std::string_view text) : rest_(text) {}

  /// The next line that has any words; an empty list at the end.
  Result<std::vector<Word>> next_line();

 private:
  std::string_view rest_;
  uint32_t line_ = 0;
};

/// The inverse: the text as one word, in quotes if it needs them.
std::string to_word(std::string_view text);

}  // namespace unspool
