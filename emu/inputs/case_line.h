#pragma once

#include <fmt/format.h>

#include "decode/registers.h"
#include "emu/host/text.h"

namespace unspool {

/// The words of one line, taken in turn. The first mistake sticks, and later words read as defaults.
class CaseLine {
 public:
  explicit CaseLine(std::vector<Word> words) : words_(std::move(words)) {}

  const Word& first() const { return words_.front(); }
  bool at_end() const { return next_ == words_.size() || error_; }
  const Word& peek() const { return words_[std::min(next_, words_.size() - 1)]; }

  bool accept(std::string_view keyword) {
    const bool found = !at_end() && peek().is(keyword);
    next_ += found ? 1 : 0;
    return found;
  }

  const Word& word(std::string_view what) {
    if (at_end()) {
      Word end = words_.back();
      end.column += static_cast<uint32_t>(end.text.size());
      note(end.error(fmt::format("{} is missing", what)));
      return words_.back();
    }
    return words_[next_++];
  }

  /// The next word, converted by a function that gives an optional.
  template <class Parse>
  auto value(std::string_view what, Parse parse) {
    const Word& text = word(what);
    const auto parsed = parse(to_lower(text.text));
    if (!parsed) {
      note(text.error(fmt::format("expected {}, not {}", what, to_word(text.text.substr(0, 60)))));
    }
    return parsed.value_or(typename decltype(parsed)::value_type{});
  }

  uint64_t number() { return value("a number", parse_number); }
  Gpr gpr() { return value("a 64-bit register", gpr_from_name); }

  Rva rva() {
    return static_cast<Rva>(value("an RVA", [](std::string_view text) {
      const std::optional<uint64_t> number = parse_number(text);
      return number <= UINT32_MAX ? number : std::nullopt;
    }));
  }

  void note(const Result<void>& result) {
    if (!result && !error_) {
      error_ = result.error();
    }
  }

  Result<void> finish() {
    if (!at_end()) {
      note(peek().error(fmt::format("{} is one word too many", to_word(peek().text.substr(0, 60)))));
    }
    return error_ ? fail(*error_) : Result<void>();
  }

 private:
  std::vector<Word> words_;
  size_t next_ = 0;
  std::optional<Error> error_;
};

}  // namespace unspool
