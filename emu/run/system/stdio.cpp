// The three standard streams, as FILEs, descriptors and handles. Input is empty, and there are no files.
#include "emu/run/system/printf.h"
#include "emu/run/system/utf8.h"

namespace unspool {
namespace {

constexpr uint64_t kStandardOutput = 1;
constexpr uint64_t kStandardErrors = 2;
/// A stream's handle is this, and four for each number.
constexpr uint64_t kInputHandle = 0x10;

uint64_t file_numbered(ServiceCall& call, uint64_t number) {
  return call.data(offsetof(SystemData, files)) + (number * sizeof(SystemData::File));
}

uint64_t number_of_file(ServiceCall& call, size_t index) {
  return (call.argument(index) - file_numbered(call, 0)) / sizeof(SystemData::File);
}

/// Gives `result`, or -1 if the stream cannot be written.
Returned emit(ServiceCall& call, uint64_t number, std::string_view text, uint64_t result) {
  if (number != kStandardOutput && number != kStandardErrors) {
    return kMinusOne;
  }
  if (!call.fault()) {
    call.process.print(static_cast<Stream>(number), text);
  }
  return result;
}

/// Stands for the argument that names the stream, in a function that always writes to stdout.
constexpr size_t kNoFile = SIZE_MAX;

template <size_t kFileAt>
uint64_t stream_at(ServiceCall& call) {
  return kFileAt == kNoFile ? kStandardOutput : number_of_file(call, kFileAt);
}

template <unsigned kWidth, size_t kFileAt>
Returned put_character(ServiceCall& call) {
  const auto character = static_cast<char16_t>(truncate(call.argument(0), kWidth));
  return emit(call, stream_at<kFileAt>(call), narrow({&character, 1}), character);
}

template <unsigned kWidth, size_t kFileAt>
Returned put_string(ServiceCall& call) {
  const std::string text = narrow(call.text(call.argument(0), kWidth));
  return emit(call, stream_at<kFileAt>(call), kFileAt == kNoFile ? text + '\n' : text, 0);
}

Returned write_items(ServiceCall& call) {
  const std::string bytes = call.read_bytes(call.argument(0), call.argument(1) * call.argument(2));
  return emit(call, number_of_file(call, 3), bytes, 0) == 0 && !bytes.empty() ? call.argument(2) : 0;
}

Returned write_descriptor(ServiceCall& call) {
  return emit(call, call.argument32(0), call.read_bytes(call.argument(1), call.argument32(2)),
              call.argument32(2));
}

/// What comes here has passed a text mode's translation already.
Returned write_handle(ServiceCall& call, std::string text) {
  std::erase(text, '\r');
  call.put_if_wanted(call.argument(3), call.argument32(2));
  return emit(call, (call.argument(0) - kInputHandle) / 4, text, 0) == 0;
}

Returned read_handle(ServiceCall& call) {
  call.put_if_wanted(call.argument(3), uint32_t{0});
  return 1;
}

Returned print_error(ServiceCall& call) {
  const std::string prefix = call.argument(0) != 0 ? narrow(call.text(call.argument(0), 1)) : "";
  const std::string_view text = errno_text(call.get<int32_t>(call.data(offsetof(SystemData, error_number))));
  return emit(call, kStandardErrors, fmt::format("{}{}{}\n", prefix, prefix.empty() ? "" : ": ", text), 0);
}

/// The `printf` functions of one width of character and one dialect, with `...` or with a va_list.
template <unsigned kWidth, bool kTakesList, uint64_t kOptions = printf_option::kMsvcrt>
struct Printers {
  static std::u16string text(ServiceCall& call, size_t format_at, uint64_t options = kOptions) {
    return format_text(call, call.argument(format_at), kWidth, Varargs::after(call, format_at, kTakesList),
                       options);
  }

