// The structures that Windows shares with exception handlers, as they lie in memory.
#pragma once

#include <cstddef>
#include <string>

#include "decode/registers.h"

namespace unspool {

/// CONTEXT.
struct ContextRecord {
  std::array<uint64_t, 6> home{};
  /// CONTEXT_FULL, and the segments.
  uint32_t flags = 0x10000f;
  uint32_t mxcsr = 0x1f80;
  std::array<uint16_t, 6> segments = {0x33, 0x2b, 0x2b, 0x53, 0x2b, 0x2b};
  uint32_t eflags = 0x202;
  std::array<uint64_t, 6> debug{};
  std::array<uint64_t, kRegisterCount> gpr{};
  uint64_t rip = 0;
  std::array<uint8_t, 0xa0> x87{};
  std::array<Xmm, kRegisterCount> xmm{};
  /// Windows keeps these in an extension behind the record. Here they lie in reserved bytes of it, so that
  /// they go wherever it is copied to.
  ApxRegisters apx{};
  std::array<uint8_t, 0x220> rest{};

  static ContextRecord from(const Context& context);
  static ContextRecord from(const ApxContext& context);
  ApxContext to_context() const { return {{rip, gpr, xmm}, apx}; }
};
static_assert(sizeof(ContextRecord) == 0x4d0 && offsetof(ContextRecord, rip) == 0xf8 &&
              offsetof(ContextRecord, xmm) == 0x1a0);

namespace status {
inline constexpr uint32_t kBreakpoint = 0x80000003;
inline constexpr uint32_t kLongJump = 0x80000026;
inline constexpr uint32_t kConsolidate = 0x80000029;
inline constexpr uint32_t kAccessViolation = 0xc0000005;
inline constexpr uint32_t kIllegalInstruction = 0xc000001d;
inline constexpr uint32_t kNoncontinuable = 0xc0000025;
inline constexpr uint32_t kInvalidDisposition = 0xc0000026;
inline constexpr uint32_t kUnwind = 0xc0000027;
inline constexpr uint32_t kBadStack = 0xc0000028;
inline constexpr uint32_t kInvalidUnwindTarget = 0xc0000029;
inline constexpr uint32_t kDivideByZero = 0xc0000094;
inline constexpr uint32_t kIntegerOverflow = 0xc0000095;
inline constexpr uint32_t kPrivilegedInstruction = 0xc0000096;
inline constexpr uint32_t kAssertionFailure = 0xc0000420;
}  // namespace status

/// EXCEPTION_RECORD.
struct ExceptionRecord {
  static constexpr uint32_t kNoncontinuable = 1;
  static constexpr uint32_t kUnwinding = 2;
  static constexpr uint32_t kExitUnwind = 4;
  static constexpr uint32_t kNestedCall = 0x10;
  static constexpr uint32_t kTargetUnwind = 0x20;
  static constexpr uint32_t kCollidedUnwind = 0x40;

  uint32_t code = 0;
  uint32_t flags = 0;
  uint64_t chained = 0;
  uint64_t address = 0;
  uint32_t parameter_count = 0;
  uint32_t padding = 0;
  std::array<uint64_t, 15> parameters{};
};
static_assert(sizeof(ExceptionRecord) == 0x98);

/// Such as "0xc0000005 (access violation reading 0x0)".
std::string describe(const ExceptionRecord& record);

/// DISPATCHER_CONTEXT.
struct DispatcherRecord {
  uint64_t control_pc = 0;
  uint64_t image_base = 0;
  uint64_t function_entry = 0;
  uint64_t establisher_frame = 0;
  uint64_t target_ip = 0;
  uint64_t context = 0;
  uint64_t handler = 0;
  uint64_t handler_data = 0;
  uint64_t history_table = 0;
  uint32_t scope_index = 0;
  uint32_t padding = 0;
};
static_assert(sizeof(DispatcherRecord) == 0x50);

/// What a language handler returns.
inline constexpr uint32_t kContinueExecution = 0;
inline constexpr uint32_t kContinueSearch = 1;

}  // namespace unspool
