// Numbers at the start of a text, as `strtol` and `scanf` read them.
#pragma once

#include <cstdint>
#include <string>

namespace unspool {

struct ScannedInteger {
  uint64_t magnitude = 0;
  bool is_negative = false;
  bool overflows = false;
  /// With the blanks ahead of it. Zero if there is no number.
  size_t length = 0;

  uint64_t bits() const { return is_negative ? 0 - magnitude : magnitude; }
};

struct ScannedReal {
  double value = 0;
  /// Rounded once, from the digits.
  float narrow_value = 0;
  bool is_out_of_range = false;
  size_t length = 0;
};

ScannedInteger scan_integer(std::string_view text, unsigned base);
ScannedReal scan_real(const std::string& text);

}  // namespace unspool
