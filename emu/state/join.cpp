#include "emu/state/join.h"

namespace unspool {
namespace {

using Slots = std::span<const Stack::Slot>;

/// The slot of `rest` at the same place, or null. Skips those ahead of it, so ask in order.
[[gnu::always_inline]] inline const Stack::Slot* counterpart(const Stack::Slot& slot, Slots& rest) {
  while (!rest.empty() && rest.front().precedes(slot)) {
    rest = rest.subspan(1);
  }
  return !rest.empty() && !slot.precedes(rest.front()) && rest.front().size == slot.size ? &rest.front()
                                                                                         : nullptr;
}

bool have_same_xmms(const State& left, const State& right, unsigned first = 0) {
  // Without branches, so that it becomes a few vector instructions.
  uint64_t differences = 0;
  for (unsigned reg = first; reg < kRegisterCount; ++reg) {
    differences |= std::bit_cast<uint64_t>(left.xmms[reg]) ^ std::bit_cast<uint64_t>(right.xmms[reg]);
  }
  return differences == 0;
}

uint32_t differing_gprs(const State& left, const State& right) {
  uint32_t differing = 0;
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    differing |= (left.gprs[reg] != right.gprs[reg] ? 1U : 0U) << reg;
  }
  return differing;
}

/// Those of the caller's values that only one of the states has in its own register.
ValueSet in_place_in_one(const State& left, const State& right, ValueSet wanted) {
  constexpr ValueSet kGprValues = values_of(UINT16_MAX & ~gpr_bit(kRsp));
  ValueSet values = 0;
  for_each_bit(wanted & kGprValues, [&](SymbolId symbol) {
    const unsigned reg = symbol - entry_gpr(0);
    const Value& one = left.gprs[reg];
    const Value& other = right.gprs[reg];
    if (one != other && (one == Value::of(symbol) || other == Value::of(symbol))) {
      values |= value_bit(symbol);
    }
  });
  return have_same_xmms(left, right, kFirstNonvolatileXmm) && left.apx.empty() && right.apx.empty()
             ? values
             : (left.values_in_place() ^ right.values_in_place()) & wanted;
}

[[gnu::always_inline]] inline bool is_any_number(const Value& value, const Facts& facts) {
  return value.is_bare() && Symbols::is_plain(value.symbol) && value.view.bytes() >= 4 &&
         !facts.has_bound_on(value.symbol);
}

bool has_moved(const Symbols& symbols, const Value& value) {
  const Meaning& meaning = symbols.meaning(value);
  return meaning.kind == Meaning::kChoice && (meaning.has_moved || value.offset != 0);
}

/// Whether it is a stack address on some path. A part or a multiple of one is none.
bool may_be_stack_address(const Symbols& symbols, const Value& value) {
  return symbols.has_stack(value) && (value.is_on_stack() || !symbols.known_offsets(value).is_empty());
}

/// Whether nothing else in the state is tied to this value's symbol, so that it could be any other.
bool stands_alone(const State& state, const Value& value) {
  const auto shares = [&](const Value& other) { return other.symbol == value.symbol; };
  const auto names_area = [&](const Stack::Slot& slot) { return slot.area == value.term(); };
  if (value.symbol < kEntrySymbols) {
    return false;
  }
  const auto holders = std::ranges::count_if(state.gprs, shares) + std::ranges::count_if(state.apx, shares) +
                       std::ranges::count_if(state.stack.slots(), shares, &Stack::Slot::value);
  return holders == 1 && !state.facts.mentions(value.symbol) &&
         (!value.is_on_stack() || std::ranges::none_of(state.stack.slots(), names_area));
}

}  // namespace

bool have_same_frame(const State& left, const State& right) {
  if (left.rsp() != right.rsp()) {
    return false;
  }
  if (left.stack.has_same_saves(right.stack)) {
    return in_place_in_one(left, right, left.stack.owed() & ~left.stack.saves()) == 0;
  }
  ValueSet in_left = left.values_in_place();
  ValueSet in_right = right.values_in_place();
  ValueSet shared = in_left & in_right;
  in_right |= right.stack.saves();
  Slots rest = right.stack.slots();
  for (const Stack::Slot& slot : left.stack.slots()) {
    if (const ValueSet save = Stack::save_in(slot); save != 0) {
      const Stack::Slot* other = counterpart(slot, rest);
      in_left |= save;
      shared |= other != nullptr && other->value == slot.value ? save : 0;
    }
  }
  return in_left == shared && in_right == shared;
}

bool are_equal(const State& left, const State& right) {
  return left.gprs == right.gprs && left.apx == right.apx && have_same_xmms(left, right) &&
         left.stack == right.stack && left.facts == right.facts && left.has_leaked == right.has_leaked &&
         left.may_run_backwards == right.may_run_backwards;
}

