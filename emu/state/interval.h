#pragma once

#include <algorithm>
#include <cstdint>

namespace unspool {

/// The numbers from `low` to `high`, both included. By default, all of them.
struct Interval {
  int64_t low = INT64_MIN;
  int64_t high = INT64_MAX;

  static constexpr Interval none() { return {INT64_MAX, INT64_MIN}; }

  bool is_empty() const { return low > high; }
  bool contains(int64_t number) const { return number >= low && number <= high; }
  bool contains(Interval other) const { return other.low >= low && other.high <= high; }
  /// One less than how many numbers it holds.
  uint64_t width() const { return static_cast<uint64_t>(high) - static_cast<uint64_t>(low); }

  Interval operator&(Interval other) const { return {std::max(low, other.low), std::min(high, other.high)}; }
  /// The least interval that holds both.
  Interval operator|(Interval other) const { return {std::min(low, other.low), std::max(high, other.high)}; }
  bool operator==(const Interval&) const = default;

  /// The sums of a number of each. Any number at all if one may wrap around.
  Interval plus(Interval other) const {
    Interval sum;
    const bool wraps = __builtin_add_overflow(low, other.low, &sum.low) ||
                       __builtin_add_overflow(high, other.high, &sum.high);
    return wraps ? Interval{} : sum;
  }

  /// Likewise for the products.
  Interval times(int64_t factor) const {
    int64_t first = 0;
    int64_t last = 0;
    const bool wraps =
        __builtin_mul_overflow(low, factor, &first) || __builtin_mul_overflow(high, factor, &last);
    return wraps ? Interval{} : Interval{std::min(first, last), std::max(first, last)};
  }
};

}  // namespace unspool