  static Returned store(ServiceCall& call, uint64_t buffer, uint64_t room, const std::u16string& result,
                        uint64_t options) {
    const bool is_standard = (options & printf_option::kStandardSnprintf) != 0;
    const bool may_fill = !is_standard && (options & printf_option::kNoTerminatorWhenFull) != 0;
    if (buffer != 0 && room != 0) {
      call.put_text(buffer, kWidth,
                    may_fill ? (result + u'\0').substr(0, room) : result.substr(0, room - 1) + u'\0');
    }
    const bool fits = result.size() < room || (may_fill && result.size() == room);
    return fits || is_standard || buffer == 0 ? result.size() : kMinusOne;
  }

  static Returned to_stream(ServiceCall& call, uint64_t number, const std::u16string& result) {
    return emit(call, number, narrow(result), result.size());
  }

  static Returned to_output(ServiceCall& call) { return to_stream(call, kStandardOutput, text(call, 0)); }
  static Returned to_file(ServiceCall& call) {
    return to_stream(call, number_of_file(call, 0), text(call, 1));
  }
  static Returned count(ServiceCall& call) { return text(call, 0).size(); }

  static Returned to_buffer(ServiceCall& call) {
    return store(call, call.argument(0), UINT64_MAX, text(call, 1), kOptions);
  }
  static Returned to_sized_buffer(ServiceCall& call) {
    return store(call, call.argument(0), call.argument(1), text(call, 2), kOptions);
  }

