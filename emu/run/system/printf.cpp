#include "emu/run/system/printf.h"

#include <cmath>

namespace unspool {
namespace {

struct Conversion {
  std::u16string_view flags;
  size_t width = 0;
  std::optional<size_t> precision;
  bool is_left_aligned = false;
  std::u16string_view size;
  char letter = 0;

  bool has(char16_t flag) const { return flags.find(flag) != std::u16string_view::npos; }
  bool is_upper_case() const { return letter < 'a'; }
  char kind() const { return static_cast<char>(letter | 0x20); }
};

/// The exact digits of a finite number: it is 0.DIGITS times ten to the `point`.
class Decimal {
 public:
  explicit Decimal(double value) {
    // No double has more than 767 digits.
    const std::string text = fmt::format("{:.766e}", std::fabs(value));
    const size_t exponent = text.find('e');
    digits_ = text[0] + text.substr(2, exponent - 2);
    digits_.erase(digits_.find_last_not_of('0') + 1);
    point_ = std::stoi(text.substr(exponent + 1)) + 1;
  }

  int64_t point() const { return point_; }

  /// Keeps this many digits.
  void round(int64_t count, bool ties_go_to_even) {
    if (count >= std::ssize(digits_)) {
      return;
    }
    const bool is_tie = digit(count) == '5' && count + 1 == std::ssize(digits_);
    const bool goes_up = is_tie && ties_go_to_even ? digit(count - 1) % 2 == 1 : digit(count) >= '5';
    digits_.resize(static_cast<size_t>(std::max<int64_t>(count, 0)));
    if (goes_up) {
      digits_.erase(digits_.find_last_not_of('9') + 1);
      if (digits_.empty()) {
        digits_ = "0";
        ++point_;
      }
      ++digits_.back();
    }
  }

  /// With the point after `whole` digits.
  std::string show(int64_t whole, size_t decimals) const {
    std::string text = whole > 0 ? "" : "0";
    for (int64_t place = 0; place < whole; ++place) {
      text += digit(place);
    }
    text += '.';
    for (size_t place = 0; place < decimals; ++place) {
      text += digit(whole + static_cast<int64_t>(place));
    }
    return text;
  }

 private:
  char digit(int64_t place) const { return place >= 0 && place < std::ssize(digits_) ? digits_[place] : '0'; }

  std::string digits_;
  int64_t point_ = 0;
};

class Formatter {
 public:
  Formatter(ServiceCall& call, unsigned width, Varargs arguments, uint64_t options)
      : call_(call), width_(width), arguments_(arguments), options_(options) {}

  std::u16string run(std::u16string_view format) && {
    while (!format.empty() && call_.is_well()) {
      const size_t plain = std::min(format.find(u'%'), format.size());
      text_ += format.substr(0, plain);
      format.remove_prefix(std::min(plain + 1, format.size()));
      const Conversion conversion = take_conversion(format);
      // Padding is paid for before it is made.
      if (call_.process.spend(1 + conversion.width +
                              (conversion.kind() != 's' ? conversion.precision.value_or(0) : 0))) {
        convert(conversion);
      }
    }
    return std::move(text_);
  }

 private:
  int64_t take_number(std::u16string_view& format) {
    if (format.starts_with(u'*')) {
      format.remove_prefix(1);
      return static_cast<int32_t>(arguments_.next());
    }
    int64_t number = 0;
    for (; !format.empty() && format[0] >= u'0' && format[0] <= u'9'; format.remove_prefix(1)) {
      number = std::min<int64_t>((number * 10) + format[0] - u'0', INT32_MAX);
    }
    return number;
  }

  Conversion take_conversion(std::u16string_view& format) {
    Conversion conversion{format.substr(0, format.find_first_not_of(u"-+ #0"))};
    format.remove_prefix(conversion.flags.size());
    const int64_t width = take_number(format);
    conversion.width = static_cast<size_t>(std::abs(width));
    conversion.is_left_aligned = width < 0 || conversion.has(u'-');
    if (format.starts_with(u'.')) {
      format.remove_prefix(1);
      if (const int64_t precision = take_number(format); precision >= 0) {
        conversion.precision = precision;
      }
    }
    conversion.size = take_size(format);
    if (!format.empty()) {
      conversion.letter = narrow(format.substr(0, 1))[0];
      format.remove_prefix(1);
    }
    return conversion;
  }

