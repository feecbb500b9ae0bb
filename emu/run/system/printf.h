// The formats of `printf`, as Microsoft's C runtimes read them. The host's own never sees one.
#pragma once

#include "emu/run/system/services.h"

namespace unspool {

/// The arguments of a function with `...`: its own from some number on, or those that a va_list leads to.
class Varargs {
 public:
  static Varargs after(ServiceCall& call, size_t index, bool is_list) {
    return {call, is_list ? call.argument(index + 1) : index + 1, is_list};
  }

  uint64_t next() {
    const uint64_t place = place_;
    place_ += is_list_ ? 8 : 1;
    return is_list_ ? call_.get<uint64_t>(place) : call_.argument(place);
  }

 private:
  Varargs(ServiceCall& call, uint64_t place, bool is_list) : call_(call), place_(place), is_list_(is_list) {}

  ServiceCall& call_;
  uint64_t place_;
  bool is_list_;
};

/// Takes the size of a conversion off the front of `format`, and returns it.
std::u16string_view take_size(std::u16string_view& format);
/// How many bytes an integer with that size has.
unsigned integer_bytes(std::u16string_view size);

/// The bits of the UCRT's options. With all the legacy ones, it is msvcrt.dll.
namespace printf_option {
inline constexpr uint64_t kNoTerminatorWhenFull = 0x1;
inline constexpr uint64_t kStandardSnprintf = 0x2;
inline constexpr uint64_t kLegacyWideSpecifiers = 0x4;
inline constexpr uint64_t kLegacyInfinities = 0x8;
inline constexpr uint64_t kThreeDigitExponents = 0x10;
inline constexpr uint64_t kRoundsToEven = 0x20;
inline constexpr uint64_t kMsvcrt =
    kNoTerminatorWhenFull | kLegacyWideSpecifiers | kLegacyInfinities | kThreeDigitExponents;
/// MinGW's own `printf`, which an object imports.
inline constexpr uint64_t kStandard = kStandardSnprintf | kRoundsToEven;
}  // namespace printf_option

/// `width` is that of the format's characters.
std::u16string format_text(ServiceCall& call, uint64_t format, unsigned width, Varargs arguments,
                           uint64_t options);

}  // namespace unspool
