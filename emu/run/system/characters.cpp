// Classes of characters, the "C" locale, and code pages.
#include "emu/run/system/services.h"
#include "emu/run/system/utf8.h"

namespace unspool {
namespace {

constexpr uint16_t kUpper = 1;
constexpr uint16_t kLower = 2;
constexpr uint16_t kDigit = 4;
constexpr uint16_t kSpace = 8;
constexpr uint16_t kPunctuation = 0x10;
constexpr uint16_t kControl = 0x20;
constexpr uint16_t kBlank = 0x40;
constexpr uint16_t kHex = 0x80;
constexpr uint16_t kLetter = 0x100 | kUpper | kLower;
constexpr uint16_t kVisible = kLetter | kDigit | kPunctuation;

constexpr uint32_t kUtf8 = 65001;
constexpr uint32_t kWestern = 1252;

template <uint16_t kMask>
Returned is_in_class(ServiceCall& call) {
  return character_classes(call.argument(0) & UINT16_MAX) & kMask;
}

Returned is_blank(ServiceCall& call) {
  return (call.argument(0) & UINT16_MAX) == '\t' ? kBlank : is_in_class<kBlank>(call);
}

uint32_t in_case(uint32_t character, uint16_t wanted) {
  return (character_classes(character) & (kUpper | kLower) & ~wanted) != 0 ? character ^ 0x20U : character;
}

template <uint16_t kWanted>
Returned to_case(ServiceCall& call) {
  return in_case(call.argument32(0), kWanted);
}

/// "C" is the only locale, and so also the user's.
template <unsigned kWidth>
Returned set_locale(ServiceCall& call) {
  const std::u16string name = call.argument(1) != 0 ? call.text(call.argument(1), kWidth) : u"";
  return name.empty() || name == u"C" ? call.constant("C", kWidth) : 0;
}

/// mbtowc, and mbrtowc with its further result.
Returned decode_one(ServiceCall& call) {
  if (call.argument(1) == 0 || call.argument(2) == 0) {
    return call.argument(1) == 0 ? 0 : kMinusOne - 1;
  }
  const char16_t character = call.character(call.argument(1), 1);
  call.put_if_wanted(call.argument(0), character);
  return character != 0;
}

Returned encode_one(ServiceCall& call) {
  if ((call.argument(1) & UINT16_MAX) > UINT8_MAX) {
    call.set_errno(c_error::kBadSequence);
    return kMinusOne;
  }
  call.put_if_wanted(call.argument(0), static_cast<uint8_t>(call.argument(1)));
  return 1;
}

/// mbstowcs and wcstombs. Those that can be restarted take the address of the source's pointer.
template <unsigned kFrom, bool kRestarts>
Returned convert_text(ServiceCall& call) {
  const uint64_t source = kRestarts ? call.get<uint64_t>(call.argument(1)) : call.argument(1);
  const uint64_t room = call.argument(0) != 0 ? call.argument(2) : UINT64_MAX;
  const std::u16string text = call.text(source, kFrom, room);
  if (widen(narrow(text)) != text) {
    call.set_errno(c_error::kBadSequence);
    return kMinusOne;
  }
  if (call.argument(0) != 0) {
    call.put_text(call.argument(0), 3 - kFrom, (text + u'\0').substr(0, room));
    call.put_if_wanted(kRestarts ? call.argument(1) : 0,
                       text.size() < room ? 0 : source + (text.size() * kFrom));
  }
  return text.size();
}

/// Windows's functions take a count, or -1 for a text with its terminator.
std::u16string counted_text(ServiceCall& call, size_t index, unsigned width) {
  const int32_t count = call.signed_argument(index + 1);
  if (count < 0) {
    return call.text(call.argument(index), width) + u'\0';
  }
  const std::string bytes = call.read_bytes(call.argument(index), uint64_t{width} * count);
  std::u16string text(bytes.size() / 2, 0);
  std::memcpy(text.data(), bytes.data(), 2 * text.size());
  return width == 1 ? widen(bytes) : text;
}

/// With no room, only the length is wanted.
Returned give_counted(ServiceCall& call, size_t index, unsigned width, const std::u16string& text) {
  constexpr uint32_t kBufferTooSmall = 122;
  const uint32_t room = call.argument32(index + 1);
  if (room != 0 && room < text.size()) {
    call.process.system.last_error = kBufferTooSmall;
    return 0;
  }
  call.put_text(call.argument(index), width, room != 0 ? text : u"");
  return text.size();
}

/// Any other code page than UTF-8 is taken for Latin-1.
Returned to_wide(ServiceCall& call) {
  const std::u16string text = counted_text(call, 2, 1);
  return give_counted(call, 4, 2, call.argument32(0) == kUtf8 ? from_utf8(narrow(text)) : text);
}

Returned from_wide(ServiceCall& call) {
  const std::u16string text = counted_text(call, 2, 2);
  const bool is_utf8 = call.argument32(0) == kUtf8;
  call.put_if_wanted(call.argument(7), !is_utf8 && widen(narrow(text)) != text ? 1 : 0);
  return give_counted(call, 4, 1, is_utf8 ? widen(to_utf8(text)) : text);
}

Returned string_types(ServiceCall& call) {
  std::u16string types = counted_text(call, 1, 2);
  std::ranges::transform(types, types.begin(),
                         [](char16_t one) -> char16_t { return character_classes(one); });
  call.put_text(call.argument(3), 2, types);
  return 1;
}

Returned map_string(ServiceCall& call) {
  std::u16string text = counted_text(call, 2, 2);
  const uint32_t wanted = call.argument32(1) & 0x300U;
  for (char16_t& character : text) {
    character = wanted != 0 ? static_cast<char16_t>(in_case(character, wanted == 0x100 ? kLower : kUpper))
                            : character;
  }
  return give_counted(call, 4, 2, text);
}

/// Of American English, only its code pages: a C runtime asks for those as it starts.
Returned locale_information(ServiceCall& call) {
  constexpr uint32_t kAsNumber = 0x2000'0000;
  const uint32_t field = call.argument32(1) & UINT16_MAX;
  if (field != 0x1004 && field != 0xb) {
    return call.end(RunReport::kStopped, fmt::format("field {:#x} of a locale is not provided", field));
  }
  const bool as_number = (call.argument32(1) & kAsNumber) != 0;
  return give_counted(call, 2, 2, as_number ? std::u16string{char16_t{kWestern}, 0} : widen("1252") + u'\0');
}

/// A CPINFO: characters of one byte, and '?' for those that it lacks.
Returned code_page_information(ServiceCall& call) {
  call.put(call.argument(1), std::array<uint32_t, 5>{1, '?'});
  return 1;
}

constexpr auto kCharacterServices = std::to_array<NamedService>({
    {"isalpha iswalpha", is_in_class<kLetter>},
    {"isupper iswupper", is_in_class<kUpper>},
    {"islower iswlower", is_in_class<kLower>},
    {"isdigit iswdigit", is_in_class<kDigit>},
    {"isxdigit iswxdigit", is_in_class<kHex>},
    {"isspace iswspace", is_in_class<kSpace>},
    {"ispunct iswpunct", is_in_class<kPunctuation>},
    {"isalnum iswalnum", is_in_class<kLetter | kDigit>},
    {"isprint iswprint", is_in_class<kVisible | kBlank>},
    {"isgraph iswgraph", is_in_class<kVisible>},
    {"iscntrl iswcntrl", is_in_class<kControl>},
    {"isblank iswblank", is_blank},
    {"__isascii iswascii", [](ServiceCall& call) -> Returned { return call.argument32(0) < 0x80; }},
    {"_isctype iswctype is_wctype",
     [](ServiceCall& call) -> Returned { return *is_in_class<UINT16_MAX>(call) & call.argument(1); }},
    {"tolower towlower _tolower", to_case<kLower>},
    {"toupper towupper _toupper", to_case<kUpper>},
    {"__pctype_func __pwctype_func", gives_address<offsetof(SystemData, classes) + 2>},
    {"__p__pctype", gives_address<offsetof(SystemData, classes_pointer)>},
    {"setlocale", set_locale<1>},
    {"_wsetlocale", set_locale<2>},
    {"localeconv", gives_address<offsetof(SystemData, conventions)>},
    {"___lc_locale_name_func ___lc_handle_func", gives_address<offsetof(SystemData, empty_list)>},
    {"___lc_codepage_func ___lc_collate_cp_func _ismbblead isleadbyte IsDBCSLeadByte IsDBCSLeadByteEx",
     gives<0>},
    {"___mb_cur_max_func IsValidCodePage AreFileApisANSI mbsinit", gives<1>},
    {"mbtowc mbrtowc", decode_one},
    {"wctomb wcrtomb", encode_one},
    {"mblen mbrlen",
     [](ServiceCall& call) -> Returned {
       return call.argument(0) != 0 && call.character(call.argument(0), 1) != 0;
     }},
    {"btowc wctob",
     [](ServiceCall& call) -> Returned {
       return call.argument32(0) <= UINT8_MAX ? call.argument32(0) : kMinusOne;
     }},
    {"mbstowcs", convert_text<1, false>},
    {"wcstombs", convert_text<2, false>},
    {"mbsrtowcs", convert_text<1, true>},
    {"wcsrtombs", convert_text<2, true>},
    {"MultiByteToWideChar", to_wide},
    {"WideCharToMultiByte", from_wide},
    {"GetStringTypeW", string_types},
    {"LCMapStringW LCMapStringEx", map_string},
    {"GetCPInfo", code_page_information},
    {"GetACP GetOEMCP GetConsoleCP GetConsoleOutputCP", gives<kWestern>},
    {"GetUserDefaultLCID LocaleNameToLCID", gives<0x409>},
    {"GetUserDefaultLocaleName GetSystemDefaultLocaleName",
     [](ServiceCall& call) -> Returned { return give_counted(call, 0, 2, widen("en-US") + u'\0'); }},
    {"GetLocaleInfoW GetLocaleInfoEx", locale_information},
});

}  // namespace

uint16_t character_classes(uint32_t character) {
  const uint32_t folded = character | 0x20U;
  if (character >= '0' && character <= '9') {
    return kDigit | kHex;
  }
  if (folded >= 'a' && folded <= 'z') {
    return static_cast<uint16_t>(0x100 | (character == folded ? kLower : kUpper) |
                                 (folded <= 'f' ? kHex : 0));
  }
  if (character < ' ' || character == 0x7f) {
    return character >= '\t' && character <= '\r' ? kControl | kSpace : kControl;
  }
  if (character == ' ') {
    return kSpace | kBlank;
  }
  return character < 0x80 ? kPunctuation : 0;
}

std::span<const NamedService> character_services() {
  return kCharacterServices;
}

}  // namespace unspool