bool may_be_target(const Module& module, const Symbols& symbols, const Value& value) {
  if (value.is_on_stack()) {
    return false;
  }
  const Meaning& meaning = symbols.meaning(value);
  const bool counts_from_image = value.offset != 0 && module.to_rva(value.offset).has_value();
  if (meaning.kind == Meaning::kTableEntry) {
    return meaning.has_target || counts_from_image;
  }
  return value.is_fixed() ? counts_from_image && module.is_code(value.offset - module.image_base)
                          : meaning.has_target;
}

Value Joiner::choose(const Value& left, const Facts& left_facts, const Value& right,
                     const Facts& right_facts) {
  if (left.tagged(left.tags | Value::kStale) == right.tagged(right.tags | Value::kStale)) {
    return left.tagged(left.tags | right.tags);
  }
  symbols_.note_if_blurring_argument(left, right);
  // Two stack addresses make a stack address, with a choice of offsets.
  const uint8_t base = left.tags & right.tags & Value::kOnStack;
  Meaning choice{.kind = Meaning::kChoice,
                 .first = left.tagged(left.tags & ~base),
                 .second = right.tagged(right.tags & ~base)};
  choice.range = left_facts.range_of(choice.first, symbols_) | right_facts.range_of(choice.second, symbols_);
  choice.has_known = symbols_.has_known(left) || symbols_.has_known(right);
  choice.has_target = may_be_target(module_, symbols_, left) || may_be_target(module_, symbols_, right);
  const View view(choice.range.low >= 0 && choice.range.high <= UINT32_MAX ? 4 : 8, false);
  constexpr uint64_t kWidestUsefulRange = 1U << 16U;
  if (!choice.has_known && !choice.has_target && choice.range.width() > kWidestUsefulRange) {
    return symbols_.unknown(view).tagged(base);
  }
  choice.has_moved = has_moved(symbols_, left) || has_moved(symbols_, right);
  choice.is_closed = symbols_.is_closed(left) && symbols_.is_closed(right);
  choice.known_numbers = symbols_.known_numbers(choice.first) | symbols_.known_numbers(choice.second);
  choice.known_offsets = symbols_.known_offsets(choice.first) | symbols_.known_offsets(choice.second);
  choice.has_stack = !choice.known_offsets.is_empty();
  choice.loops = symbols_.meaning(left).loops | symbols_.meaning(right).loops;
  return symbols_.add(choice).tagged(base);
}

inline bool Joiner::is_forgettable(const Value& value) const {
  return symbols_.is_mere_number(value) && !(value.is_fixed() && module_.to_rva(value.offset));
}

/// Whether reading a slot tells no more than reading one that is not tracked.
bool Joiner::is_as_good_as_empty(const State& state, const Stack::Slot& slot) const {
  const Meaning& meaning = symbols_.meaning(slot.value);
  const bool is_any = Symbols::is_plain(slot.value.symbol) ||
                      (meaning.kind == Meaning::kBlurred && meaning.range == Interval());
  return is_any && slot.value.is_bare() && slot.value.view.bytes() >= slot.size &&
         stands_alone(state, slot.value);
}

/// Joins R16 to R31 as `join` does the others. Returns the values that are blurred.
template <class JoinValues>
[[gnu::noinline]] ValueSet join_apx(State& state, const State& other, JoinValues& join_values,
                                    bool& has_leaked) {
  ValueSet blurred = 0;
  state.open_apx();
  for (unsigned reg = kR16; reg < kGprCount; ++reg) {
    Value& ours = state.apx[reg - kR16];
    if (const Value theirs = other.any_gpr(reg); ours != theirs) {
      blurred |= value_bit(ours) | value_bit(theirs);
      const bool had_address = ours.is_on_stack() || theirs.is_on_stack();
      ours = join_values(ours, theirs);
      state.written |= gpr_bit(reg) & kApxBits;
      has_leaked = has_leaked || (had_address && !ours.is_on_stack());
    }
  }
  return blurred;
}

/// Forgets the halves that differ, and returns their values.
ValueSet join_xmm(State& state, unsigned reg, State::Halves theirs, bool& has_changed) {
  ValueSet blurred = 0;
  State::Halves ours = state.xmms[reg];
  for (size_t half = 0; half < ours.size(); ++half) {
    if (ours[half] != theirs[half]) {
      blurred |= value_bit(ours[half]) | value_bit(theirs[half]);
      has_changed = std::exchange(ours[half], kNoSymbol) != kNoSymbol || has_changed;
    }
  }
  state.set_xmm(reg, ours);
  return blurred;
}

