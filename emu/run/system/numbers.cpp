// <stdlib.h>: numbers from and to text, sorting and searching, and `rand`.
#include "emu/run/system/numbers.h"

#include <charconv>
#include <numeric>

#include "emu/run/system/services.h"

namespace unspool {
namespace {

/// No number is longer, and a long text must not be read again for each of its numbers.
constexpr uint64_t kLongestNumber = 1100;

template <class Integer, unsigned kWidth, bool kHasEnd = true>
Returned to_integer(ServiceCall& call) {
  const std::string text = narrow(call.text(call.argument(0), kWidth, kLongestNumber));
  const ScannedInteger found = scan_integer(text, kHasEnd ? call.argument32(2) : 10);
  call.put_if_wanted(kHasEnd ? call.argument(1) : 0, call.argument(0) + (found.length * kWidth));
  const uint64_t limit = uint64_t{std::numeric_limits<Integer>::max()} +
                         (std::is_signed_v<Integer> && found.is_negative ? 1 : 0);
  if (found.overflows || found.magnitude > limit) {
    call.set_errno(c_error::kRange);
    return limit;
  }
  return found.bits();
}

template <class Real, unsigned kWidth, bool kHasEnd = true>
Returned to_real(ServiceCall& call) {
  const ScannedReal found = scan_real(narrow(call.text(call.argument(0), kWidth, kLongestNumber)));
  call.put_if_wanted(kHasEnd ? call.argument(1) : 0, call.argument(0) + (found.length * kWidth));
  if (found.is_out_of_range) {
    call.set_errno(c_error::kRange);
  }
  return sizeof(Real) == sizeof(float) ? call.give_real(found.narrow_value) : call.give_real(found.value);
}

/// `_itoa` and its kin show a sign only in base 10.
template <class Integer, unsigned kWidth>
Returned from_integer(ServiceCall& call) {
  const int base = std::clamp(call.signed_argument(2), 2, 36);
  const auto value = static_cast<Integer>(call.argument(0));
  std::array<char, 66> digits{};
  char* const first = digits.data();
  const char* end = base == 10
                        ? std::to_chars(first, first + 65, value).ptr
                        : std::to_chars(first, first + 65, std::make_unsigned_t<Integer>(value), base).ptr;
  call.put_text(call.argument(1), kWidth, widen({first, end + 1}));
  return call.argument(1);
}

template <class Integer>
Returned absolute(ServiceCall& call) {
  return static_cast<Integer>(call.argument(0)) < 0 ? 0 - call.argument(0) : call.argument(0);
}

template <class Integer>
std::optional<std::array<Integer, 2>> divide(ServiceCall& call, size_t first) {
  const auto left = static_cast<Integer>(call.argument(first));
  const auto right = static_cast<Integer>(call.argument(first + 1));
  if (right == 0 || (right == -1 && left == std::numeric_limits<Integer>::min())) {
    call.end(RunReport::kFailed, "`div` is given a quotient that does not exist");
    return std::nullopt;
  }
  return std::array<Integer, 2>{left / right, left % right};
}

Returned divide_narrow(ServiceCall& call) {
  const auto result = divide<int32_t>(call, 0);
  return result ? Returned(std::bit_cast<uint64_t>(*result)) : std::nullopt;
}

Returned divide_wide(ServiceCall& call) {
  if (const auto result = divide<int64_t>(call, 1)) {
    call.put(call.argument(0), *result);
  }
  return call.argument(0);
}

/// A merge sort, which ends whatever the comparison says. The elements move once their order is known.
template <bool kHasContext>
Returned sort_array(ServiceCall& call) {
  const uint64_t base = call.argument(0);
  const uint64_t size = call.argument(2);
  const uint64_t count = size != 0 ? call.argument(1) : 0;
  if (count > Heap::kSize / 16 || size > Heap::kSize) {
    return call.end(RunReport::kStopped, "qsort is given more elements than the budget of memory allows");
  }
  std::vector<uint64_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  for (uint64_t run = 1; run < count; run *= 2) {
    const std::vector<uint64_t> old = order;
    for (uint64_t start = 0; start < count; start += 2 * run) {
      const uint64_t middle = std::min(start + run, count);
      const uint64_t end = std::min(middle + run, count);
      for (uint64_t left = start, right = middle, next = start; next < end; ++next) {
        Returned sign = left == middle;
        if (left < middle && right < end) {
          const uint64_t one = base + (old[left] * size);
          const uint64_t other = base + (old[right] * size);
          sign = kHasContext ? call.call_back(call.argument(3), {call.argument(4), one, other})
                             : call.call_back(call.argument(3), {one, other});
        }
        if (!sign) {
          return std::nullopt;
        }
        order[next] = old[static_cast<int32_t>(*sign) > 0 ? right++ : left++];
      }
    }
  }
  const std::string elements = call.read_bytes(base, count * size);
  for (uint64_t index = 0; index < count && call.is_well(); ++index) {
    call.write_bytes(base + (index * size), std::string_view(elements).substr(order[index] * size, size));
  }
  return 0;
}

Returned search_array(ServiceCall& call) {
  for (uint64_t low = 0, high = call.argument(2); low < high;) {
    const uint64_t middle = low + ((high - low - 1) / 2);
    const uint64_t element = call.argument(1) + (middle * call.argument(3));
    const Returned sign = call.call_back(call.argument(4), {call.argument(0), element});
    if (!sign || static_cast<int32_t>(*sign) == 0) {
      return sign ? Returned(element) : std::nullopt;
    }
    if (static_cast<int32_t>(*sign) < 0) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return 0;
}

/// Microsoft's generator, so that a seed gives the numbers that it gives on Windows.
Returned next_random(ServiceCall& call) {
  uint32_t& seed = call.process.system.random_seed;
  seed = (seed * 214013) + 2531011;
  return (seed >> 16U) & 0x7fffU;
}

/// A run repeats exactly, so even these numbers do.
Returned fill_at_random(ServiceCall& call, uint64_t address, uint64_t count, uint64_t result) {
  for (uint64_t index = 0; index < count && call.is_well() && call.process.spend(1); ++index) {
    call.put(address + index, static_cast<uint8_t>(scramble(call.process.instructions())));
  }
  return result;
}

constexpr auto kNumberServices = std::to_array<NamedService>({
    {"strtol", to_integer<int32_t, 1>},
    {"wcstol", to_integer<int32_t, 2>},
    {"strtoul", to_integer<uint32_t, 1>},
    {"wcstoul", to_integer<uint32_t, 2>},
    {"strtoll _strtoi64 strtoimax", to_integer<int64_t, 1>},
    {"wcstoll _wcstoi64", to_integer<int64_t, 2>},
    {"strtoull _strtoui64 strtoumax", to_integer<uint64_t, 1>},
    {"wcstoull _wcstoui64", to_integer<uint64_t, 2>},
    {"atoi atol", to_integer<int32_t, 1, false>},
    {"_wtoi _wtol", to_integer<int32_t, 2, false>},
    {"atoll _atoi64", to_integer<int64_t, 1, false>},
    {"strtod", to_real<double, 1>},
    {"wcstod", to_real<double, 2>},
    {"strtof", to_real<float, 1>},
    {"wcstof", to_real<float, 2>},
    {"atof", to_real<double, 1, false>},
    {"_wtof", to_real<double, 2, false>},
    {"_itoa _ltoa", from_integer<int32_t, 1>},
    {"_itow _ltow", from_integer<int32_t, 2>},
    {"_ultoa", from_integer<uint32_t, 1>},
    {"_i64toa", from_integer<int64_t, 1>},
    {"_ui64toa", from_integer<uint64_t, 1>},
    {"abs labs", absolute<int32_t>},
    {"llabs _abs64 imaxabs", absolute<int64_t>},
    {"div ldiv", divide_narrow},
    {"lldiv imaxdiv", divide_wide},
    {"qsort", sort_array<false>},
    {"qsort_s", sort_array<true>},
    {"bsearch", search_array},
    {"rand", next_random},
    {"srand",
     [](ServiceCall& call) -> Returned { return call.process.system.random_seed = call.argument32(0); }},
    {"rand_s", [](ServiceCall& call) { return fill_at_random(call, call.argument(0), 4, 0); }},
    {"SystemFunction036",
     [](ServiceCall& call) { return fill_at_random(call, call.argument(0), call.argument32(1), 1); }},
    // GCC's stack protector makes its cookie with these.
    {"CryptGenRandom",
     [](ServiceCall& call) { return fill_at_random(call, call.argument(2), call.argument32(1), 1); }},
    {"CryptAcquireContextA CryptAcquireContextW CryptReleaseContext", gives<1>},
});

}  // namespace

ScannedInteger scan_integer(std::string_view text, unsigned base) {
  ScannedInteger found;
  std::string_view rest = text.substr(std::min(text.find_first_not_of(" \t\n\v\f\r"), text.size()));
  found.is_negative = rest.starts_with('-');
  rest.remove_prefix(found.is_negative || rest.starts_with('+') ? 1 : 0);
  const bool is_hex = (rest.starts_with("0x") || rest.starts_with("0X")) && rest.size() > 2 &&
                      std::isxdigit(static_cast<unsigned char>(rest[2])) != 0;
  if (is_hex && (base == 0 || base == 16)) {
    base = 16;
    rest.remove_prefix(2);
  } else if (base == 0) {
    base = rest.starts_with('0') ? 8 : 10;
  }
  if (base < 2 || base > 36) {
    return {};
  }
  const auto [end, error] =
      std::from_chars(rest.data(), rest.data() + rest.size(), found.magnitude, static_cast<int>(base));
  found.overflows = error == std::errc::result_out_of_range;
  found.length = error == std::errc::invalid_argument ? 0 : static_cast<size_t>(end - text.data());
  return found;
}

/// unspool never leaves the "C" locale, so the host reads what Windows's UCRT reads.
ScannedReal scan_real(const std::string& text) {
  char* end = nullptr;
  const float narrow_value = std::strtof(text.c_str(), nullptr);
  errno = 0;
  const double value = std::strtod(text.c_str(), &end);
  return {value, narrow_value, errno == ERANGE, static_cast<size_t>(end - text.c_str())};
}

std::span<const NamedService> number_services() {
  return kNumberServices;
}

}  // namespace unspool
