#pragma once

#include "emu/state/facts.h"
#include "emu/state/stack.h"

namespace unspool {

/// The bytes at RSP that a callee may use as its own.
inline constexpr int64_t kHomeAreaSize = 32;

/// The machine on some paths. A copy is a snapshot.
struct State {
  /// Each half of a vector register is a whole symbol, or `kNoSymbol` if nothing is known of it.
  using Halves = std::array<SymbolId, 2>;

  std::array<Value, kRegisterCount> gprs;
  std::array<Halves, kRegisterCount> xmms{};
  Stack stack;
  Facts facts;
  /// R16 to R31. It is empty, and they are as they were at the entry, until the path uses one.
  RareList<Value> apx;

  /// The registers that were written since whoever watches them cleared this.
  RegisterSet written = 0;
  /// A stack address has been stored, passed on or lost track of, so callees and wild stores may reach the
  /// locals.
  bool has_leaked = false;
  /// The direction flag may be set.
  bool may_run_backwards = false;

  /// Always on the stack, and never stale.
  const Value& rsp() const { return gprs[kRsp]; }

  void set_gpr(unsigned reg, const Value& value) {
    gprs[reg] = value;
    written |= gpr_bit(reg);
  }

  /// Any of the 32.
  Value any_gpr(unsigned reg) const {
    return reg < kR16 ? gprs[reg] : (apx.empty() ? Value::of(entry_gpr(reg)) : apx[reg - kR16]);
  }

  void open_apx() {
    for (auto reg = static_cast<unsigned>(kR16 + apx.size()); reg < kGprCount; ++reg) {
      apx.push_back(Value::of(entry_gpr(reg)));
    }
  }

  /// A bit for each of R16 to R31 that is not as it was at the entry.
  uint32_t changed_apx_gprs() const {
    uint32_t changed = 0;
    for (unsigned index = 0; index < apx.size(); ++index) {
      changed |= apx[index] != Value::of(entry_gpr(kR16 + index)) ? gpr_bit(kR16 + index) : 0;
    }
    return changed;
  }

  /// Some registers go where their values are not followed.
  void leak(uint32_t registers) {
    for_each_bit(has_leaked ? 0 : registers,
                 [this](unsigned reg) { has_leaked = has_leaked || gprs[reg].is_on_stack(); });
  }

  /// Most branches test a value that is soon replaced, and what they show must not crowd out the rest.
  void make_room_for_facts() {
    if (facts.is_full()) [[unlikely]] {
      facts.make_room(held_symbols());
    }
  }

  std::vector<SymbolId> held_symbols() const {
    std::vector<SymbolId> held;
    held.reserve(kGprCount + stack.slots().size());
    for (unsigned reg = 0; reg < kGprCount; ++reg) {
      held.push_back(any_gpr(reg).symbol);
    }
    for (const Stack::Slot& slot : stack.slots()) {
      held.push_back(slot.value.symbol);
    }
    return held;
  }

  void set_xmm(unsigned reg, Halves halves) {
    xmms[reg] = halves;
    written |= reg >= kFirstNonvolatileXmm ? xmm_bit(reg) : 0;
  }

  /// The values that are owed, and are in their own registers.
  ValueSet values_in_place() const {
    ValueSet values = ValueSet{~changed_apx_gprs() & kApxBits} << entry_gpr(0);
    for (const Gpr reg : kNonvolatileGprs) {
      values |= gprs[reg] == Value::of(entry_gpr(reg)) ? value_bit(entry_gpr(reg)) : 0;
    }
    for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
      values |= xmms[reg][0] == entry_xmm(reg, 0) ? value_bit(entry_xmm(reg, 0)) : 0;
      values |= xmms[reg][1] == entry_xmm(reg, 1) ? value_bit(entry_xmm(reg, 1)) : 0;
    }
    return values & stack.owed();
  }

  /// The nonvolatile registers that no longer hold the caller's values.
  RegisterSet changed_registers() const {
    RegisterSet changed = changed_apx_gprs() & kApxBits;
    for (const Gpr reg : kNonvolatileGprs) {
      changed |= gprs[reg] != Value::of(entry_gpr(reg)) ? gpr_bit(reg) : 0;
    }
    for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
      changed |= xmms[reg] != Halves{entry_xmm(reg, 0), entry_xmm(reg, 1)} ? xmm_bit(reg) : 0;
    }
    return changed;
  }
};

}  // namespace unspool
