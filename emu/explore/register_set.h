#pragma once

#include "decode/registers.h"

namespace unspool {

/// A set of things that a function owes its caller: bits 0 to 15 are general registers, the next ten are
/// XMM6 to XMM15, and then comes RIP.
using RegisterSet = uint32_t;

constexpr RegisterSet gpr_bit(unsigned reg) {
  return 1U << reg;
}

constexpr RegisterSet xmm_bit(unsigned reg) {
  return 1U << (kRegisterCount + reg - kFirstNonvolatileXmm);
}

inline constexpr RegisterSet kRipBit = xmm_bit(kRegisterCount);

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

}  // namespace unspool
