#pragma once

#include "decode/registers.h"

namespace unspool {

/// A set of things that a function owes its caller: bits 0 to 15 are general registers, the next ten are
/// XMM6 to XMM15, and then comes RIP. Bits 30 and 31 are R30 and R31.
using RegisterSet = uint32_t;

constexpr RegisterSet gpr_bit(unsigned reg) {
  return 1U << reg;
}

constexpr RegisterSet xmm_bit(unsigned reg) {
  return 1U << (kRegisterCount + reg - kFirstNonvolatileXmm);
}

inline constexpr RegisterSet kRipBit = xmm_bit(kRegisterCount);
inline constexpr RegisterSet kApxBits = gpr_bit(kR30) | gpr_bit(kR31);

/// The nonvolatile registers, besides RSP, in which two contexts differ.
inline RegisterSet differing_nonvolatiles(const Context& left, const Context& right) {
  RegisterSet set = 0;
  for (const Gpr reg : kNonvolatileGprs) {
    set |= left.gpr[reg] != right.gpr[reg] ? gpr_bit(reg) : 0;
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    set |= left.xmm[reg] != right.xmm[reg] ? xmm_bit(reg) : 0;
  }
  return set;
}

inline RegisterSet differing_nonvolatiles(const ApxRegisters& left, const ApxRegisters& right) {
  return (left[0] != right[0] ? gpr_bit(kR30) : 0) | (left[1] != right[1] ? gpr_bit(kR31) : 0);
}

inline RegisterSet differing_nonvolatiles(const ApxContext& left, const ApxContext& right) {
  return differing_nonvolatiles(static_cast<const Context&>(left), right) |
         differing_nonvolatiles(left.apx, right.apx);
}

}  // namespace unspool
