#include "emu/host/text.h"

#include <fmt/format.h>

#include <charconv>

namespace unspool {
namespace {

constexpr std::string_view kSeparators = " \t,\f\v";
constexpr std::string_view kWordEnds = " \t,\f\v;#";

char lower(char letter) {
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

void append_utf8(uint32_t point, std::string& text) {
  if (point < 0x80) {
    text += static_cast<char>(point);
    return;
  }
  const unsigned extra = 1U + (point >= 0x800 ? 1U : 0U) + (point >= 0x10000 ? 1U : 0U);
  text += static_cast<char>((0xff80U >> extra) | (point >> (6 * extra)));
  for (unsigned index = extra; index-- > 0;) {
    text += static_cast<char>(0x80U | ((point >> (6 * index)) & 0x3fU));
  }
}

std::string from_utf16(Bytes bytes, bool big_endian) {
  const auto unit = [&](size_t at) {
    const uint32_t bits = field<uint16_t>(bytes, at);
    return big_endian ? (bits >> 8U) | ((bits & 0xffU) << 8U) : bits;
  };
  std::string text;
  for (size_t at = 0; at + 1 < bytes.size(); at += 2) {
    uint32_t point = unit(at);
    if ((point & 0xfc00U) == 0xd800 && (unit(at + 2) & 0xfc00U) == 0xdc00) {
      at += 2;
      point = 0x10000 + ((point & 0x3ffU) << 10U) + (unit(at) & 0x3ffU);
    }
    append_utf8(point, text);
  }
  return text;
}

std::string to_utf8(Bytes file) {
  const std::string_view text = as_text(file);
  // Without a BOM, UTF-16 shows in the zero half of its first character.
  const bool has_zero_half = text.size() >= 2 && (text[0] == 0) != (text[1] == 0);
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff") || has_zero_half) {
    return from_utf16(file, text[0] == '\xfe' || text[0] == 0);
  }
  return std::string(text);
}

/// The length of the valid, visible character at the start of `text`; zero if there is none.
size_t visible_length(std::string_view text) {
  const auto first = static_cast<uint8_t>(text[0]);
  if (first < 0x80) {
    return first >= 0x20 && first != 0x7f ? 1 : 0;
  }
  const auto length = static_cast<size_t>(std::countl_one(first));
  if (length < 2 || length > 4 || length > text.size()) {
    return 0;
  }
  uint32_t point = first & (0x7fU >> length);
  for (const char next : text.substr(1, length - 1)) {
    if ((static_cast<uint8_t>(next) & 0xc0U) != 0x80) {
      return 0;
    }
    point = (point << 6U) | (static_cast<uint8_t>(next) & 0x3fU);
  }
  // The least for two bytes leaves out the C1 controls.
  constexpr uint32_t kLeast[] = {0xa0, 0x800, 0x10000};
  const bool is_surrogate = point >= 0xd800 && point < 0xe000;
  const bool reorders_text = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
  return point >= kLeast[length - 2] && point < 0x110000 && !is_surrogate && !reorders_text ? length : 0;
}

std::optional<uint64_t> parse_digits(std::string_view digits, int base) {
  uint64_t number = 0;
  const auto parsed = std::from_chars(digits.data(), digits.data() + digits.size(), number, base);
  return parsed.ec == std::errc{} && parsed.ptr == digits.data() + digits.size() ? std::optional(number)
                                                                                 : std::nullopt;
}

/// Reads from after the opening quote. Returns where the word ends, or nothing if the quote is not closed.
std::optional<size_t> read_quoted(std::string_view line, size_t at, std::string& text) {
  for (; at < line.size(); ++at) {
    if (line[at] == '"') {
      return at + 1;
    }
    const std::string_view rest = line.substr(at);
    const std::optional<uint64_t> byte =
        rest.starts_with("\\x") && rest.size() >= 4 ? parse_digits(rest.substr(2, 2), 16) : std::nullopt;
    if (byte) {
      text += static_cast<char>(*byte);
      at += 3;
    } else {
      at += rest.starts_with("\\\\") || rest.starts_with("\\\"") ? 1U : 0U;
      text += line[at];
    }
  }
  return std::nullopt;
}

Result<std::vector<Word>> split(std::string_view line, uint32_t number) {
  std::vector<Word> words;
  size_t at = line.find_first_not_of(kSeparators);
  while (at != std::string_view::npos && line[at] != ';' && line[at] != '#') {
    Word word{"", number, static_cast<uint32_t>(at + 1), line[at] == '"'};
    const std::optional<size_t> end =
        word.is_quoted ? read_quoted(line, at + 1, word.text) : line.find_first_of(kWordEnds, at);
    if (!end) {
      return word.error("the quote is not closed");
    }
    if (!word.is_quoted) {
      word.text = line.substr(at, *end - at);
    }
    words.push_back(std::move(word));
    at = line.find_first_not_of(kSeparators, *end);
  }
  return words;
}

}  // namespace

std::string decode_text(Bytes file) {
  const std::string raw = to_utf8(file);
  std::string text;
  text.reserve(raw.size());
  for (size_t at = 0; at < raw.size(); ++at) {
    const std::string_view rest = std::string_view(raw).substr(at);
    if (rest.starts_with("\xef\xbb\xbf")) {
      at += 2;
    } else if (rest.starts_with("\xc2\xa0")) {
      // Web pages indent with no-break spaces.
      text += ' ';
      ++at;
    } else if (!rest.starts_with("\r\n")) {
      text += raw[at] == '\r' ? '\n' : raw[at];
    }
  }
  return text;
}

std::string printable(std::string_view text) {
  std::string shown;
  while (!text.empty()) {
    const size_t length = visible_length(text);
    if (length != 0) {
      shown += text.substr(0, length);
    } else {
      shown += fmt::format("\\x{:02x}", static_cast<uint8_t>(text[0]));
    }
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return shown;
}

std::string to_lower(std::string_view text) {
  std::string lowered(text);
  std::ranges::transform(lowered, lowered.begin(), lower);
  return lowered;
}

std::optional<uint64_t> parse_number(std::string_view text) {
  if (text.starts_with("0x") || text.starts_with("0X")) {
    return parse_digits(text.substr(2), 16);
  }
  if (text.size() > 1 && lower(text.back()) == 'h' && text[0] >= '0' && text[0] <= '9') {
    return parse_digits(text.substr(0, text.size() - 1), 16);
  }
  return parse_digits(text, 10);
}

bool Word::is(std::string_view keyword) const {
  return !is_quoted && std::ranges::equal(text, keyword, {}, lower);
}

tl::unexpected<Error> Word::error(std::string_view message) const {
  return fail(fmt::format("{}:{}: {}", line, column, message));
}

Result<std::vector<Word>> WordReader::next_line() {
  while (!rest_.empty()) {
    const size_t end = std::min(rest_.find('\n'), rest_.size());
    Result<std::vector<Word>> words = split(rest_.substr(0, end), ++line_);
    rest_.remove_prefix(std::min(end + 1, rest_.size()));
    if (!words || !words->empty()) {
      return words;
    }
  }
  return std::vector<Word>();
}

std::string to_word(std::string_view text) {
  const auto is_plain = [](char letter) {
    return letter > ' ' && letter < 0x7f &&
           std::string_view(",;#\"\\:").find(letter) == std::string_view::npos;
  };
  if (!text.empty() && std::ranges::all_of(text, is_plain)) {
    return std::string(text);
  }
  std::string word = "\"";
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') {
      word += '\\';
    }
    const bool is_ascii = letter >= ' ' && letter < 0x7f;
    word += is_ascii ? std::string(1, letter) : fmt::format("\\x{:02x}", static_cast<uint8_t>(letter));
  }
  return word + '"';
}

}  // namespace unspool
