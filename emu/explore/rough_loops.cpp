#include "emu/explore/rough_loops.h"

#include "emu/execute/call_effects.h"

namespace unspool {
namespace {

template <class Visit>
void for_each_form(const FlowGraph& graph, const Ordering::Loop& loop, Visit visit) {
  const std::vector<Site>& sites = graph.sites();
  for (uint32_t position = loop.head; position < loop.end; ++position) {
    for (SiteId id = graph.ordering().positions[position].node; id != kNoIndex;) {
      if (sites[id].instruction.form != nullptr) {
        visit(*sites[id].instruction.form);
      }
      id = sites[id].next != kNoIndex && !sites[sites[id].next].starts_block ? sites[id].next : kNoIndex;
    }
  }
}

}  // namespace

RoughLoops::Changes RoughLoops::changes_of(const Ordering::Loop& loop) const {
  Changes changes;
  for_each_form(graph_, loop, [&](const Form& form) {
    const bool is_call = form.flow == Flow::kCall;
    changes.gprs |= is_call ? ~CallEffects::kNonvolatileGprMask : form.gprs_out;
    changes.xmms |= is_call ? static_cast<uint16_t>(~CallEffects::kNonvolatileXmmMask) : form.xmms_out;
    changes.has_stores = changes.has_stores || form.memory.writes;
  });
  if (changes.has_stores) {
    for_each_form(graph_, loop, [&](const Form& form) {
      const uint32_t registers = form.memory.writes ? form.memory.registers() & UINT16_MAX : 0;
      changes.moving_addresses |= (registers & changes.gprs) != 0 ? registers : 0;
    });
  }
  return changes;
}

/// Addresses are kept. A number that was known stays marked as such, so that a use of it shows.
Value RoughLoops::forgotten(const Value& value, View view) {
  if (!symbols_.is_mere_number(value) || module_.to_rva(value.offset)) {
    return value;
  }
  if (!symbols_.has_known(value)) {
    return symbols_.unknown(view);
  }
  const Meaning blurred{.kind = Meaning::kBlurred, .is_closed = true, .has_known = true, .loops = ~LoopSet()};
  return Value::of(symbols_.add(blurred).symbol, view);
}

void RoughLoops::widen(uint32_t loop, State& state) {
  std::optional<Changes>& known = changes_[loop];
  if (!known) {
    known = changes_of(graph_.ordering().loops[loop]);
  }
  const Changes changes = *known;
  // The first round shows a caller where the stores through its pointers start.
  bool walks_argument = false;
  for_each_bit(changes.moving_addresses, [&](unsigned reg) {
    walks_argument = walks_argument || entry_register_of(state.gprs[reg]).has_value();
  });
  if (walks_argument) {
    return;
  }
  const ValueSet unsaved = state.stack.owed() & ~state.stack.saves();
  for_each_bit(changes.gprs & UINT16_MAX & ~gpr_bit(kRsp), [&](unsigned reg) {
    if ((value_bit(state.gprs[reg].symbol) & unsaved) == 0) {
      state.set_gpr(reg, forgotten(state.gprs[reg], View()));
    }
  });
  for_each_bit(changes.xmms, [&](unsigned reg) {
    const auto [low, high] = state.xmms[reg];
    if (((value_bit(low) | value_bit(high)) & unsaved) == 0 && Symbols::is_plain(low | high)) {
      state.set_xmm(reg, {});
    }
  });
  if (changes.has_stores) {
    state.stack.filter([this](Stack::Slot& slot) {
      const bool is_callers = !slot.value.is_fixed() && slot.value.symbol < kEntrySymbols;
      slot.value = is_callers ? slot.value : forgotten(slot.value, View(slot.size, false));
      return true;
    });
  }
  state.facts.set_flags(kAnyFlags);
  state.facts.forget_memory();
}

}  // namespace unspool
