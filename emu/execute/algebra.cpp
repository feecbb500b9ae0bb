#include "emu/execute/algebra.h"

namespace unspool {
namespace {

constexpr int64_t kStackAlignment = 16;
/// A wider range bounds no switch.
constexpr uint64_t kWidestRange = UINT16_MAX;

Value with_scale(Value value, int64_t scale) {
  value.scale = static_cast<int16_t>(scale);
  if (scale == 0) {
    value.symbol = kNoSymbol;
    value.view = {};
  }
  return value;
}

bool is_scale(int64_t number) {
  return number == static_cast<int16_t>(number);
}

Value term_of(Value value) {
  value.offset = 0;
  value.tags &= Value::kStale;
  return value;
}

}  // namespace

Value Algebra::derive(const Value& left, const Value& right, Interval range) {
  const bool is_closed = symbols_.is_closed(left) && symbols_.is_closed(right);
  if (!is_closed && range.width() > kWidestRange) {
    return symbols_.unknown();
  }
  const Meaning& one = symbols_.meaning(left);
  const Meaning& other = symbols_.meaning(right);
  return symbols_.add({.kind = is_closed ? Meaning::kBlurred : Meaning::kInput,
                       .is_closed = is_closed,
                       .has_known = is_closed,
                       .has_stack = is_closed && (one.has_stack || other.has_stack),
                       .loops = is_closed ? one.loops | other.loops : 0,
                       .range = range});
}

Value Algebra::add_terms(const Value& left, const Value& right) {
  if (left.is_on_stack() && right.is_on_stack()) {
    return symbols_.unknown();
  }
  Value sum = left.is_fixed() ? right : left;
  if (left.symbol == right.symbol && left.view == right.view && is_scale(left.scale + right.scale)) {
    sum = with_scale(sum, left.scale + right.scale);
  } else if (Symbols::is_plain(left.symbol) && Symbols::is_plain(right.symbol) && !left.is_fixed() &&
             !right.is_fixed()) {
    sum = symbols_.unknown();
  } else if (!left.is_fixed() && !right.is_fixed()) {
    const Value one = term_of(left);
    const Value other = term_of(right);
    sum = derive(one, other, facts_.range_of(one, symbols_).plus(facts_.range_of(other, symbols_)));
  }
  sum.offset = wrapping_add(left.offset, right.offset);
  sum.tags = left.tags | right.tags;
  return sum;
}

Value Algebra::subtract(const Value& left, const Value& right) {
  if (right.is_on_stack()) {
    const auto offset_of = [](const Value& address) { return address.tagged(address.tags & Value::kStale); };
    return left.is_on_stack() ? subtract(offset_of(left), offset_of(right)) : symbols_.unknown();
  }
  return add(left, multiply(right, -1));
}

Value Algebra::multiply(const Value& value, int64_t factor) {
  if (factor == 1) {
    return value;
  }
  if (value.is_on_stack()) {
    return symbols_.unknown();
  }
  if (!is_scale(factor) || !is_scale(factor * value.scale)) {
    return derive(value, {}, facts_.range_of(value, symbols_).times(factor));
  }
  Value product = with_scale(value, factor * value.scale);
  product.offset = wrapping_multiply(value.offset, factor);
  return product;
}

Value Algebra::padding(Interval range) {
  return symbols_.add({.kind = Meaning::kPadding, .is_closed = true, .has_known = true, .range = range});
}

Value Algebra::align(const Value& address, int64_t alignment) {
  const bool is_padded = symbols_.meaning(address).kind == Meaning::kPadding;
  const bool keeps_low_bits = address.scale % kStackAlignment == 0;
  if (alignment <= kStackAlignment && keeps_low_bits) {
    return address.plus(-(address.offset & (alignment - 1)));
  }
  const Value base = Value::stack(address.offset & -kStackAlignment);
  if (!address.is_fixed() && !(is_padded && keeps_low_bits)) {
    const Interval range = facts_.range_of(term_of(address), symbols_);
    return add(base, derive(term_of(address), {}, range.plus({-alignment, kStackAlignment - 1})));
  }
  const Interval before = facts_.range_of(term_of(address).tagged(0), symbols_);
  const Interval steps = {((before.low - alignment) / kStackAlignment) + 1, before.high / kStackAlignment};
  return add(base, with_scale(padding(steps), kStackAlignment));
}

Value Algebra::mask(const Value& value, int64_t mask) {
  constexpr int64_t kGreatestAlignment = int64_t{1} << 24U;
  const auto bits = static_cast<uint64_t>(mask);
  if (value.is_on_stack() && mask < 0 && mask >= -kGreatestAlignment && std::has_single_bit(~bits + 1)) {
    return align(value, -mask);
  }
  const bool takes_remainder = mask > 0 && mask < kGreatestAlignment && std::has_single_bit(bits + 1);
  if (value.is_known_stack_address() && takes_remainder) {
    const Value low_bits = Value::number(value.offset & mask & (kStackAlignment - 1));
    return add(low_bits, with_scale(padding({0, mask / kStackAlignment}), kStackAlignment));
  }
  if (mask == 0 || value.is_on_stack()) {
    return mask == 0 ? Value() : symbols_.unknown();
  }
  if (takes_remainder && Interval{0, mask}.contains(facts_.range_of(value, symbols_))) {
    return value;
  }
  const int zeros = std::countr_zero(bits);
  if (mask < 0 || !is_scale(int64_t{1} << zeros)) {
    return derive(value, {}, mask < 0 ? Interval{} : Interval{0, mask});
  }
  return with_scale(derive(value, {}, {0, mask >> zeros}), int64_t{1} << zeros);
}

Value Algebra::shift_right(const Value& value, unsigned count, unsigned size) {
  const Interval before = facts_.range_of(value, symbols_);
  if (before.low >= 0) {
    return derive(value, {}, {before.low >> count, before.high >> count});
  }
  return derive(value, {}, {0, static_cast<int64_t>(truncate(UINT64_MAX, size) >> count)});
}

Value Algebra::rotate_left(const Value& value, unsigned count) {
  const Meaning& source = symbols_.meaning(value);
  const bool was_rotated = source.kind == Meaning::kRotated && value == Value::of(value.symbol);
  const Value original = was_rotated ? source.first : value;
  const auto total = static_cast<uint8_t>((count + (was_rotated ? source.size : 0)) % 64);
  if (total == 0 || value_bit(original) == 0) {
    return total == 0 ? original : derive(value, {});
  }
  return symbols_.add({.kind = Meaning::kRotated, .size = total, .first = original});
}

}  // namespace unspool
