// <string.h>, and the same for wide characters.
#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr size_t kNowhere = std::u16string::npos;

/// The functions of one width of character.
template <unsigned kWidth>
struct Strings {
  static std::u16string text(ServiceCall& call, size_t index, uint64_t limit = UINT64_MAX) {
    return call.text(call.argument(index), kWidth, limit);
  }
  static char16_t wanted(ServiceCall& call) {
    return static_cast<char16_t>(truncate(call.argument(1), kWidth));
  }
  static Returned pointer(ServiceCall& call, size_t position) {
    return position != kNowhere ? call.argument(0) + (position * kWidth) : 0;
  }

  static Returned move(ServiceCall& call) {
    call.move_bytes(call.argument(0), call.argument(1), call.argument(2) * kWidth);
    return call.argument(0);
  }

  static void fill(ServiceCall& call, uint64_t address, uint64_t count, char16_t character) {
    constexpr uint64_t kAtOnce = 0x1000;
    for (uint64_t done = 0; done < count && call.is_well(); done += kAtOnce) {
      call.put_text(address + (done * kWidth), kWidth,
                    std::u16string(std::min(count - done, kAtOnce), character));
    }
  }

  static Returned set(ServiceCall& call) {
    fill(call, call.argument(0), call.argument(2), wanted(call));
    return call.argument(0);
  }

  static Returned find_in_memory(ServiceCall& call) {
    uint64_t done = 0;
    while (done < call.argument(2) && call.character(*pointer(call, done), kWidth) != wanted(call) &&
           !call.fault()) {
      ++done;
    }
    call.process.spend(done / 16);
    return pointer(call, done < call.argument(2) ? done : kNowhere);
  }

  template <bool kHasCount, bool kStopsAtZero, bool kIgnoresCase = false>
  static Returned compare(ServiceCall& call) {
    const auto at = [&](size_t index, uint64_t position) {
      const int character = call.character(call.argument(index) + (position * kWidth), kWidth);
      return kIgnoresCase && character >= 'A' && character <= 'Z' ? character + 'a' - 'A' : character;
    };
    const uint64_t count = kHasCount ? call.argument(2) : UINT64_MAX;
    int difference = 0;
    uint64_t done = 0;
    for (bool ended = false; done < count && difference == 0 && !ended && !call.fault(); ++done) {
      const int left = at(0, done);
      difference = left - at(1, done);
      ended = kStopsAtZero && left == 0;
    }
    call.process.spend(done / 16);
    return static_cast<uint32_t>(kIgnoresCase ? difference : std::clamp(difference, -1, 1));
  }

  static Returned length(ServiceCall& call) { return text(call, 0).size(); }
  static Returned bounded_length(ServiceCall& call) { return text(call, 0, call.argument(1)).size(); }

  static Returned copy(ServiceCall& call) {
    call.put_text(call.argument(0), kWidth, text(call, 1) + u'\0');
    return call.argument(0);
  }

  static Returned copy_padded(ServiceCall& call) {
    const std::u16string source = text(call, 1, call.argument(2));
    call.put_text(call.argument(0), kWidth, source);
    fill(call, *pointer(call, source.size()), call.argument(2) - source.size(), 0);
    return call.argument(0);
  }

  template <bool kHasCount>
  static Returned append(ServiceCall& call) {
    const std::u16string source = text(call, 1, kHasCount ? call.argument(2) : UINT64_MAX);
    call.put_text(*pointer(call, text(call, 0).size()), kWidth, source + u'\0');
    return call.argument(0);
  }

  /// strcpy_s and its kin, which take the room that there is, and perhaps a count.
  template <bool kAppends, bool kHasCount>
  static Returned copy_safely(ServiceCall& call) {
    constexpr uint64_t kTruncated = 80;
    const uint64_t room = call.argument(1);
    const uint64_t count = kHasCount ? call.argument(3) : UINT64_MAX;
    const std::u16string whole = (kAppends ? text(call, 0, room) : u"") + text(call, 2, count);
    if (whole.size() >= room && (!kHasCount || count != kMinusOne || room == 0)) {
      return call.end(RunReport::kFailed, "a checked string function is given too little room");
    }
    call.put_text(call.argument(0), kWidth, whole.substr(0, room - 1) + u'\0');
    return whole.size() >= room ? kTruncated : 0;
  }

