// The symbols for what the caller left in the registers and on the stack.
#pragma once

#include <optional>

#include "emu/explore/register_set.h"
#include "emu/state/value.h"

namespace unspool {

/// Symbols and register masks have room for APX's registers.
inline constexpr unsigned kMostGprs = kGprCount;

constexpr SymbolId entry_gpr(unsigned reg) {
  return 1 + reg;
}

/// An interrupted thread's RSP is a value like any other, which the machine frame holds.
inline constexpr SymbolId kInterruptedRsp = entry_gpr(kRsp);
inline constexpr SymbolId kReturnAddress = entry_gpr(kMostGprs);

/// The nonvolatile registers come first, so that all that is owed fits one `ValueSet`.
constexpr SymbolId entry_xmm(unsigned reg, unsigned half) {
  return kReturnAddress + 1 + (2 * (kRegisterCount - 1 - reg)) + half;
}

inline constexpr SymbolId kEntrySymbols = entry_xmm(0, 1) + 1;

/// Some of the values that a function owes its caller, as a bit for each symbol.
using ValueSet = uint64_t;

constexpr ValueSet value_bit(SymbolId symbol) {
  return symbol < 64 ? ValueSet{1} << symbol : 0;
}

/// Empty unless it is one of those values, whole and unchanged.
inline ValueSet value_bit(const Value& value) {
  return value.symbol < 64 && value == Value::of(value.symbol) ? value_bit(value.symbol) : 0;
}

/// The general register whose value at entry this is a known distance from.
inline std::optional<unsigned> entry_register_of(const Value& value) {
  const unsigned reg = value.symbol - entry_gpr(0);
  const bool is_near = reg < kRegisterCount && value == Value::of(value.symbol).plus(value.offset);
  return is_near ? std::optional(reg) : std::nullopt;
}

/// What a set of registers held at entry.
constexpr ValueSet values_of(RegisterSet registers) {
  ValueSet values = (registers & kRipBit) != 0 ? value_bit(kReturnAddress) : 0;
  values |= ValueSet{registers & kApxBits} << entry_gpr(0);
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    if ((registers & gpr_bit(reg)) != 0 && (is_nonvolatile(static_cast<Gpr>(reg)) || reg == kRsp)) {
      values |= value_bit(entry_gpr(reg));
    }
    if (reg >= kFirstNonvolatileXmm && (registers & xmm_bit(reg)) != 0) {
      values |= value_bit(entry_xmm(reg, 0)) | value_bit(entry_xmm(reg, 1));
    }
  }
  return values;
}

}  // namespace unspool
