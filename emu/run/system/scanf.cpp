// `sscanf`. Standard input is empty, so no other function of its family reads a format.
#include "emu/run/system/numbers.h"
#include "emu/run/system/printf.h"

namespace unspool {
namespace {

constexpr std::u16string_view kBlanks = u" \t\n\v\f\r";

class Scanner {
 public:
  Scanner(ServiceCall& call, unsigned width, std::u16string input, Varargs arguments)
      : call_(call), width_(width), input_(std::move(input)), arguments_(arguments) {}

  /// How many fields are stored, or -1 if the input ends ahead of the first.
  uint64_t run(std::u16string_view format) {
    bool goes_on = true;
    while (goes_on && !format.empty() && call_.is_well()) {
      const char16_t next = format[0];
      const bool is_percent = format.starts_with(u"%%");
      format.remove_prefix(is_percent ? 2 : 1);
      if (kBlanks.find(next) != std::u16string_view::npos) {
        skip_blanks();
      } else if (next == u'%' && !is_percent) {
        goes_on = convert(format);
      } else {
        goes_on = rest().starts_with(next);
        position_ += goes_on ? 1 : 0;
      }
    }
    return !goes_on && stored_ == 0 && rest().empty() ? kMinusOne : stored_;
  }

 private:
  std::u16string_view rest() const { return std::u16string_view(input_).substr(position_); }
  void skip_blanks() { position_ = std::min(input_.find_first_not_of(kBlanks, position_), input_.size()); }

  bool convert(std::u16string_view& format) {
    is_wanted_ = !format.starts_with(u'*');
    format.remove_prefix(is_wanted_ ? 0 : 1);
    const ScannedInteger limit = scan_integer(narrow(format.substr(0, 20)), 10);
    format.remove_prefix(limit.length);
    const std::u16string_view size = take_size(format);
    if (format.empty()) {
      return false;
    }
    const char16_t letter = format[0];
    format.remove_prefix(1);
    if (letter == u'n') {
      keep(position_, integer_bytes(size));
      return true;
    }
    if (letter != u'c' && letter != u'[') {
      skip_blanks();
    }
    const size_t unlimited = letter == u'c' ? 1 : SIZE_MAX;
    const std::u16string_view field = rest().substr(0, limit.length != 0 ? limit.magnitude : unlimited);
    call_.process.spend(1 + (field.size() / 16));
    const bool is_text = letter == u'c' || letter == u's' || letter == u'[';
    const size_t length =
        is_text ? read_text(letter, size, field, format) : read_number(letter, size, narrow(field));
    position_ += length;
    stored_ += length != 0 && is_wanted_ ? 1 : 0;
    return length != 0;
  }

  void keep(uint64_t bits, unsigned bytes) {
    if (is_wanted_) {
      call_.write_bytes(arguments_.next(), as_text(head(std::bit_cast<std::array<uint8_t, 8>>(bits), bytes)));
    }
  }

  size_t read_number(char16_t letter, std::u16string_view size, const std::string& field) {
    if (std::u16string_view(u"eEfFgGaA").find(letter) != std::u16string_view::npos) {
      const ScannedReal real = scan_real(field);
      if (real.length != 0) {
        size.empty() ? keep(std::bit_cast<uint32_t>(real.narrow_value), 4)
                     : keep(std::bit_cast<uint64_t>(real.value), 8);
      }
      return real.length;
    }
    constexpr std::u16string_view kLetters = u"duioxXp";
    constexpr std::array<unsigned, 8> kBases = {10, 10, 0, 8, 16, 16, 16, 1};
    const ScannedInteger integer =
        scan_integer(field, kBases[std::min(kLetters.find(letter), kLetters.size())]);
    if (integer.length != 0) {
      keep(integer.bits(), letter == u'p' ? 8 : integer_bytes(size));
    }
    return integer.length;
  }

  /// How much of the field is in the set at the front of the format, which is taken off.
  static size_t match_set(std::u16string_view field, std::u16string_view& format) {
    const bool is_negated = format.starts_with(u'^');
    format.remove_prefix(is_negated ? 1 : 0);
    const std::u16string_view set = format.substr(0, format.find(u']', 1));
    format.remove_prefix(std::min(set.size() + 1, format.size()));
    std::vector<bool> is_member(UINT16_MAX + 1);
    for (size_t at = 0; at < set.size(); ++at) {
      const size_t first = set[at];
      at += at + 2 < set.size() && set[at + 1] == u'-' ? 2 : 0;
      std::fill(is_member.begin() + static_cast<ptrdiff_t>(std::min<size_t>(first, set[at])),
                is_member.begin() + set[at] + 1, true);
    }
    const auto end = std::ranges::find_if(field, [&](char16_t one) { return is_member[one] == is_negated; });
    return static_cast<size_t>(end - field.begin());
  }

  size_t read_text(char16_t letter, std::u16string_view size, std::u16string_view field,
                   std::u16string_view& format) {
    if (letter != u'c') {
      field = field.substr(0, letter == u's' ? field.find_first_of(kBlanks) : match_set(field, format));
    }
    if (is_wanted_ && !field.empty()) {
      const unsigned width = size == u"l" || (width_ == 2 && size != u"h") ? 2 : 1;
      call_.put_text(arguments_.next(), width,
                     letter == u'c' ? std::u16string(field) : std::u16string(field) + u'\0');
    }
    return field.size();
  }

  ServiceCall& call_;
  unsigned width_;
  std::u16string input_;
  Varargs arguments_;
  size_t position_ = 0;
  uint64_t stored_ = 0;
  bool is_wanted_ = true;
};

template <unsigned kWidth, bool kTakesList>
Returned scan_text(ServiceCall& call) {
  return Scanner(call, kWidth, call.text(call.argument(0), kWidth), Varargs::after(call, 1, kTakesList))
      .run(call.text(call.argument(1), kWidth));
}

/// The UCRT's takes options, the text and its length, the format, a locale and the list.
template <unsigned kWidth>
Returned common_scan_text(ServiceCall& call) {
  return Scanner(call, kWidth, call.text(call.argument(1), kWidth, call.argument(2)),
                 Varargs::after(call, 4, true))
      .run(call.text(call.argument(3), kWidth));
}

constexpr auto kScanfServices = std::to_array<NamedService>({
    {"sscanf __mingw_sscanf", scan_text<1, false>},
    {"vsscanf __mingw_vsscanf", scan_text<1, true>},
    {"swscanf", scan_text<2, false>},
    {"__stdio_common_vsscanf", common_scan_text<1>},
    {"__stdio_common_vswscanf", common_scan_text<2>},
});

}  // namespace

std::span<const NamedService> scanf_services() {
  return kScanfServices;
}

}  // namespace unspool