/// Applies `join_values` to the `differing` general registers, and to all else in which the two differ.
template <class JoinValues>
ValueSet Joiner::join(State& state, const State& other, uint32_t differing, JoinValues join_values,
                      bool& has_changed) {
  const ValueSet owed = state.stack.owed();
  ValueSet blurred = 0;
  bool has_leaked = other.has_leaked;
  for_each_bit(differing, [&](unsigned reg) {
    const Value& value = state.gprs[reg];
    blurred |= value_bit(value) | value_bit(other.gprs[reg]);
    const bool had_address = value.is_on_stack() || other.gprs[reg].is_on_stack();
    state.set_gpr(reg, join_values(value, other.gprs[reg]));
    has_leaked = has_leaked || (had_address && !value.is_on_stack());
  });
  if (!state.apx.empty() || !other.apx.empty()) [[unlikely]] {
    blurred |= join_apx(state, other, join_values, has_leaked);
  }
  for (unsigned reg = have_same_xmms(state, other) ? kRegisterCount : 0; reg < kRegisterCount; ++reg) {
    if (std::bit_cast<uint64_t>(state.xmms[reg]) != std::bit_cast<uint64_t>(other.xmms[reg])) {
      blurred |= join_xmm(state, reg, other.xmms[reg], has_changed);
    }
  }
  bool has_died = false;
  // The saves come first, and most slots are the same.
  const bool has_same_saves = state.stack.has_same_saves(other.stack);
  Slots rest = other.stack.slots();
  const auto same = static_cast<size_t>(
      has_same_saves ? std::ranges::mismatch(rest, state.stack.slots()).in1 - rest.begin() : 0);
  rest = rest.subspan(same);
  ValueSet shared_saves = has_same_saves ? other.stack.saves() : 0;
  const auto join_slot = [&](Stack::Slot& slot) {
    if (has_same_saves && !rest.empty() && rest.front() == slot) {
      rest = rest.subspan(1);
      return true;
    }
    const Stack::Slot* theirs = counterpart(slot, rest);
    if (theirs != nullptr && theirs->value == slot.value) {
      has_died = has_died || (theirs->is_dead && !slot.is_dead);
      blurred |= theirs->is_dead != slot.is_dead ? value_bit(slot.value) : 0;
      slot.is_dead = slot.is_dead || theirs->is_dead;
      shared_saves |= Stack::save_in(slot);
      return true;
    }
    blurred |= value_bit(slot.value) | (theirs != nullptr ? value_bit(theirs->value) : 0);
    const bool is_kept = theirs != nullptr && Stack::save_in(slot) == 0;
    slot.value = is_kept ? join_values(slot.value, theirs->value) : slot.value;
    has_changed = has_changed || !(is_kept || is_as_good_as_empty(state, slot));
    return is_kept;
  };
  state.stack.filter(join_slot, same);
  if (has_died) {
    state.stack.note_loss();
  }
  has_changed = has_changed || has_died || (has_leaked && !state.has_leaked) ||
                (other.may_run_backwards && !state.may_run_backwards);
  state.has_leaked = state.has_leaked || has_leaked;
  state.may_run_backwards = state.may_run_backwards || other.may_run_backwards;
  return (blurred | (other.stack.saves() & ~shared_saves)) & owed;
}

ValueSet Joiner::merge(State& state, const State& other) {
  // Nobody asks, and so it need not be worked out.
  bool has_changed = true;
  const auto choose_values = [&](const Value& ours, const Value& theirs) {
    symbols_.note_if_blurring_argument(ours, theirs);
    // This is what most registers come to at most joins, and `choose` would take longer to say the same.
    if (state.facts.is_rough() && is_forgettable(ours) && is_forgettable(theirs)) {
      return symbols_.unknown();
    }
    if (is_any_number(ours, state.facts) && is_any_number(theirs, other.facts)) {
      return symbols_.unknown(View(ours.view.is_signed() || theirs.view.is_signed() ? 8 : 4, false));
    }
    return choose(ours, state.facts, theirs, other.facts);
  };
  uint32_t differing = differing_gprs(state, other);
  for_each_bit(state.facts.is_rough() ? differing : 0, [&](unsigned reg) {
    if (is_unknown(state.gprs[reg]) && is_unknown(other.gprs[reg])) {
      state.set_gpr(reg, symbols_.unknown());
      differing &= ~gpr_bit(reg);
    }
  });
  const ValueSet blurred = join(state, other, differing, choose_values, has_changed);
  state.facts.merge(other.facts);
  return blurred;
}

