// What a register or a stack slot holds, when code runs without its real inputs.
#pragma once

#include <array>

#include "emu/machine/bits.h"
#include "emu/state/interval.h"

namespace unspool {

/// Names a number that is not known. Copies of it keep the name.
using SymbolId = uint32_t;
inline constexpr SymbolId kNoSymbol = 0;

/// The low bytes of a number, extended to 64 bits.
class View {
 public:
  constexpr View() = default;
  constexpr View(unsigned bytes, bool is_signed)
      : code_(bytes >= 8 ? 0 : static_cast<uint8_t>((bytes << 1U) | (is_signed ? 1U : 0U))) {}

  unsigned bytes() const { return code_ == 0 ? 8 : code_ >> 1U; }
  bool is_signed() const { return code_ == 0 || (code_ & 1U) != 0; }

  int64_t of(int64_t number) const {
    const unsigned unused = 64 - (8 * bytes());
    const uint64_t top = static_cast<uint64_t>(number) << unused;
    return is_signed() ? static_cast<int64_t>(top) >> unused : static_cast<int64_t>(top >> unused);
  }

  Interval range() const {
    const auto ones = static_cast<int64_t>(truncate(UINT64_MAX, bytes()) >> (is_signed() ? 1U : 0U));
    return {is_signed() ? -ones - 1 : 0, ones};
  }

  bool operator==(const View&) const = default;

 private:
  uint8_t code_ = 0;
};

/// `offset + scale * view(symbol)`, counted from zero or from the top of the stack.
struct Value {
  enum Tag : uint8_t {
    /// It counts from the caller's RSP, of which only the alignment to 16 bytes is known.
    kOnStack = 1,
    /// It lay in a slot that a callee or a wild store could reach. It still serves to restore RSP and to
    /// find a jump table, since compilers spill those, but it decides no branch.
    kStale = 2,
  };

  int64_t offset = 0;
  SymbolId symbol = kNoSymbol;
  int16_t scale = 0;
  View view;
  uint8_t tags = 0;

  static Value number(int64_t number) { return from_words(number, 0); }
  static Value stack(int64_t offset) { return from_words(offset, uint64_t{kOnStack} << kTagsAt); }
  static Value of(SymbolId symbol, View view = {}) {
    return from_words(
        0, symbol | (uint64_t{1} << kScaleAt) | (uint64_t{std::bit_cast<uint8_t>(view)} << kViewAt));
  }

  bool is_on_stack() const { return (tags & kOnStack) != 0; }
  bool is_stale() const { return (tags & kStale) != 0; }
  /// It has no symbol.
  bool is_fixed() const { return symbol == kNoSymbol; }
  bool is_known_number() const { return is_fixed() && tags == 0; }
  bool is_known_stack_address() const { return is_fixed() && tags == kOnStack; }
  /// It is a view of a symbol, and no more.
  bool is_bare() const {
    constexpr uint64_t kScaleAndTags = (uint64_t{UINT16_MAX} << kScaleAt) | (UINT64_MAX << kTagsAt);
    return offset == 0 && (words()[1] & kScaleAndTags) == uint64_t{1} << kScaleAt;
  }

  /// The same for two values that differ by a known number. Zero if there is no symbol.
  uint64_t term() const { return words()[1] & ~(UINT64_MAX << kTagsAt); }

  Value plus(int64_t amount) const { return from_words(wrapping_add(offset, amount), words()[1]); }
  Value tagged(uint8_t new_tags) const {
    return from_words(offset, term() | (uint64_t{new_tags} << kTagsAt));
  }

  uint64_t hash() const { return scramble(words()[0] + scramble(words()[1])); }
  [[gnu::always_inline]] bool operator==(const Value& other) const {
    return ((words()[0] ^ other.words()[0]) | (words()[1] ^ other.words()[1])) == 0;
  }

 private:
  // A processor stalls when it reads whole what it has just written in pieces, so values are made of two
  // words.
  static constexpr unsigned kScaleAt = 32;
  static constexpr unsigned kViewAt = 48;
  static constexpr unsigned kTagsAt = 56;
  static_assert(std::endian::native == std::endian::little);

  static Value from_words(int64_t first, uint64_t second) {
    return std::bit_cast<Value>(std::array{static_cast<uint64_t>(first), second});
  }
  std::array<uint64_t, 2> words() const { return std::bit_cast<std::array<uint64_t, 2>>(*this); }
};

}  // namespace unspool
