#include "emu/repair/true_frame.h"

#include "emu/check/comparison.h"
#include "emu/explore/entry_state.h"

namespace unspool::repair {
namespace {

/// The register that a slot saves. A vector register needs its upper half in the slot above.
RegisterSet saved_register(const Stack::Slot& slot, const Stack::Slot* above) {
  const SymbolId symbol = slot.value.symbol;
  if (symbol <= kReturnAddress) {
    return symbol == kReturnAddress ? kRipBit : gpr_bit(symbol - entry_gpr(0));
  }
  const bool has_upper_half = above != nullptr && above->area == slot.area && !above->is_dead &&
                              above->offset == slot.offset + 8 && above->size == 8 &&
                              above->value == Value::of(symbol + 1);
  for (unsigned reg = kFirstNonvolatileXmm; has_upper_half && reg < kRegisterCount; ++reg) {
    if (symbol == entry_xmm(reg, 0)) {
      return xmm_bit(reg);
    }
  }
  return 0;
}

/// Beyond an alloca or a realignment, a slot is known by each register that points there.
void add_holding(const State& state, const Stack::Slot& slot, Holding holding, std::vector<Holding>& list) {
  if (slot.area == 0) {
    holding.place = {Place::kTop, slot.offset};
    return list.push_back(holding);
  }
  for (uint8_t reg = kRegisterCount; reg-- > 0;) {
    if (const Value& value = state.gprs[reg]; value.is_on_stack() && value.term() == slot.area) {
      holding.place = {reg, slot.offset - value.offset};
      list.push_back(holding);
    }
  }
}

}  // namespace

void TrueFrame::read(const State& state) {
  in_place = kNonvolatileBits & ~state.changed_registers();
  pointing = 0;
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    const bool points = state.gprs[reg].is_on_stack() && state.gprs[reg].is_fixed();
    pointing |= points ? gpr_bit(reg) : 0;
    pointers[reg] = points ? state.gprs[reg].offset : 0;
  }
  holdings.clear();
  const Stack::Slot* above = nullptr;
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.is_dead || slot.size != 8) {
      // Nothing can be recovered from it.
    } else if (state.stack.save_in(slot) != 0) {
      if (const RegisterSet value = saved_register(slot, above); value != 0) {
        add_holding(state, slot, {.value = value}, holdings);
      }
    } else if (slot.area != 0 && slot.value.is_on_stack() && slot.value.is_fixed()) {
      add_holding(state, slot, {.address = slot.value.offset}, holdings);
    }
    above = &slot;
  }
  // The slots come from the highest down, so this is usually all the sorting that it takes.
  std::ranges::reverse(holdings);
  if (!std::ranges::is_sorted(holdings)) {
    std::ranges::sort(holdings);
  }
}

RegisterSet TrueFrame::saved() const {
  RegisterSet values = 0;
  for (const Holding& holding : holdings) {
    values |= holding.value;
  }
  return values;
}

bool TrueFrame::leads_to_caller() const {
  return holds({Place::kTop, kEntryOffset}, kRipBit) &&
         (pointing != 0 || std::ranges::count(holdings, 0U, &Holding::value) > 0);
}

bool TrueFrame::is_empty() const {
  return pointer(kRsp) == kEntryOffset && in_place == kNonvolatileBits;
}

TrueFrame common_part(const TrueFrame& one, const TrueFrame& other) {
  TrueFrame common{.in_place = one.in_place & other.in_place};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    if (one.pointer(reg) && one.pointer(reg) == other.pointer(reg)) {
      common.pointing |= gpr_bit(reg);
      common.pointers[reg] = one.pointers[reg];
    }
  }
  std::ranges::set_intersection(one.holdings, other.holdings, std::back_inserter(common.holdings));
  return common;
}

FrameSample::FrameSample(const TrueFrame& frame, const ApxContext& caller, uint64_t rip)
    : frame_(frame), caller_(caller), registers_(caller) {
  registers_.rip = rip;
  for (const Gpr reg : kNonvolatileApxGprs) {
    registers_.apx[reg - kR30] = (frame.in_place & gpr_bit(reg)) != 0 ? caller.apx[reg - kR30] : 0;
  }
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    if (const std::optional<int64_t> pointer = frame.pointer(reg)) {
      registers_.gpr[reg] = kStackTop + static_cast<uint64_t>(*pointer);
    } else if ((frame.in_place & gpr_bit(reg)) == 0) {
      // No code reaches from one of these to another, so no answer is right by chance.
      registers_.gpr[reg] = kStackTop - ((uint64_t{reg} + 1) << 35U);
    }
    if (reg >= kFirstNonvolatileXmm && (frame.in_place & xmm_bit(reg)) == 0) {
      registers_.xmm[reg] = {};
    }
  }
}

bool FrameSample::read(uint64_t address, uint64_t& value) const {
  value = ~address;
  for (const Holding& holding : frame_.holdings) {
    const uint64_t base = holding.place.base == Place::kTop ? kStackTop : registers_.gpr[holding.place.base];
    const uint64_t slot = base + static_cast<uint64_t>(holding.place.offset);
    if (slot == address) {
      value = holding.value != 0 ? value_of(holding.value, caller_)
                                 : kStackTop + static_cast<uint64_t>(holding.address);
      break;
    }
    if (slot + 8 == address && (holding.value & kXmmBits) != 0) {
      value = caller_.xmm[register_number(holding.value)].high;
      break;
    }
  }
  return true;
}

}  // namespace unspool::repair