/// Whether each address that `value` is known to be on some path is among the alternatives of `choice`.
bool Joiner::includes(const Value& choice, const Value& value) const {
  const auto is_same = [this](const Value& left, const Value& right) {
    const Meaning& one = symbols_.meaning(left);
    const Meaning& other = symbols_.meaning(right);
    if (one.kind != Meaning::kTableEntry || other.kind != Meaning::kTableEntry) {
      return left.is_fixed() || right.is_fixed() ? left == right : one.kind == other.kind;
    }
    return left.offset == right.offset && left.scale == right.scale && left.view == right.view &&
           one.first == other.first && one.stride == other.stride && one.indexes.contains(other.indexes);
  };
  const std::vector<Value> ours = symbols_.alternatives(choice);
  return std::ranges::all_of(symbols_.alternatives(value), [&](const Value& theirs) {
    return std::ranges::any_of(ours, [&](const Value& one) { return is_same(one, theirs); });
  });
}

/// Whether `old`, taken as any number that its symbol allows, stands for `other` too.
bool Joiner::covers(const Value& old, const Value& other, const Facts& facts) const {
  const Meaning& meaning = symbols_.meaning(old);
  if (old.offset != 0 || old.scale != 1 || old.is_stale() || (old.is_on_stack() && !other.is_on_stack())) {
    return false;
  }
  const Interval allowed = old.view.range() & meaning.range;
  if (!allowed.contains(facts.range_of(other.tagged(other.tags & ~old.tags), symbols_))) {
    return false;
  }
  if (meaning.kind == Meaning::kChoice && meaning.has_target && !has_moved(symbols_, other)) {
    return includes(old, other);
  }
  if (meaning.kind == Meaning::kChoice) {
    // Where one side is unknown and the other a stack address, the address has had its round.
    const bool may_be_anything = Symbols::is_plain(meaning.first.symbol) && !meaning.first.is_fixed();
    return may_be_anything && allowed == Interval{} &&
           (symbols_.has_stack(old) || !may_be_stack_address(symbols_, other));
  }
  return (meaning.kind == Meaning::kBlurred || meaning.kind == Meaning::kInput) &&
         (symbols_.has_stack(old) || !may_be_stack_address(symbols_, other));
}

Value Joiner::generalise(const Value& old, const Value& other, const Facts& facts, LoopSet counted) {
  const Facts nothing;
  if (may_be_target(module_, symbols_, old) && may_be_target(module_, symbols_, other)) {
    // Labels are finitely many, but a pointer that walks through code is none.
    constexpr size_t kMostLabels = 1024;
    const bool walks = (!old.is_fixed() && old.symbol == other.symbol) || has_moved(symbols_, other);
    if (!walks && symbols_.alternatives(old).size() < kMostLabels) {
      return choose(old, nothing, other, nothing);
    }
  }
  const uint8_t base = old.tags & other.tags & Value::kOnStack;
  const auto fits_32_bits = [&](const Value& value, const Facts& known) {
    return View(4, false).range().contains(known.range_of(value, symbols_));
  };
  const View view(fits_32_bits(old, nothing) && fits_32_bits(other, facts) ? 4 : 8, false);
  const LoopSet loops = counted | symbols_.meaning(old).loops | symbols_.meaning(other).loops;
  if (counted != 0 && symbols_.is_closed(old) && symbols_.is_closed(other)) {
    const bool has_stack = base == 0 && (symbols_.has_stack(old) || symbols_.has_stack(other));
    const Meaning blurred{.kind = Meaning::kBlurred,
                          .is_closed = true,
                          .has_known = true,
                          .has_stack = has_stack,
                          .loops = loops};
    return Value::of(symbols_.add(blurred).symbol, view).tagged(base);
  }
  // A pointer that walks is unknown from now on. One that a round sets anew may be used by the next.
  const bool is_set_anew = !symbols_.has_known(old) && may_be_stack_address(symbols_, other);
  const Value unknown = symbols_.unknown(view).tagged(base);
  return is_set_anew ? choose(unknown, nothing, other, facts) : unknown;
}

Joiner::Widening Joiner::widen(State& state, const State& other, LoopSet counted) {
  Widening result;
  result.has_changed = state.facts.widen(other.facts);
  const auto widen_values = [&](const Value& old, const Value& theirs) {
    if (old == theirs.tagged(theirs.tags | Value::kStale) ||
        (covers(old, theirs, other.facts) && stands_alone(state, old))) {
      return old;
    }
    result.has_changed = true;
    return theirs == old.tagged(old.tags | Value::kStale) ? theirs
                                                          : generalise(old, theirs, other.facts, counted);
  };
  result.blurred = join(state, other, differing_gprs(state, other), widen_values, result.has_changed);
  return result;
}

}  // namespace unspool
