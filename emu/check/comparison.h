// Compares an unwinder's answer with ground truth, and puts the difference in words.
#pragma once

#include <string>

#include "emu/check/report.h"
#include "emu/state/snapshot.h"

namespace unspool {

inline constexpr RegisterSet kRspBit = gpr_bit(kRsp);

/// What a Windows function must keep, and a System V function need not.
inline constexpr RegisterSet kChangedBySystemV =
    gpr_bit(kRsi) | gpr_bit(kRdi) | (kRipBit - xmm_bit(kFirstNonvolatileXmm));

/// What a function of this convention owes its caller.
constexpr RegisterSet owed_registers(Convention convention) {
  return convention == Convention::kWindows ? UINT32_MAX : kRipBit | kRspBit | gpr_bit(kRbp);
}

/// The registers that `unwound` has wrong.
inline RegisterSet wrong_registers(const Context& truth, const Context& unwound) {
  return differing_nonvolatiles(truth, unwound) | (truth.rip != unwound.rip ? kRipBit : 0) |
         (truth.gpr[kRsp] != unwound.gpr[kRsp] ? kRspBit : 0);
}

inline RegisterSet wrong_registers(const ApxContext& truth, const Frame& frame) {
  return wrong_registers(truth, frame.caller) | differing_nonvolatiles(truth.apx, frame.apx);
}

inline RegisterSet wrong_registers(const ApxContext& truth, const ApxContext& other) {
  return wrong_registers(static_cast<const Context&>(truth), other) |
         differing_nonvolatiles(truth.apx, other.apx);
}

/// The one register of a set that best explains the rest: RSP, then RIP, then the lowest.
RegisterSet leading_register(RegisterSet set);
/// For one register: "rbx", "xmm6" or "the return address".
std::string_view register_name(RegisterSet one);
/// Its value, or the low half of it. A plain Context has zero for R30 and R31.
uint64_t value_of(RegisterSet one, const Context& context);
uint64_t value_of(RegisterSet one, const ApxContext& context);
/// Where the unwinder read it; zero if it did not.
uint64_t location_of(RegisterSet one, const Locations& locations);

/// "rsp+0x10", or "no stack address".
std::string stack_position(uint64_t address, uint64_t rsp);
std::string stack_position(uint64_t address, const Snapshot& state);

/// Such as "caller's RSP is rsp+0x10, the tables give rsp+0x30".
std::string describe_difference(const ApxContext& truth, const Snapshot& state, const Frame& frame,
                                RegisterSet wrong);

Observation observe(const ApxContext& truth, Rva rva, const Snapshot& state, const Frame& frame,
                    RegisterSet wrong);

/// The nonvolatile registers that an unwind has read from the stack.
RegisterSet restored_by(const Frame& frame);

/// Whether Windows would call the function's handler there, as it does not in a prolog or an epilog.
bool counts_as_body(const Module& module, const State& state, Rva rva);

}  // namespace unspool