  // The UCRT's take their options first, and a locale between the format and the list.
  static std::u16string common_text(ServiceCall& call, size_t format_at) {
    return format_text(call, call.argument(format_at), kWidth, Varargs::after(call, format_at + 1, true),
                       call.argument(0));
  }
  static Returned common_to_file(ServiceCall& call) {
    return to_stream(call, number_of_file(call, 1), common_text(call, 2));
  }
  static Returned common_to_buffer(ServiceCall& call) {
    return store(call, call.argument(1), call.argument(2), common_text(call, 3), call.argument(0));
  }
  static Returned common_to_limited_buffer(ServiceCall& call) {
    const uint64_t room = call.argument(3) < call.argument(2) ? call.argument(3) + 1 : call.argument(2);
    return store(call, call.argument(1), room, common_text(call, 4), 0);
  }
};

using Plain = Printers<1, false>;
using Listed = Printers<1, true>;
using WidePlain = Printers<2, false>;
using WideListed = Printers<2, true>;
using StandardPlain = Printers<1, false, printf_option::kStandard>;
using StandardListed = Printers<1, true, printf_option::kStandard>;

constexpr auto kStdioServices = std::to_array<NamedService>({
    {"__iob_func __p__iob", gives_address<offsetof(SystemData, files)>},
    {"__acrt_iob_func",
     [](ServiceCall& call) -> Returned { return file_numbered(call, call.argument32(0)); }},
    {"_fileno", [](ServiceCall& call) -> Returned { return number_of_file(call, 0); }},
    {"_get_osfhandle",
     [](ServiceCall& call) -> Returned { return kInputHandle + (4 * uint64_t{call.argument32(0)}); }},
    // The standard handles are asked for as -10, -11 and -12.
    {"GetStdHandle",
     [](ServiceCall& call) -> Returned { return kInputHandle + (4 * uint64_t{~call.argument32(0) - 9}); }},
    // FILE_TYPE_PIPE, and _O_TEXT.
    {"GetFileType", gives<3>},
    {"_setmode", gives<0x4000>},
    {"fflush _flushall setvbuf setbuf fclose clearerr ferror _isatty GetConsoleMode _get_output_format "
     "_set_output_format",
     gives<0>},
    {"FlushFileBuffers SetStdHandle SetHandleCount SetConsoleOutputCP SetConsoleCtrlHandler", gives<1>},
    {"_get_stream_buffer_pointers",
     [](ServiceCall& call) -> Returned {
       // The stream's base, its position and its count, which are all zero.
       call.put_if_wanted(call.argument(1), call.argument(0) + 16);
       call.put_if_wanted(call.argument(2), call.argument(0));
       call.put_if_wanted(call.argument(3), call.argument(0) + 8);
       return 0;
     }},
    {"getchar getc fgetc getwchar getwc fgetwc ungetc ungetwc scanf fscanf __stdio_common_vfscanf fseek "
     "_fseeki64 "
     "ftell _ftelli64 _lseeki64 fgetpos",
     gives<kMinusOne>},
    {"fgets fgetws fread _read", gives<0>},
    {"feof", [](ServiceCall& call) -> Returned { return number_of_file(call, 0) == 0; }},
    {"ReadFile", read_handle},
    {"putchar _fputchar", put_character<1, kNoFile>},
    {"putwchar", put_character<2, kNoFile>},
    {"fputc putc", put_character<1, 1>},
    {"fputwc putwc", put_character<2, 1>},
    {"puts", put_string<1, kNoFile>},
    {"_putws", put_string<2, kNoFile>},
    {"fputs", put_string<1, 1>},
    {"fputws", put_string<2, 1>},
    {"fwrite", write_items},
    {"_write", write_descriptor},
    {"perror", print_error},
    {"WriteFile WriteConsoleA",
     [](ServiceCall& call) {
       return write_handle(call, call.read_bytes(call.argument(1), call.argument32(2)));
     }},
    {"WriteConsoleW",
     [](ServiceCall& call) {
       return write_handle(call, to_utf8(call.text(call.argument(1), 2, call.argument32(2))));
     }},
    {"printf printf_s", Plain::to_output},
    {"vprintf", Listed::to_output},
    {"wprintf", WidePlain::to_output},
    {"vwprintf", WideListed::to_output},
    {"fprintf fprintf_s", Plain::to_file},
    {"vfprintf", Listed::to_file},
    {"fwprintf", WidePlain::to_file},
    {"vfwprintf", WideListed::to_file},
    {"sprintf wsprintfA", Plain::to_buffer},
    {"vsprintf", Listed::to_buffer},
    {"swprintf _swprintf wsprintfW", WidePlain::to_buffer},
    {"vswprintf _vswprintf", WideListed::to_buffer},
    {"_snprintf sprintf_s", Plain::to_sized_buffer},
    {"_vsnprintf vsprintf_s", Listed::to_sized_buffer},
    {"_snwprintf swprintf_s", WidePlain::to_sized_buffer},
    {"_vsnwprintf vswprintf_s", WideListed::to_sized_buffer},
    {"_scprintf", Plain::count},
    {"_vscprintf", Listed::count},
    {"_scwprintf", WidePlain::count},
    {"_vscwprintf", WideListed::count},
    {"__mingw_printf", StandardPlain::to_output},
    {"__mingw_vprintf", StandardListed::to_output},
    {"__mingw_fprintf", StandardPlain::to_file},
    {"__mingw_vfprintf", StandardListed::to_file},
    {"__mingw_sprintf", StandardPlain::to_buffer},
    {"__mingw_vsprintf", StandardListed::to_buffer},
    {"snprintf __mingw_snprintf", StandardPlain::to_sized_buffer},
    {"vsnprintf __mingw_vsnprintf", StandardListed::to_sized_buffer},
    {"__stdio_common_vfprintf __stdio_common_vfprintf_s", Listed::common_to_file},
    {"__stdio_common_vfwprintf __stdio_common_vfwprintf_s", WideListed::common_to_file},
    {"__stdio_common_vsprintf __stdio_common_vsprintf_s", Listed::common_to_buffer},
    {"__stdio_common_vswprintf __stdio_common_vswprintf_s", WideListed::common_to_buffer},
    {"__stdio_common_vsnprintf_s", Listed::common_to_limited_buffer},
    {"__stdio_common_vsnwprintf_s", WideListed::common_to_limited_buffer},
});

}  // namespace

std::span<const NamedService> stdio_services() {
  return kStdioServices;
}

}  // namespace unspool
