#pragma once

#include <iterator>

#include "decode/bytes.h"
#include "emu/machine/bits.h"

namespace unspool {

/// Decisions, read from a fuzzer's bytes. Each takes one byte, so a small change to the input is a small
/// change to the result. Zero, which is also what lies past the end, always gives the simplest choice.
class Choices {
 public:
  explicit Choices(Bytes bytes) : reader_(bytes) {}

  /// From 0 to `count` - 1; `count` is 1 to 256.
  unsigned below(size_t count) { return reader_.read<uint8_t>() % static_cast<unsigned>(count); }
  bool one_in(unsigned count) { return below(count) == count - 1; }

  template <class List>
  auto pick(const List& list) {
    return *std::next(std::begin(list), below(std::size(list)));
  }

  template <class T>
  T pick(std::initializer_list<T> list) {
    return *(list.begin() + below(list.size()));
  }

  /// Removes one element and returns it. The list must not be empty.
  template <class T>
  T take(std::vector<T>& list) {
    const auto chosen = list.begin() + below(list.size());
    const T value = *chosen;
    list.erase(chosen);
    return value;
  }

 private:
  Reader reader_;
};

/// A recipe that starts with these bytes asks for version 3. The rest is read in ways of its own, so the
/// recipes that were stored before there was a version 3 keep their meaning.
inline constexpr std::string_view kVersion3Mark = "unwindV3";

/// Takes the mark off, and returns whether it was there.
inline bool take_version_3_mark(Bytes& recipe) {
  const bool is_marked = as_text(recipe).starts_with(kVersion3Mark);
  recipe = tail(recipe, is_marked ? kVersion3Mark.size() : 0);
  return is_marked;
}

inline std::vector<uint8_t> marked_for_version_3(std::vector<uint8_t> recipe) {
  recipe.insert(recipe.begin(), kVersion3Mark.begin(), kVersion3Mark.end());
  return recipe;
}

/// The bytes that stand for item `index` of a seed. They are the same on every platform.
inline std::vector<uint8_t> seeded_bytes(uint64_t seed, uint64_t index, size_t size) {
  std::vector<uint8_t> bytes;
  for (uint64_t state = scramble(scramble(seed + 1) + index); bytes.size() < size;
       state += 0x9e3779b97f4a7c15) {
    append(bytes, scramble(state));
  }
  bytes.resize(size);
  return bytes;
}

}  // namespace unspool