  static Returned transform(ServiceCall& call) {
    const std::u16string source = text(call, 1);
    call.put_text(call.argument(0), kWidth, (source + u'\0').substr(0, call.argument(2)));
    return source.size();
  }

  static Returned duplicate(ServiceCall& call) {
    if (call.argument(0) == 0) {
      return 0;
    }
    const std::u16string source = text(call, 0);
    const uint64_t block = call.allocate((source.size() + 1) * kWidth);
    call.put_text(block, kWidth, source);
    return block;
  }

  template <char16_t kFrom, char16_t kTo>
  static Returned change_case(ServiceCall& call) {
    std::u16string changed = text(call, 0);
    for (char16_t& letter : changed) {
      letter = letter >= kFrom && letter < kFrom + 26 ? static_cast<char16_t>(letter - kFrom + kTo) : letter;
    }
    call.put_text(call.argument(0), kWidth, changed);
    return call.argument(0);
  }

  static Returned reverse(ServiceCall& call) {
    const std::u16string source = text(call, 0);
    call.put_text(call.argument(0), kWidth, std::u16string(source.rbegin(), source.rend()));
    return call.argument(0);
  }

  static Returned first(ServiceCall& call) {
    return pointer(call, (text(call, 0) + u'\0').find(wanted(call)));
  }
  static Returned last(ServiceCall& call) {
    return pointer(call, (text(call, 0) + u'\0').rfind(wanted(call)));
  }

  /// A search may take the product of the lengths, and is charged that.
  static std::pair<std::u16string, std::u16string> both(ServiceCall& call, uint64_t subject) {
    std::pair texts(call.text(subject, kWidth), text(call, 1));
    return call.process.spend(texts.first.size() * texts.second.size() / 1024) ? texts : decltype(texts)();
  }

  static Returned search(ServiceCall& call) {
    const auto [subject, part] = both(call, call.argument(0));
    return pointer(call, subject.find(part));
  }

  static Returned first_of(ServiceCall& call) {
    const auto [subject, set] = both(call, call.argument(0));
    return pointer(call, subject.find_first_of(set));
  }

  template <bool kIsInSet>
  static Returned span(ServiceCall& call) {
    const auto [subject, set] = both(call, call.argument(0));
    return std::min(kIsInSet ? subject.find_first_not_of(set) : subject.find_first_of(set), subject.size());
  }

  static Returned next_token(ServiceCall& call, uint64_t& rest) {
    const uint64_t start = call.argument(0) != 0 ? call.argument(0) : rest;
    if (start == 0) {
      return 0;
    }
    const auto [subject, set] = both(call, start);
    const size_t begin = subject.find_first_not_of(set);
    const size_t end = subject.find_first_of(set, begin);
    rest = start + ((end != kNowhere ? end + 1 : subject.size()) * kWidth);
    if (end != kNowhere) {
      fill(call, start + (end * kWidth), 1, 0);
    }
    return begin != kNowhere ? start + (begin * kWidth) : 0;
  }

  static Returned token(ServiceCall& call) { return next_token(call, call.process.system.next_token); }

  static Returned token_with_state(ServiceCall& call) {
    auto rest = call.get<uint64_t>(call.argument(2));
    const Returned found = next_token(call, rest);
    call.put(call.argument(2), rest);
    return found;
  }
};

Returned move_safely(ServiceCall& call) {
  if (call.argument(3) > call.argument(1)) {
    return call.end(RunReport::kFailed, "a checked string function is given too little room");
  }
  call.move_bytes(call.argument(0), call.argument(2), call.argument(3));
  return 0;
}

using Narrow = Strings<1>;
using Wide = Strings<2>;

