// Small tools for 64-bit values, and the place of the emulated stack.
#pragma once

#include <bit>
#include <cstdint>

namespace unspool {

/// Where the emulated stack lies: frames of several times 4 GiB fit, and neither a real image nor a JIT's
/// buffer is here.
inline constexpr uint64_t kStackTop = 0x3a00'0000'0000;

constexpr bool is_stack_address(uint64_t address) {
  constexpr uint64_t kReach = uint64_t{1} << 40U;
  return address - (kStackTop - kReach) < 2 * kReach;
}

/// Spreads a number over all 64 bits, one to one (the finaliser of SplitMix64).
constexpr uint64_t scramble(uint64_t bits) {
  bits = (bits ^ (bits >> 30U)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27U)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31U);
}

/// The low `size` bytes.
constexpr uint64_t truncate(uint64_t bits, unsigned size) {
  return size >= 8 ? bits : bits & ((uint64_t{1} << (8 * size)) - 1);
}

// Registers wrap around, where signed arithmetic may not.
constexpr int64_t wrapping_add(int64_t left, int64_t right) {
  return static_cast<int64_t>(static_cast<uint64_t>(left) + static_cast<uint64_t>(right));
}
constexpr int64_t wrapping_multiply(int64_t left, int64_t right) {
  return static_cast<int64_t>(static_cast<uint64_t>(left) * static_cast<uint64_t>(right));
}
constexpr int64_t wrapping_subtract(int64_t left, int64_t right) {
  return wrapping_add(left, wrapping_multiply(right, -1));
}

/// Whether more than `count` bits are set. Without the POPCNT instruction, std::popcount is a call.
constexpr bool has_more_bits(uint64_t mask, int count) {
  for (int cleared = 0; cleared < count; ++cleared) {
    mask &= mask - 1;
  }
  return mask != 0;
}

/// Calls `action` with the number of each bit that is set.
template <class Action>
void for_each_bit(uint64_t mask, Action action) {
  for (; mask != 0; mask &= mask - 1) {
    action(static_cast<unsigned>(std::countr_zero(mask)));
  }
}

}  // namespace unspool
