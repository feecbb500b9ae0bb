// The arithmetic flags as a set of possibilities, so that a branch can be known, unknown or half known.
#pragma once

#include <bit>
#include <cstdint>

namespace unspool {

/// Some of the five flags that conditions test, or one combination of their values.
using FlagBits = uint8_t;
inline constexpr FlagBits kCarry = 1;
inline constexpr FlagBits kParity = 2;
inline constexpr FlagBits kZero = 4;
inline constexpr FlagBits kSign = 8;
inline constexpr FlagBits kOverflow = 16;

/// Bit N is set if the flags may have the combination N.
using FlagSet = uint32_t;
inline constexpr FlagSet kAnyFlags = 0xffffffff;

constexpr FlagBits from_eflags(uint64_t eflags) {
  const auto bit = [eflags](unsigned from, FlagBits flag) { return ((eflags >> from) & 1U) != 0 ? flag : 0; };
  return static_cast<FlagBits>(bit(0, kCarry) | bit(2, kParity) | bit(6, kZero) | bit(7, kSign) |
                               bit(11, kOverflow));
}

constexpr uint32_t to_eflags(FlagBits flags) {
  const auto bit = [flags](FlagBits flag, unsigned to) { return (flags & flag) != 0 ? 1U << to : 0U; };
  return 2U | bit(kCarry, 0) | bit(kParity, 2) | bit(kZero, 6) | bit(kSign, 7) | bit(kOverflow, 11);
}

/// The combinations in which one flag is set.
constexpr FlagSet where_set(FlagBits flag) {
  constexpr FlagSet kByFlag[] = {0xaaaaaaaa, 0xcccccccc, 0xf0f0f0f0, 0xff00ff00, 0xffff0000};
  return kByFlag[std::countr_zero(flag)];
}

/// The combinations in which a condition holds. `code` is the low nibble of a Jcc opcode.
constexpr FlagSet where_true(unsigned code) {
  constexpr FlagSet kLess = where_set(kSign) ^ where_set(kOverflow);
  constexpr FlagSet kByPair[] = {where_set(kOverflow),
                                 where_set(kCarry),
                                 where_set(kZero),
                                 where_set(kCarry) | where_set(kZero),
                                 where_set(kSign),
                                 where_set(kParity),
                                 kLess,
                                 kLess | where_set(kZero)};
  const FlagSet set = kByPair[(code >> 1U) & 7U];
  return (code & 1U) != 0 ? ~set : set;
}

/// Lets the flags in `which` take any value.
constexpr FlagSet forget(FlagSet set, FlagBits which) {
  for (FlagBits flag = kCarry; flag <= kOverflow; flag = static_cast<FlagBits>(flag << 1U)) {
    if ((which & flag) != 0) {
      set |= ((set & where_set(flag)) >> flag) | ((set & ~where_set(flag)) << flag);
    }
  }
  return set;
}

/// The combinations in which the flags in `which` are as in `values`.
constexpr FlagSet where_equal(FlagBits which, FlagBits values) {
  return forget(FlagSet{1} << values, static_cast<FlagBits>(~which));
}

/// One of the combinations in a set that is not empty.
constexpr FlagBits any_member(FlagSet set) {
  return static_cast<FlagBits>(std::countr_zero(set));
}

/// Whether every combination in the set agrees on the flags in `which`.
constexpr bool determines(FlagSet set, FlagBits which) {
  return (set & ~where_equal(which, any_member(set))) == 0;
}

}  // namespace unspool
