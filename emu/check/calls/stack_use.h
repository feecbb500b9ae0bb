#pragma once

#include "emu/explore/path.h"

namespace unspool {

/// A stack address. Those of one area are a known distance apart, and area zero counts from the caller's RSP.
struct Place {
  uint64_t area = 0;
  int64_t offset = 0;

  static Place of(const Value& address) { return {address.term(), address.offset}; }
  /// How far above `base` it is. Nothing if that is not known.
  std::optional<int64_t> above(const Place& base) const {
    return area == base.area ? std::optional(wrapping_subtract(offset, base.offset)) : std::nullopt;
  }
  auto operator<=>(const Place&) const = default;
};

/// The bytes of a home area, a bit for each.
using HomeBytes = uint32_t;

/// The part of an access that lies in the home area at `rsp`.
HomeBytes home_bytes(const Place& rsp, const Place& address, int64_t size);

/// How far an address is above a multiple of 16. Nothing if that depends on the inputs.
std::optional<unsigned> misalignment_of(const Value& address);

/// The stack memory that an instruction reads or writes.
struct StackAccess {
  Value address;
  uint16_t size = 0;
  bool reads = false;
  bool writes = false;
  /// It goes to the stack, but `address` is at best where it starts.
  bool wanders = false;
};

/// Most instructions do not, and this tells so quickly.
inline bool may_use_stack(const Form& form, const State& state) {
  const MemoryOperand& memory = form.memory;
  if (memory.base < kGprCount && (memory.reads || memory.writes)) {
    const Value base = state.any_gpr(memory.base);
    if (base.is_on_stack() || !Symbols::is_plain(base.symbol) ||
        (memory.index < kGprCount && state.any_gpr(memory.index).is_on_stack())) {
      return true;
    }
  }
  return ((form.gprs_out & gpr_bit(kRsp)) != 0 && form.flow != Flow::kReturn) || form.flow == Flow::kCall ||
         form.effect == Effect::kStringStore;
}

/// Nothing for an instruction that is not seen to touch the stack. A call's own push is left out.
std::optional<StackAccess> stack_access_of(const Instruction& instruction, const State& state,
                                           const Symbols& symbols);

/// What one instruction does with the stack, on the first path that runs it.
struct StackUse {
  Place rsp;
  Place address;
  /// Only an instruction that touches the stack, moves RSP or calls is noted, and has this.
  SiteId site = kNoIndex;
  /// For a call, its number among the calls.
  uint32_t call = kNoIndex;
  uint16_t size = 0;
  bool reads = false;
  bool writes = false;
  /// Other paths, or other rounds of a loop, have other addresses.
  bool wanders = false;
  bool rsp_varies = false;
};

}  // namespace unspool
