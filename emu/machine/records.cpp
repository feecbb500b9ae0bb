#include "emu/machine/records.h"

#include <fmt/format.h>

#include <algorithm>

namespace unspool {
namespace {

std::string_view status_name(uint32_t code) {
  constexpr std::array<std::pair<uint32_t, std::string_view>, 12> kNames = {{
      {status::kBreakpoint, "breakpoint"},
      {status::kIllegalInstruction, "illegal instruction"},
      {status::kNoncontinuable, "a handler continued a noncontinuable exception"},
      {status::kInvalidDisposition, "a handler returned an invalid disposition"},
      {status::kBadStack, "bad stack"},
      {status::kInvalidUnwindTarget, "invalid unwind target"},
      {status::kDivideByZero, "division by zero"},
      {status::kIntegerOverflow, "integer overflow"},
      {status::kPrivilegedInstruction, "privileged instruction"},
      {status::kAssertionFailure, "assertion failure"},
      {0x20474343, "GCC C++ throw"},
      {0xe06d7363, "MSVC C++ throw"},
  }};
  const auto* found = std::ranges::find(kNames, code, &std::pair<uint32_t, std::string_view>::first);
  return found != kNames.end() ? found->second : "";
}

}  // namespace

ContextRecord ContextRecord::from(const Context& context) {
  return {.gpr = context.gpr, .rip = context.rip, .xmm = context.xmm};
}

ContextRecord ContextRecord::from(const ApxContext& context) {
  return {.gpr = context.gpr, .rip = context.rip, .xmm = context.xmm, .apx = context.apx};
}

std::string describe(const ExceptionRecord& record) {
  if (record.code == status::kAccessViolation && record.parameter_count == 2) {
    const std::string_view access = record.parameters[0] == 0 ? "reading" : "writing";
    return fmt::format("{:#x} (access violation {} {:#x})", record.code,
                       record.parameters[0] == 8 ? "executing" : access, record.parameters[1]);
  }
  const std::string_view name = status_name(record.code);
  return name.empty() ? fmt::format("{:#x}", record.code) : fmt::format("{:#x} ({})", record.code, name);
}

}  // namespace unspool
