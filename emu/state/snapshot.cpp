#include "emu/state/snapshot.h"

namespace unspool {
namespace {

constexpr std::array<uint64_t, kEntrySymbols> kEntryBits = [] {
  std::array<uint64_t, kEntrySymbols> bits{};
  for (uint64_t reg = 0; reg < kRegisterCount; ++reg) {
    bits[entry_gpr(static_cast<unsigned>(reg))] = scramble(~reg);
    bits[entry_xmm(static_cast<unsigned>(reg), 0)] = scramble(~(0x100 + reg));
    bits[entry_xmm(static_cast<unsigned>(reg), 1)] = scramble(~(0x200 + reg));
  }
  for (uint64_t reg = kR16; reg < kGprCount; ++reg) {
    bits[entry_gpr(static_cast<unsigned>(reg))] = scramble(~reg);
  }
  // Canonical, as unwinders that check addresses expect, and far from any image.
  bits[kReturnAddress] = 0x7e57'ca11'e400;
  // An interrupted thread's stack pointer is unrelated to the frame that records it.
  bits[kInterruptedRsp] = kStackTop + 0x12340;
  return bits;
}();

uint64_t address_in(uint64_t area, int64_t offset, Snapshot::Distance distance) {
  const unsigned shift = distance == Snapshot::Distance::kHuge ? 33 : 12;
  return kStackTop + static_cast<uint64_t>(offset) - (area != 0 ? (1 + (area % 61)) << shift : 0);
}

[[gnu::always_inline]] inline uint64_t bits_of(const Value& value, Snapshot::Distance distance) {
  if (value.is_on_stack()) {
    return address_in(value.term(), value.offset, distance);
  }
  // Which registers hold the caller's values is hard to predict, so there is no branch on that.
  const uint64_t noise = static_cast<uint64_t>(value.offset) + (value.term() * 0x9e3779b97f4a7c15);
  const SymbolId symbol = std::min(value.symbol, kEntrySymbols - 1);
  const uint64_t is_callers = 0 - static_cast<uint64_t>(value == Value::of(symbol));
  return (kEntryBits[symbol] & is_callers) | (noise & ~is_callers);
}

uint64_t bits_of(SymbolId half) {
  return kEntryBits[half < kEntrySymbols ? half : kNoSymbol];
}

}  // namespace

ApxContext callers_context(bool is_interrupt) {
  ApxContext context{{.rip = kEntryBits[kReturnAddress]},
                     {kEntryBits[entry_gpr(kR30)], kEntryBits[entry_gpr(kR31)]}};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    context.gpr[reg] = kEntryBits[entry_gpr(reg)];
    context.xmm[reg] = {kEntryBits[entry_xmm(reg, 0)], kEntryBits[entry_xmm(reg, 1)]};
  }
  context.gpr[kRsp] = is_interrupt ? kEntryBits[kInterruptedRsp] : kStackTop;
  return context;
}

// The unused slots are left as they are: clearing them would cost more than the unwind.
Snapshot::Snapshot(const State& state, uint64_t rip, Distance distance)
    : has_fixed_rsp_(state.rsp().is_fixed()) {
  registers_.rip = rip;
  registers_.apx = {bits_of(state.any_gpr(kR30), distance), bits_of(state.any_gpr(kR31), distance)};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    registers_.gpr[reg] = bits_of(state.gprs[reg], distance);
    registers_.xmm[reg] = {bits_of(state.xmms[reg][0]), bits_of(state.xmms[reg][1])};
  }
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (!slot.is_dead && slot.size == sizeof(uint64_t) &&
        (slot.value.is_on_stack() || value_bit(slot.value) != 0)) {
      slots_[count_++] = {address_in(slot.area, slot.offset, distance), bits_of(slot.value, distance)};
    }
  }
}

bool Snapshot::read(uint64_t address, uint64_t& value) const {
  const auto slot = std::ranges::find(slots(), address, &Slot::address);
  value = slot != slots().end() ? slot->bits : scramble(~address);
  return true;
}

std::optional<uint64_t> Snapshot::find(uint64_t bits) const {
  const auto slot = std::ranges::find(slots(), bits, &Slot::bits);
  return slot != slots().end() ? std::optional(slot->address) : std::nullopt;
}

}  // namespace unspool
