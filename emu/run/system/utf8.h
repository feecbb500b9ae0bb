// Between UTF-8 and Windows's wide characters.
#pragma once

#include <bit>
#include <cstdint>
#include <string>

namespace unspool {

inline std::string to_utf8(std::u16string_view text) {
  std::string bytes;
  for (size_t at = 0; at < text.size(); ++at) {
    uint32_t code = text[at];
    if (code >> 10U == 0x36 && at + 1 < text.size() && text[at + 1] >> 10U == 0x37) {
      code = 0x10000 + ((code & 0x3ffU) << 10U) + (text[++at] & 0x3ffU);
    }
    unsigned more = (code >= 0x80 ? 1U : 0U) + (code >= 0x800 ? 1U : 0U) + (code >= 0x10000 ? 1U : 0U);
    bytes += static_cast<char>((more != 0 ? 0xff80U >> more : 0) | (code >> (6 * more)));
    while (more-- > 0) {
      bytes += static_cast<char>(0x80U | ((code >> (6 * more)) & 0x3fU));
    }
  }
  return bytes;
}

/// A sequence that is cut short becomes U+FFFD.
inline std::u16string from_utf8(std::string_view bytes) {
  std::u16string text;
  for (size_t at = 0; at < bytes.size();) {
    const auto first = static_cast<uint8_t>(bytes[at++]);
    const int length = std::countl_one(first);
    uint32_t code = first & (0x7fU >> length);
    int read = 1;
    for (; read < length && at < bytes.size() && (bytes[at] & 0xc0) == 0x80; ++read) {
      code = (code << 6U) | (bytes[at++] & 0x3fU);
    }
    code = length == 1 || read < length || code > 0x10ffff ? 0xfffd : code;
    if (code >= 0x10000) {
      text += static_cast<char16_t>(0xd800 + ((code - 0x10000) >> 10U));
    }
    text += static_cast<char16_t>(code >= 0x10000 ? 0xdc00 + (code & 0x3ffU) : code);
  }
  return text;
}

}  // namespace unspool
