// What a program may ask about its modules and its machine.
#include "emu/host/text.h"
#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr uint32_t kNoSuchModule = 126;
constexpr uint32_t kNoSuchProcedure = 127;

/// One handle stands for all the DLLs that unspool plays.
uint64_t system_handle(ServiceCall& call) {
  return call.data(offsetof(SystemData, process_parameters));
}

uint64_t module_named(ServiceCall& call, uint64_t name_at, unsigned width) {
  const LoadedProgram& program = call.process.program;
  if (name_at == 0) {
    return program.main().base();
  }
  std::string name = to_lower(narrow(call.text(name_at, width)));
  name.erase(0, name.find_last_of("/\\") + 1);
  name += name.find('.') == std::string::npos ? ".dll" : "";
  if (const LoadedImage* image = program.library_named(name)) {
    return image->base();
  }
  if (is_kernel_library(name) || name.starts_with("api-ms-win-crt-") || name == "msvcrt.dll" ||
      name == "ucrtbase.dll") {
    return system_handle(call);
  }
  call.process.system.last_error = kNoSuchModule;
  return 0;
}

template <unsigned kWidth>
Returned module_handle(ServiceCall& call) {
  return module_named(call, call.argument(0), kWidth);
}

template <unsigned kWidth>
Returned module_handle_ex(ServiceCall& call) {
  constexpr uint32_t kFromAddress = 4;
  const LoadedImage* image = call.process.program.image_at(call.argument(1));
  uint64_t handle = image != nullptr ? image->base() : 0;
  if ((call.argument32(0) & kFromAddress) == 0) {
    handle = module_named(call, call.argument(1), kWidth);
  }
  call.put(call.argument(2), handle);
  return handle != 0;
}

Returned procedure_address(ServiceCall& call) {
  LoadedProgram& program = call.process.program;
  const std::string name = call.argument(1) <= UINT16_MAX ? fmt::format("#{}", call.argument(1))
                                                          : narrow(call.text(call.argument(1), 1));
  const LoadedImage* image = program.image_at(call.argument(0));
  const uint64_t address = image != nullptr ? program.find_export(*image, name) : program.find("", name);
  if (address == 0) {
    call.process.system.last_error = kNoSuchProcedure;
  }
  return address;
}

template <unsigned kWidth>
Returned module_file_name(ServiceCall& call) {
  const LoadedImage* image = call.process.program.image_at(call.argument(0));
  const bool is_library = image != nullptr && image->library != nullptr;
  if (call.argument32(2) == 0) {
    return 0;
  }
  const std::u16string path =
      widen("C:\\" + (is_library ? image->library->name : "program.exe")).substr(0, call.argument32(2) - 1);
  call.put_text(call.argument(1), kWidth, path + u'\0');
  return path.size();
}

/// A STARTUPINFO that holds only its size.
Returned startup_information(ServiceCall& call) {
  call.put(call.argument(0), std::array<uint64_t, 13>{104});
  return 0;
}

/// A SYSTEM_INFO, for one processor.
Returned system_information(ServiceCall& call) {
  call.put(call.argument(0),
           std::array<uint32_t, 12>{9, 0x1000, 0x10000, 0, 0xfffeffff, 0x7fff, 1, 0, 1, 8664, 0x10000, 6});
  return 0;
}

/// An OSVERSIONINFO, for Windows 10.
Returned version_information(ServiceCall& call) {
  call.put(call.argument(0) + 4, std::array<uint32_t, 5>{10, 0, 19041, 2, 0});
  return 1;
}

/// SSE, SSE2, SSE3 and __fastfail.
Returned has_processor_feature(ServiceCall& call) {
  return std::ranges::count(std::array{6U, 10U, 13U, 23U}, call.argument32(0));
}

/// Empty if the first argument names no variable.
std::string variable_named(ServiceCall& call, unsigned width) {
  const std::map<std::string, std::string>& variables = call.process.system.variables;
  const auto found = variables.find(to_lower(narrow(call.text(call.argument(0), width))));
  return found != variables.end() ? found->second : "";
}

template <unsigned kWidth>
Returned point_to_variable(ServiceCall& call) {
  const std::string value = variable_named(call, kWidth);
  return value.empty() ? 0 : call.constant(value, kWidth);
}

