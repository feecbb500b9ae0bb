#pragma once

#include "decode/registers.h"
#include "emu/machine/conditions.h"
#include "emu/machine/stack.h"

namespace unspool {

/// Where the emulated stack lies: frames of several times 4 GiB fit, and neither a real image nor a JIT's
/// buffer is here.
inline constexpr uint64_t kStackTop = 0x3a00'0000'0000;

constexpr bool is_stack_address(uint64_t address) {
  constexpr uint64_t kReach = uint64_t{1} << 40U;
  return address - (kStackTop - kReach) < 2 * kReach;
}

/// The machine on one path. A copy is a snapshot.
struct State {
  struct Tag {
    uint32_t origin = 0;
    Kind kind = Kind::kUnknown;
  };

  Context registers;
  std::array<Tag, kRegisterCount> gpr_tags{};
  /// For the low and the high half.
  std::array<std::array<Kind, 2>, kRegisterCount> xmm_kinds{};
  Conditions conditions;
  Stack stack;

  /// Instructions executed so far.
  uint32_t step = 0;
  /// Changes whenever memory that is not tracked may have. Until then, reading it twice gives one value.
  uint64_t memory_version = 0;
  /// A branch has been taken on an unknown condition, so the path might not be feasible.
  bool has_assumed = false;

  uint64_t rsp() const { return registers.gpr[kRsp]; }
  bool rsp_is_guessed() const { return gpr_tags[kRsp].kind != Kind::kKnown; }

  Value gpr(unsigned reg) const { return {registers.gpr[reg], gpr_tags[reg].origin, gpr_tags[reg].kind}; }

  void set_gpr(unsigned reg, Value value) {
    registers.gpr[reg] = value.bits;
    gpr_tags[reg] = {value.origin, value.kind};
  }

  std::array<Value, 2> xmm(unsigned reg) const {
    return {Value{registers.xmm[reg].low, 0, xmm_kinds[reg][0]},
            Value{registers.xmm[reg].high, 0, xmm_kinds[reg][1]}};
  }

  void set_xmm(unsigned reg, const std::array<Value, 2>& halves) {
    // Vector registers have no room for a table's number.
    const auto kind = [](Value half) { return half.kind == Kind::kTableEntry ? Kind::kUnknown : half.kind; };
    registers.xmm[reg] = {halves[0].bits, halves[1].bits};
    xmm_kinds[reg] = {kind(halves[0]), kind(halves[1])};
  }
};

}  // namespace unspool