  void convert(const Conversion& conversion) {
    const auto is_one_of = [&](std::string_view letters) {
      return letters.find(conversion.letter) != std::string_view::npos;
    };
    if (is_one_of("diuoxX")) {
      add_integer(conversion);
    } else if (is_one_of("eEfFgGaA")) {
      add_real(conversion);
    } else if (is_one_of("cCsS")) {
      add_characters(conversion);
    } else if (conversion.letter == 'p') {
      add_padded(conversion, "", widen(fmt::format("{:016X}", arguments_.next())), false);
    } else if (conversion.letter == 'n') {
      const auto count = std::bit_cast<std::array<uint8_t, 8>>(uint64_t{text_.size()});
      call_.write_bytes(arguments_.next(), as_text(head(count, integer_bytes(conversion.size))));
    } else if (conversion.letter != 0) {
      text_ += widen({&conversion.letter, 1});
    }
  }

  void add_padded(const Conversion& conversion, std::string_view prefix, const std::u16string& body,
                  bool may_pad_with_zeros) {
    const size_t gap = conversion.width - std::min(conversion.width, prefix.size() + body.size());
    const bool uses_zeros = may_pad_with_zeros && conversion.has(u'0') && !conversion.is_left_aligned;
    text_.append(conversion.is_left_aligned || uses_zeros ? 0 : gap, u' ');
    text_ += widen(prefix);
    text_.append(uses_zeros ? gap : 0, u'0');
    text_ += body;
    text_.append(conversion.is_left_aligned ? gap : 0, u' ');
  }

  static std::string sign_for(const Conversion& conversion, bool is_negative) {
    if (is_negative || conversion.has(u'+')) {
      return is_negative ? "-" : "+";
    }
    return conversion.has(u' ') ? " " : "";
  }

  static std::string in_case_of(const Conversion& conversion, std::string text) {
    for (char& letter : text) {
      letter = conversion.is_upper_case() ? static_cast<char>(std::toupper(letter)) : letter;
    }
    return text;
  }

  void add_integer(const Conversion& conversion) {
    const unsigned bytes = integer_bytes(conversion.size);
    uint64_t value = truncate(arguments_.next(), bytes);
    std::string prefix;
    if (conversion.letter == 'd' || conversion.letter == 'i') {
      const bool is_negative = value >> ((8 * bytes) - 1) != 0;
      value = is_negative ? truncate(0 - value, bytes) : value;
      prefix = sign_for(conversion, is_negative);
    }
    std::string digits = conversion.kind() == 'x' ? fmt::format("{:x}", value) : std::to_string(value);
    digits = conversion.letter == 'o' ? fmt::format("{:o}", value) : digits;
    digits = value == 0 ? "" : digits;
    digits.insert(0, std::max(conversion.precision.value_or(1), digits.size()) - digits.size(), '0');
    if (conversion.has(u'#') && conversion.kind() == 'x' && value != 0) {
      prefix = "0x";
    } else if (conversion.has(u'#') && conversion.letter == 'o' && !digits.starts_with('0')) {
      prefix = "0";
    }
    add_padded(conversion, in_case_of(conversion, prefix), widen(in_case_of(conversion, digits)),
               !conversion.precision);
  }

  void add_characters(const Conversion& conversion) {
    const bool is_wide_by_default = width_ == 2 && has(printf_option::kLegacyWideSpecifiers);
    bool is_wide = is_wide_by_default != conversion.is_upper_case();
    is_wide = conversion.size == u"l" || conversion.size == u"w" || (is_wide && conversion.size != u"h");
    const unsigned width = is_wide ? 2 : 1;
    const uint64_t argument = arguments_.next();
    const size_t limit = conversion.precision.value_or(SIZE_MAX);
    if (conversion.kind() == 'c') {
      return add_padded(conversion, "", {static_cast<char16_t>(truncate(argument, width))}, true);
    }
    add_padded(conversion, "",
               argument != 0 ? call_.text(argument, width, limit) : widen("(null)").substr(0, limit), true);
  }

