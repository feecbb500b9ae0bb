// Arithmetic on values that are not known, as far as it keeps them in the form of a `Value`.
#pragma once

#include "emu/state/facts.h"

namespace unspool {

class Algebra {
 public:
  Algebra(Symbols& symbols, const Facts& facts) : symbols_(symbols), facts_(facts) {}

  Value add(const Value& left, const Value& right) {
    if (right.is_known_number()) {
      return left.plus(right.offset);
    }
    return left.is_known_number() ? right.plus(left.offset) : add_terms(left, right);
  }
  Value subtract(const Value& left, const Value& right);
  Value multiply(const Value& value, int64_t factor);
  Value mask(const Value& value, int64_t mask);
  /// `value` must be the operand as its instruction sees it: no greater than `size` bytes.
  Value shift_right(const Value& value, unsigned count, unsigned size);
  Value rotate_left(const Value& value, unsigned count);
  /// The low bytes of a value.
  Value cut(const Value& value, View view) {
    if (const std::optional<Value> low_bytes = facts_.narrow(value, view, symbols_)) {
      return *low_bytes;
    }
    return Value::of((value.is_on_stack() ? symbols_.unknown() : derive(value, {})).symbol, view);
  }

  /// Some function of two values, which lies in `range`.
  Value derive(const Value& left, const Value& right, Interval range = {});

 private:
  Value add_terms(const Value& left, const Value& right);
  Value align(const Value& address, int64_t alignment);
  Value padding(Interval range);

  Symbols& symbols_;
  const Facts& facts_;
};

}  // namespace unspool
