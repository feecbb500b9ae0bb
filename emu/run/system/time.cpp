// Clocks and the calendar. Time starts on 1 January 2024, in UTC, and passes as the program works or sleeps,
// so a run repeats exactly.
#include <ctime>

#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr uint64_t kTicksPerSecond = 10'000'000;
constexpr uint64_t kStartInUnixSeconds = 1'704'067'200;

/// Each instruction takes one of Windows's ticks of 100 ns.
uint64_t ticks(ServiceCall& call) {
  return call.process.instructions() + (call.process.system.slept_milliseconds * (kTicksPerSecond / 1000));
}

Returned milliseconds(ServiceCall& call) {
  return ticks(call) / (kTicksPerSecond / 1000);
}

Returned give_through_pointer(ServiceCall& call, uint64_t value) {
  call.put(call.argument(0), value);
  return 1;
}

Returned file_time(ServiceCall& call) {
  constexpr uint64_t kSecondsFrom1601 = 11'644'473'600;
  return give_through_pointer(call,
                              ((kSecondsFrom1601 + kStartInUnixSeconds) * kTicksPerSecond) + ticks(call));
}

Returned unix_time(ServiceCall& call) {
  const uint64_t seconds = kStartInUnixSeconds + (ticks(call) / kTicksPerSecond);
  call.put_if_wanted(call.argument(0), seconds);
  return seconds;
}

using Calendar = std::array<int32_t, 9>;

Calendar to_guest(const std::tm& time) {
  return {time.tm_sec,  time.tm_min,  time.tm_hour,
          time.tm_mday, time.tm_mon,  time.tm_year,
          time.tm_wday, time.tm_yday, 0};
}

std::tm calendar_at(ServiceCall& call, uint64_t address) {
  const auto fields = call.get<Calendar>(address);
  return {fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6], fields[7]};
}

/// Returns whether the time has a date.
bool break_down(ServiceCall& call, uint64_t seconds_at, uint64_t calendar) {
  const auto seconds = call.get<std::time_t>(seconds_at);
  std::tm time{};
  const bool has_date = seconds >= 0 && gmtime_r(&seconds, &time) != nullptr;
  call.put(calendar, to_guest(time));
  return has_date;
}

Returned to_calendar(ServiceCall& call) {
  const uint64_t calendar = call.data(offsetof(SystemData, calendar));
  return break_down(call, call.argument(0), calendar) ? calendar : 0;
}

Returned from_calendar(ServiceCall& call) {
  std::tm time = calendar_at(call, call.argument(0));
  const std::time_t seconds = timegm(&time);
  call.put(call.argument(0), to_guest(time));
  return static_cast<uint64_t>(seconds);
}

/// The host is shown one known conversion at a time, and never the guest's format.
std::string time_field(char16_t letter, const std::tm& time) {
  constexpr std::u16string_view kKnown = u"aAbBCdDeFgGhHIjmMnprRStTuUVwWxXyYz%";
  const std::array<char, 3> format = {'%', static_cast<char>(letter)};
  std::array<char, 64> text{};
  if (letter == u'c') {
    return time_field(u'x', time) + " " + time_field(u'X', time);
  }
  if (kKnown.find(letter) == std::u16string_view::npos) {
    return letter == u'Z' ? "UTC" : "";
  }
  return {text.data(), std::strftime(text.data(), text.size(), format.data(), &time)};
}

template <unsigned kWidth>
Returned format_time(ServiceCall& call) {
  const std::u16string format = call.text(call.argument(2), kWidth);
  const std::tm time = calendar_at(call, call.argument(3));
  std::u16string text;
  for (size_t at = 0; at < format.size() && call.process.spend(1); ++at) {
    const bool is_field = format[at] == u'%' && at + 1 < format.size();
    text += is_field ? widen(time_field(format[++at], time)) : format.substr(at, 1);
  }
  if (text.size() >= call.argument(1)) {
    return 0;
  }
  call.put_text(call.argument(0), kWidth, text + u'\0');
  return text.size();
}

Returned give_date(ServiceCall& call, uint64_t calendar) {
  const std::tm time = calendar_at(call, calendar);
  const std::string date =
      fmt::format("{} {} {} {} {}\n", time_field(u'a', time), time_field(u'b', time), time_field(u'd', time),
                  time_field(u'T', time), time_field(u'Y', time));
  return call.constant(date);
}

Returned date_of_time(ServiceCall& call) {
  const uint64_t calendar = call.data(offsetof(SystemData, calendar));
  return break_down(call, call.argument(0), calendar) ? give_date(call, calendar) : 0;
}

Returned zone_names(ServiceCall& call) {
  const uint64_t names = call.data(offsetof(SystemData, zone_names));
  call.put(names, std::array{call.constant("UTC"), call.constant("UTC")});
  return names;
}

Returned time_between(ServiceCall& call) {
  return call.give_real(static_cast<double>(static_cast<int64_t>(call.argument(0) - call.argument(1))));
}

constexpr auto kTimeServices = std::to_array<NamedService>({
    {"GetTickCount GetTickCount64 clock", milliseconds},
    {"GetSystemTimeAsFileTime GetSystemTimePreciseAsFileTime NtQuerySystemTime", file_time},
    {"QueryPerformanceCounter", [](ServiceCall& call) { return give_through_pointer(call, ticks(call)); }},
    {"QueryPerformanceFrequency",
     [](ServiceCall& call) { return give_through_pointer(call, kTicksPerSecond); }},
    {"GetTimeZoneInformation",
     [](ServiceCall& call) -> Returned {
       call.put(call.argument(0), std::array<uint32_t, 43>{});
       return 0;
     }},
    {"time _time64", unix_time},
    {"difftime _difftime64", time_between},
    {"gmtime localtime _gmtime64 _localtime64", to_calendar},
    {"_gmtime64_s _localtime64_s",
     [](ServiceCall& call) -> Returned {
       return break_down(call, call.argument(1), call.argument(0)) ? 0 : c_error::kInvalid;
     }},
    {"mktime _mktime64 _mkgmtime64", from_calendar},
    {"strftime _Strftime", format_time<1>},
    {"wcsftime _Wcsftime", format_time<2>},
    {"asctime", [](ServiceCall& call) { return give_date(call, call.argument(0)); }},
    {"ctime _ctime64", date_of_time},
    {"__tzname", zone_names},
    {"_tzset", gives<0>},
    {"__timezone __daylight", gives_address<offsetof(SystemData, time_zone)>},
});

}  // namespace

std::span<const NamedService> time_services() {
  return kTimeServices;
}

}  // namespace unspool
