// The C runtime's part in a program's start and in its end.
#include <utility>

#include "emu/run/start.h"
#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr uint32_t kAbortSignal = 22;
constexpr uint64_t kIgnoreSignal = 1;

template <size_t kList>
Returned get_main_arguments(ServiceCall& call) {
  call.put(call.argument(0), int32_t{1});
  call.put(call.argument(1), call.data(kList));
  call.put(call.argument(2), call.data(offsetof(SystemData, empty_list)));
  return 0;
}

template <bool kHeedsResults>
Returned run_initialisers(ServiceCall& call) {
  for (uint64_t slot = call.argument(0); slot < call.argument(1) && call.is_well(); slot += 8) {
    const auto function = call.get<uint64_t>(slot);
    call.process.spend(1);
    const Returned result = function != 0 ? call.call_back(function, {}) : 0;
    if (!result || (kHeedsResults && static_cast<uint32_t>(*result) != 0)) {
      return result;
    }
  }
  return 0;
}

Returned add_exit_function(ServiceCall& call, uint64_t table, uint64_t function) {
  if (function != 0) {
    call.process.system.exit_functions[table].push_back(function);
  }
  return 0;
}

template <uint64_t kTable>
Returned at_exit(ServiceCall& call) {
  return add_exit_function(call, kTable, call.argument(0));
}

Returned on_exit(ServiceCall& call) {
  at_exit<SystemState::kAtExit>(call);
  return call.argument(0);
}

Returned execute_table(ServiceCall& call, uint64_t table) {
  return run_exit_functions(call.process, table, call.frame()) ? Returned(0) : std::nullopt;
}

Returned clean_up(ServiceCall& call) {
  const uint64_t callback = std::exchange(call.process.system.thread_exit_callback, 0);
  if (callback != 0 && !call.call_back(callback, {0, 0, 0})) {
    return std::nullopt;
  }
  return execute_table(call, SystemState::kAtExit);
}

Returned exit_at_once(ServiceCall& call) {
  exit_process(call.process, call.argument32(0), call.frame());
  return std::nullopt;
}

Returned terminate_process(ServiceCall& call) {
  call.process.finish(call.argument32(1));
  return std::nullopt;
}

/// Returns whether the program goes on. A handler serves once.
Returned deliver_signal(ServiceCall& call, uint32_t number) {
  uint64_t& handler = call.process.system.signal_handlers[number];
  if (handler <= kIgnoreSignal) {
    return handler == kIgnoreSignal;
  }
  return call.call_back(std::exchange(handler, 0), {number}) ? Returned(1) : std::nullopt;
}

Returned abort_with(ServiceCall& call, std::string reason) {
  return deliver_signal(call, kAbortSignal) ? call.end(RunReport::kFailed, std::move(reason)) : std::nullopt;
}

Returned raise_signal(ServiceCall& call) {
  const Returned goes_on = deliver_signal(call, call.argument32(0));
  if (goes_on == 0) {
    return call.end(RunReport::kFailed, fmt::format("the program raises signal {}", call.argument32(0)));
  }
  return goes_on ? Returned(0) : std::nullopt;
}

Returned set_signal_handler(ServiceCall& call) {
  if (call.argument32(0) > kAbortSignal) {
    call.set_errno(c_error::kInvalid);
    return kMinusOne;
  }
  return std::exchange(call.process.system.signal_handlers[call.argument32(0)], call.argument(1));
}

Returned terminate_program(ServiceCall& call) {
  const uint64_t handler = call.process.system.terminate_handler;
  return handler == 0 || call.call_back(handler, {}) ? abort_with(call, "the program calls terminate")
                                                     : std::nullopt;
}

template <unsigned kWidth>
Returned fail_assertion(ServiceCall& call) {
  const std::string condition = narrow(call.text(call.argument(0), kWidth));
  const std::string file = narrow(call.text(call.argument(1), kWidth));
  return call.fault() ? std::nullopt
                      : abort_with(call, fmt::format("the assertion `{}` fails, at {}:{}", condition, file,
                                                     call.argument32(2)));
}

Returned get_errno(ServiceCall& call) {
  call.put(call.argument(0), call.get<int32_t>(call.data(offsetof(SystemData, error_number))));
  return 0;
}

Returned set_errno(ServiceCall& call) {
  call.set_errno(call.signed_argument(0));
  return 0;
}

