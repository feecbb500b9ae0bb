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

constexpr ApxContext kCallersContext = [] {
  ApxContext context{{.rip = kEntryBits[kReturnAddress]},
                     {kEntryBits[entry_gpr(kR30)], kEntryBits[entry_gpr(kR31)]}};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    context.gpr[reg] = kEntryBits[entry_gpr(reg)];
    context.xmm[reg] = {kEntryBits[entry_xmm(reg, 0)], kEntryBits[entry_xmm(reg, 1)]};
  }
  return context;
}();

uint64_t address_in(uint64_t area, int64_t offset, Snapshot::Distance distance) {
  const unsigned shift = distance == Snapshot::Distance::kHuge ? 33 : 12;
  return kStackTop + static_cast<uint64_t>(offset) - (area != 0 ? (1 + (area % 61)) << shift : 0);
}

[[gnu::always_inline]] inline uint64_t bits_of(const Value& value, Snapshot::Distance distance) {
  if (value.symbol < kEntrySymbols && value == Value::of(value.symbol)) {
    return kEntryBits[value.symbol];
  }
  if (value.is_on_stack()) {
    return address_in(value.term(), value.offset, distance);
  }
  return static_cast<uint64_t>(value.offset) + (value.term() * 0x9e3779b97f4a7c15);
}

bool is_readable(const Stack::Slot& slot) {
  return !slot.is_dead && slot.size == sizeof(uint64_t) &&
         (slot.value.is_on_stack() || value_bit(slot.value) != 0);
}

uint64_t bits_of(SymbolId half) {
  return kEntryBits[half < kEntrySymbols ? half : kNoSymbol];
}

}  // namespace

ApxContext callers_context(bool is_interrupt) {
  ApxContext context = kCallersContext;
  context.gpr[kRsp] = is_interrupt ? kEntryBits[kInterruptedRsp] : kStackTop;
  return context;
}

/// Most snapshots are of prologs and epilogs, where most registers are as the caller left them. Volatile XMM
/// registers are always shown so, since no unwinder reads them.
Snapshot::Snapshot(const State& state, uint64_t rip, Distance distance)
    : registers_(kCallersContext),
      has_fixed_rsp_(state.rsp().is_fixed()),
      distance_(distance),
      stack_(state.stack.slots()) {
  registers_.rip = rip;
  if (!state.apx.empty()) {
    registers_.apx = {bits_of(state.any_gpr(kR30), distance), bits_of(state.any_gpr(kR31), distance)};
  }
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    if (const Value& value = state.gprs[reg]; value != Value::of(entry_gpr(reg))) {
      registers_.gpr[reg] = bits_of(value, distance);
    }
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    const State::Halves halves = state.xmms[reg];
    if (std::bit_cast<uint64_t>(halves) !=
        std::bit_cast<uint64_t>(State::Halves{entry_xmm(reg, 0), entry_xmm(reg, 1)})) {
      registers_.xmm[reg] = {bits_of(halves[0]), bits_of(halves[1])};
    }
  }
}

std::vector<Snapshot::Slot> Snapshot::slots() const {
  std::vector<Slot> slots;
  for (const Stack::Slot& slot : stack_) {
    if (is_readable(slot)) {
      slots.push_back({address_in(slot.area, slot.offset, distance_), bits_of(slot.value, distance_)});
    }
  }
  return slots;
}

bool Snapshot::read(uint64_t address, uint64_t& value) const {
  // An unwinder that is right reads saves, which come first, and pops them towards the start of the list.
  const auto is_wanted_save = [address](const Stack::Slot& slot) {
    return static_cast<uint64_t>(slot.offset) == address - kStackTop && slot.area == 0 &&
           slot.save != kNoSymbol && !slot.is_dead;
  };
  const bool is_next_pop = last_read_ != 0 && is_wanted_save(stack_[last_read_ - 1]);
  const size_t index =
      is_next_pop ? last_read_ - 1
                  : static_cast<size_t>(std::ranges::find_if(stack_, is_wanted_save) - stack_.begin());
  if (index != stack_.size()) {
    last_read_ = index;
    value = kEntryBits[stack_[index].save];
    return true;
  }
  const auto slot = std::ranges::find_if(stack_, [&](const Stack::Slot& one) {
    return address_in(one.area, one.offset, distance_) == address && is_readable(one);
  });
  value = slot != stack_.end() ? bits_of(slot->value, distance_) : scramble(~address);
  return true;
}

std::optional<uint64_t> Snapshot::find(uint64_t bits) const {
  const auto slot = std::ranges::find_if(stack_, [&](const Stack::Slot& one) {
    return is_readable(one) && bits_of(one.value, distance_) == bits;
  });
  return slot != stack_.end() ? std::optional(address_in(slot->area, slot->offset, distance_)) : std::nullopt;
}

}  // namespace unspool