template <unsigned kWidth>
Returned copy_variable(ServiceCall& call) {
  constexpr uint32_t kNotFound = 203;
  const std::string value = variable_named(call, kWidth);
  if (value.empty()) {
    call.process.system.last_error = kNotFound;
    return 0;
  }
  if (value.size() >= call.argument32(2)) {
    return value.size() + 1;
  }
  call.put_text(call.argument(1), kWidth, widen(value) + u'\0');
  return value.size();
}

Returned put_variable(ServiceCall& call) {
  constexpr size_t kLongest = 32767;
  constexpr size_t kMostVariables = 1000;
  std::map<std::string, std::string>& variables = call.process.system.variables;
  const std::string setting = narrow(call.text(call.argument(0), 1, kLongest));
  const size_t sign = setting.find('=');
  if (sign == std::string::npos || variables.size() == kMostVariables) {
    return kMinusOne;
  }
  variables[to_lower(setting.substr(0, sign))] = setting.substr(sign + 1);
  return 0;
}

template <GuestMemory::Access kAccess>
Returned is_bad_pointer(ServiceCall& call) {
  for (uint64_t done = 0; done < call.argument(1) && call.process.spend(1);) {
    const std::optional<GuestMemory::Region> region = call.process.memory.region_at(call.argument(0) + done);
    if (!region || (region->access & kAccess) == 0) {
      return 1;
    }
    done = region->end - call.argument(0);
  }
  return 0;
}

/// Wine's own DLLs ask once whether to log.
Returned silence_channel(ServiceCall& call) {
  call.put(call.argument(0), uint8_t{0});
  return 0;
}

constexpr auto kModuleServices = std::to_array<NamedService>({
    {"GetModuleHandleA LoadLibraryA LoadLibraryExA", module_handle<1>},
    {"GetModuleHandleW LoadLibraryW LoadLibraryExW", module_handle<2>},
    {"GetModuleHandleExA", module_handle_ex<1>},
    {"GetModuleHandleExW", module_handle_ex<2>},
    {"GetModuleFileNameA", module_file_name<1>},
    {"GetModuleFileNameW", module_file_name<2>},
    {"GetProcAddress", procedure_address},
    {"FreeLibrary DisableThreadLibraryCalls FreeEnvironmentStringsA FreeEnvironmentStringsW", gives<1>},
    {"GetCommandLineA", gives_address<offsetof(SystemData, name)>},
    {"GetCommandLineW", gives_address<offsetof(SystemData, wide_name)>},
    {"GetEnvironmentStrings GetEnvironmentStringsA GetEnvironmentStringsW",
     gives_address<offsetof(SystemData, empty_list)>},
    {"GetEnvironmentVariableA", copy_variable<1>},
    {"GetEnvironmentVariableW", copy_variable<2>},
    {"getenv", point_to_variable<1>},
    {"_wgetenv", point_to_variable<2>},
    {"_putenv putenv", put_variable},
    {"IsBadReadPtr", is_bad_pointer<GuestMemory::kRead>},
    {"IsBadWritePtr", is_bad_pointer<GuestMemory::kWrite>},
    {"GetStartupInfoA GetStartupInfoW", startup_information},
    {"GetSystemInfo GetNativeSystemInfo", system_information},
    {"GetVersionExA GetVersionExW", version_information},
    {"VerSetConditionMask VerifyVersionInfoW", gives<1>},
    {"IsProcessorFeaturePresent", has_processor_feature},
    {"IsDebuggerPresent OutputDebugStringA OutputDebugStringW SetErrorMode", gives<0>},
    {"EncodePointer DecodePointer", [](ServiceCall& call) -> Returned { return ~call.argument(0); }},
    {"IsBadStringPtrA IsBadStringPtrW", [](ServiceCall& call) -> Returned { return call.argument(0) == 0; }},
    {"__wine_dbg_get_channel_flags", silence_channel},
    {"__wine_dbg_strdup", gives_address<offsetof(SystemData, empty_list)>},
    {"__wine_dbg_header", gives<kMinusOne>},
});

}  // namespace

std::span<const NamedService> module_services() {
  return kModuleServices;
}

}  // namespace unspool
