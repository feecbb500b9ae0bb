#pragma once

#include <cstdint>

namespace unspool {

/// How much a value's bits mean. Code is run without real inputs, so most values are not known.
/// A result is of the greatest kind among its inputs.
enum class Kind : uint8_t {
  /// Exact: a constant, an address in the image, or an offset from the entry RSP.
  kKnown,
  /// An offset from an RSP that was made up, because the code set it to an unknown value.
  kGuessed,
  /// A constant plus one entry of an array in the image. The bits are those for the first entry.
  kTableEntry,
  /// Depends on the inputs. The bits are only a label, which copies keep.
  kUnknown,
  /// Computed from what the caller left in the registers. The bits show whether it is intact.
  kCallers,
};

struct Value {
  uint64_t bits = 0;
  /// The path's step at which the oldest input was made. For a table entry, the number of the table.
  uint32_t origin = 0;
  Kind kind = Kind::kUnknown;

  bool is_known() const { return kind == Kind::kKnown; }
  bool is_address() const { return kind <= Kind::kGuessed; }
};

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

}  // namespace unspool