constexpr auto kStringServices = std::to_array<NamedService>({
    {"memcpy memmove RtlMoveMemory RtlCopyMemory", Narrow::move},
    {"wmemcpy wmemmove", Wide::move},
    {"memcpy_s memmove_s", move_safely},
    {"memset", Narrow::set},
    {"wmemset", Wide::set},
    {"memchr", Narrow::find_in_memory},
    {"wmemchr", Wide::find_in_memory},
    {"memcmp", Narrow::compare<true, false>},
    {"wmemcmp", Wide::compare<true, false>},
    {"strcmp strcoll lstrcmpA", Narrow::compare<false, true>},
    {"wcscmp wcscoll", Wide::compare<false, true>},
    {"strncmp", Narrow::compare<true, true>},
    {"wcsncmp", Wide::compare<true, true>},
    {"_stricmp _strcmpi", Narrow::compare<false, true, true>},
    {"_wcsicmp", Wide::compare<false, true, true>},
    {"_strnicmp", Narrow::compare<true, true, true>},
    {"_wcsnicmp", Wide::compare<true, true, true>},
    {"_memicmp", Narrow::compare<true, false, true>},
    {"strlen lstrlenA", Narrow::length},
    {"wcslen lstrlenW", Wide::length},
    {"strnlen __strncnt", Narrow::bounded_length},
    {"wcsnlen", Wide::bounded_length},
    {"strcpy lstrcpyA", Narrow::copy},
    {"wcscpy lstrcpyW", Wide::copy},
    {"strncpy", Narrow::copy_padded},
    {"wcsncpy", Wide::copy_padded},
    {"strcat", Narrow::append<false>},
    {"wcscat", Wide::append<false>},
    {"strncat", Narrow::append<true>},
    {"wcsncat", Wide::append<true>},
    {"strcpy_s", Narrow::copy_safely<false, false>},
    {"wcscpy_s", Wide::copy_safely<false, false>},
    {"strncpy_s", Narrow::copy_safely<false, true>},
    {"wcsncpy_s", Wide::copy_safely<false, true>},
    {"strcat_s", Narrow::copy_safely<true, false>},
    {"wcscat_s", Wide::copy_safely<true, false>},
    {"strncat_s", Narrow::copy_safely<true, true>},
    {"wcsncat_s", Wide::copy_safely<true, true>},
    {"strxfrm", Narrow::transform},
    {"wcsxfrm", Wide::transform},
    {"_strdup strdup", Narrow::duplicate},
    {"_wcsdup", Wide::duplicate},
    {"_strlwr", Narrow::change_case<u'A', u'a'>},
    {"_wcslwr", Wide::change_case<u'A', u'a'>},
    {"_strupr", Narrow::change_case<u'a', u'A'>},
    {"_wcsupr", Wide::change_case<u'a', u'A'>},
    {"_strrev", Narrow::reverse},
    {"_wcsrev", Wide::reverse},
    {"strchr", Narrow::first},
    {"wcschr", Wide::first},
    {"strrchr", Narrow::last},
    {"wcsrchr", Wide::last},
    {"strstr", Narrow::search},
    {"wcsstr", Wide::search},
    {"strpbrk", Narrow::first_of},
    {"wcspbrk", Wide::first_of},
    {"strspn", Narrow::span<true>},
    {"wcsspn", Wide::span<true>},
    {"strcspn", Narrow::span<false>},
    {"wcscspn", Wide::span<false>},
    {"strtok", Narrow::token},
    {"wcstok", Wide::token},
    {"strtok_s", Narrow::token_with_state},
    {"wcstok_s", Wide::token_with_state},
    {"strerror",
     [](ServiceCall& call) -> Returned { return call.constant(errno_text(call.signed_argument(0))); }},
});

}  // namespace

std::string_view errno_text(int32_t number) {
  using Text = std::pair<int32_t, std::string_view>;
  constexpr auto kTexts = std::to_array<Text>({
      {0, "No error"},
      {1, "Operation not permitted"},
      {2, "No such file or directory"},
      {3, "No such process"},
      {4, "Interrupted function call"},
      {5, "Input/output error"},
      {9, "Bad file descriptor"},
      {11, "Resource temporarily unavailable"},
      {12, "Not enough space"},
      {13, "Permission denied"},
      {14, "Bad address"},
      {16, "Resource device"},
      {17, "File exists"},
      {20, "Not a directory"},
      {21, "Is a directory"},
      {22, "Invalid argument"},
      {24, "Too many open files"},
      {28, "No space left on device"},
      {32, "Broken pipe"},
      {33, "Domain error"},
      {34, "Result too large"},
      {36, "Resource deadlock avoided"},
      {40, "Function not implemented"},
      {42, "Illegal byte sequence"},
  });
  const auto* found = std::ranges::find(kTexts, number, &Text::first);
  return found != kTexts.end() ? found->second : "Unknown error";
}

std::span<const NamedService> string_services() {
  return kStringServices;
}

}  // namespace unspool