constexpr auto kLifetimeServices = std::to_array<NamedService>({
    {"__getmainargs", get_main_arguments<offsetof(SystemData, argument_list)>},
    {"__wgetmainargs", get_main_arguments<offsetof(SystemData, wide_argument_list)>},
    {"__p___argc", gives_address<offsetof(SystemData, argument_count)>},
    {"__p___argv", gives_address<offsetof(SystemData, arguments)>},
    {"__p___wargv", gives_address<offsetof(SystemData, wide_arguments)>},
    {"__p__environ __p__wenviron __p___initenv __p___winitenv",
     gives_address<offsetof(SystemData, environment)>},
    {"__p__acmdln", gives_address<offsetof(SystemData, command_line)>},
    {"__p__wcmdln", gives_address<offsetof(SystemData, wide_command_line)>},
    {"__p__fmode", gives_address<offsetof(SystemData, file_mode)>},
    {"__p__commode", gives_address<offsetof(SystemData, commit_mode)>},
    {"_get_initial_narrow_environment _get_initial_wide_environment _get_narrow_winmain_command_line "
     "_get_wide_winmain_command_line",
     gives_address<offsetof(SystemData, empty_list)>},
    {"_errno", gives_address<offsetof(SystemData, error_number)>},
    {"_get_errno", get_errno},
    {"_set_errno", set_errno},
    {"__set_app_type _set_app_type __setusermatherr __lconv_init _configure_narrow_argv _configure_wide_argv "
     "_initialize_narrow_environment _initialize_wide_environment _initialize_onexit_table _set_fmode "
     "_set_invalid_parameter_handler _set_abort_behavior _set_error_mode _configthreadlocale _fpreset "
     "_c_exit "
     "__main",
     gives<0>},
    {"_initterm", run_initialisers<false>},
    {"_initterm_e", run_initialisers<true>},
    {"atexit _crt_atexit", at_exit<SystemState::kAtExit>},
    {"at_quick_exit _crt_at_quick_exit", at_exit<SystemState::kAtQuickExit>},
    {"_onexit", on_exit},
    {"_register_onexit_function",
     [](ServiceCall& call) { return add_exit_function(call, call.argument(0), call.argument(1)); }},
    {"_execute_onexit_table", [](ServiceCall& call) { return execute_table(call, call.argument(0)); }},
    {"_register_thread_local_exe_atexit_callback",
     [](ServiceCall& call) -> Returned {
       return call.process.system.thread_exit_callback = call.argument(0);
     }},
    {"_cexit", clean_up},
    {"exit", [](ServiceCall& call) { return clean_up(call) ? exit_at_once(call) : std::nullopt; }},
    {"quick_exit",
     [](ServiceCall& call) {
       return execute_table(call, SystemState::kAtQuickExit) ? exit_at_once(call) : std::nullopt;
     }},
    {"_exit _Exit ExitProcess ExitThread", exit_at_once},
    {"TerminateProcess", terminate_process},
    {"abort", [](ServiceCall& call) { return abort_with(call, "the program calls abort"); }},
    {"terminate ?terminate@@YAXXZ __std_terminate", terminate_program},
    {"set_terminate ?set_terminate@@YAP6AXXZP6AXXZ@Z",
     [](ServiceCall& call) -> Returned {
       return std::exchange(call.process.system.terminate_handler, call.argument(0));
     }},
    {"_get_terminate", [](ServiceCall& call) -> Returned { return call.process.system.terminate_handler; }},
    {"_purecall",
     [](ServiceCall& call) { return abort_with(call, "the program calls a pure virtual function"); }},
    {"_invalid_parameter_noinfo _invalid_parameter_noinfo_noreturn _invoke_watson",
     [](ServiceCall& call) {
       return call.end(RunReport::kFailed, "the program reports an invalid parameter");
     }},
    {"_amsg_exit",
     [](ServiceCall& call) {
       return call.end(RunReport::kFailed, fmt::format("runtime error {}", call.argument32(0)));
     }},
    {"_assert", fail_assertion<1>},
    {"_wassert", fail_assertion<2>},
    {"signal", set_signal_handler},
    {"raise", raise_signal},
});

}  // namespace

std::span<const NamedService> lifetime_services() {
  return kLifetimeServices;
}

}  // namespace unspool