  void add_real(const Conversion& conversion) {
    const auto value = std::bit_cast<double>(arguments_.next());
    std::string prefix = sign_for(conversion, std::signbit(value));
    std::string body;
    if (!std::isfinite(value)) {
      body = name_of_special(conversion, value);
    } else if (conversion.kind() == 'a') {
      prefix += "0x";
      body = fmt::format("{:.{}a}", std::fabs(value), std::min<size_t>(conversion.precision.value_or(13), 99))
                 .substr(2);
    } else {
      body = decimal_form(conversion, Decimal(value));
    }
    add_padded(conversion, in_case_of(conversion, prefix), widen(in_case_of(conversion, body)),
               std::isfinite(value));
  }

  std::string name_of_special(const Conversion& conversion, double value) const {
    const bool is_indefinite = std::bit_cast<uint64_t>(value) == 0xfff8'0000'0000'0000;
    if (!has(printf_option::kLegacyInfinities)) {
      return std::isinf(value) ? "inf" : fmt::format("nan{}", is_indefinite ? "(ind)" : "");
    }
    // msvcrt.dll treats these words as digits, and even rounds them.
    std::string word = std::isinf(value) ? "#INF" : "#QNAN";
    word = is_indefinite ? "#IND" : word;
    const bool is_general = conversion.kind() == 'g';
    const size_t decimals =
        std::max<size_t>(conversion.precision.value_or(6), is_general ? 1 : 0) - (is_general ? 1 : 0);
    if (decimals > 0 && decimals < word.size() && word[decimals] >= '5') {
      ++word[decimals - 1];
    }
    word.resize(is_general ? std::min(decimals, word.size()) : decimals, '0');
    return (word.empty() ? "1" : "1." + word) + (conversion.kind() == 'e' ? exponent_text(0) : "");
  }

  std::string exponent_text(int64_t exponent) const {
    return fmt::format("e{:+0{}}", exponent, has(printf_option::kThreeDigitExponents) ? 4 : 3);
  }

  std::string decimal_form(const Conversion& conversion, Decimal number) const {
    const bool to_even = has(printf_option::kRoundsToEven);
    auto decimals = static_cast<int64_t>(conversion.precision.value_or(6));
    bool has_exponent = conversion.kind() == 'e';
    if (conversion.kind() == 'g') {
      const int64_t digits = std::max<int64_t>(decimals, 1);
      number.round(digits, to_even);
      has_exponent = number.point() < -3 || number.point() > digits;
      decimals = digits - (has_exponent ? 1 : number.point());
    } else {
      number.round(decimals + (has_exponent ? 1 : number.point()), to_even);
    }
    std::string text = number.show(has_exponent ? 1 : number.point(), static_cast<size_t>(decimals));
    if (conversion.kind() == 'g' && !conversion.has(u'#')) {
      text.erase(text.find_last_not_of('0') + 1);
    }
    if (text.ends_with('.') && !conversion.has(u'#')) {
      text.pop_back();
    }
    return has_exponent ? text + exponent_text(number.point() - 1) : text;
  }

  bool has(uint64_t option) const { return (options_ & option) != 0; }

  ServiceCall& call_;
  unsigned width_;
  Varargs arguments_;
  uint64_t options_;
  std::u16string text_;
};

}  // namespace

std::u16string_view take_size(std::u16string_view& format) {
  for (const std::u16string_view size :
       {u"hh", u"ll", u"I64", u"I32", u"h", u"l", u"L", u"w", u"I", u"z", u"j", u"t"}) {
    if (format.starts_with(size)) {
      format.remove_prefix(size.size());
      return size;
    }
  }
  return {};
}

unsigned integer_bytes(std::u16string_view size) {
  if (size.starts_with(u'h')) {
    return size == u"hh" ? 1 : 2;
  }
  return size.empty() || size == u"l" || size == u"I32" || size == u"w" ? 4 : 8;
}

std::u16string format_text(ServiceCall& call, uint64_t format, unsigned width, Varargs arguments,
                           uint64_t options) {
  return Formatter(call, width, arguments, options).run(call.text(format, width));
}

}  // namespace unspool
