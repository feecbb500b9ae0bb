#include "emu/state/facts.h"

namespace unspool {
namespace {

enum Relation : uint8_t {
  kBelow = 1,
  kEqual = 2,
  kBelowOrEqual = 3,
  kNegative = 4,
  kLess = 6,
  kLessOrEqual = 7
};

/// The numbers of `range` that are below `limit`, or the others.
Interval split(Interval range, int64_t limit, bool is_below) {
  if (is_below) {
    return limit == INT64_MIN ? Interval::none() : range & Interval{INT64_MIN, limit - 1};
  }
  return range & Interval{limit, INT64_MAX};
}

Interval without(Interval range, int64_t number) {
  if (range.low == number && range.high == number) {
    return Interval::none();
  }
  return {range.low + (range.low == number ? 1 : 0), range.high - (range.high == number ? 1 : 0)};
}

/// The numbers of `range` that stand in this relation to `number`, or that do not.
Interval select(Interval range, unsigned relation, bool holds, int64_t number) {
  if (relation == kEqual) {
    return holds ? range & Interval{number, number} : without(range, number);
  }
  const bool includes_equal = relation == kBelowOrEqual || relation == kLessOrEqual;
  if (includes_equal && number == INT64_MAX) {
    return holds ? range : Interval::none();
  }
  const int64_t limit = number + (includes_equal ? 1 : 0);
  if (relation != kBelow && relation != kBelowOrEqual) {
    return split(range, limit, holds);
  }
  // Unsigned, where 64-bit numbers that read as negative are the greatest.
  if (number < 0 || (!holds && range.low < 0)) {
    return range;
  }
  return split(range & Interval{0, INT64_MAX}, limit, holds);
}

/// The flags that comparing two numbers may give, from those that they may give the other way round.
FlagSet mirror(FlagSet flags) {
  const FlagSet equal = where_set(kZero);
  FlagSet possible = kAnyFlags;
  for (const unsigned relation : {kBelow, kLess}) {
    const FlagSet lower = where_true(2 * relation) & ~equal;
    const FlagSet higher = ~lower & ~equal;
    const FlagSet same = equal & ~where_true(2 * relation);
    possible &= ((flags & lower) != 0 ? higher : 0) | ((flags & higher) != 0 ? lower : 0) |
                ((flags & same) != 0 ? same : 0);
  }
  return possible;
}

}  // namespace

template <class Fact>
void Facts::append(std::vector<Fact>& facts, const Fact& fact, size_t usual_count) const {
  if (facts.size() >= (is_thorough() ? kThoroughCount : usual_count)) {
    facts.erase(facts.begin());
  }
  facts.push_back(fact);
}

void Facts::compare(const Comparison& comparison, FlagSet flags) {
  if (is_rough()) {
    return set_flags(flags);
  }
  signature_ = 0;
  comparison_ = comparison;
  flags_ = flags;
  if (outcomes_.empty()) {
    return;
  }
  const auto earlier = std::ranges::find(outcomes_, comparison, &Outcome::comparison);
  // Instructions that make the same comparison may differ in the flags that it says nothing of.
  const FlagBits others = comparison.kind == Comparison::kSubtract ? 0 : kCarry | kParity | kOverflow;
  const bool is_known = earlier != outcomes_.end() && comparison.kind != Comparison::kCarryBit;
  flags_ = is_known && (flags & forget(earlier->flags, others)) != 0 ? flags & forget(earlier->flags, others)
                                                                     : flags;
  const Comparison mirrored{comparison.right, comparison.left, Comparison::kSubtract, comparison.size};
  if (const auto other = std::ranges::find(outcomes_, mirrored, &Outcome::comparison);
      other != outcomes_.end() && comparison.kind == Comparison::kSubtract &&
      (flags_ & mirror(other->flags)) != 0) {
    flags_ &= mirror(other->flags);
  }
}

/// Works out the bound that a side gives. Returns false if no number meets it.
bool Facts::restrict(Side& side, unsigned code, const Symbols& symbols) const {
  if (comparison_.kind == Comparison::kMask || comparison_.kind == Comparison::kCarryBit) {
    return restrict_bits(side, code, symbols);
  }
  unsigned relation = code >> 1U;
  bool holds = (code & 1U) == 0;
  const bool orders = relation == kBelow || relation == kBelowOrEqual || relation >= kLess;
  const bool is_mirrored = comparison_.kind == Comparison::kSubtract && comparison_.left.is_known_number() &&
                           relation != kNegative;
  const Value& right = is_mirrored ? comparison_.left : comparison_.right;
  const bool applies = relation == kEqual || (relation == kNegative && right.offset == 0) ||
                       (orders && comparison_.kind == Comparison::kSubtract);
  if (!applies || !right.is_known_number()) {
    return true;
  }
  const View view(comparison_.size, relation >= kNegative);
  const std::optional<Value> left = narrow(is_mirrored ? comparison_.right : comparison_.left, view, symbols);
  if (!left) {
    return true;
  }
  if (is_mirrored && orders) {
    // One number is below another unless that is below or equal to it.
    relation ^= relation >= kLess ? kLess ^ kLessOrEqual : kBelow ^ kBelowOrEqual;
    holds = !holds;
  }
  const Interval before = range_of(*left, symbols) & view.range();
  const Interval after = select(before, relation, holds, view.of(right.offset));
  if (after.is_empty() || (after.width() == 0 && !may_equal(*left, after.low))) {
    return false;
  }
  if (after == before || left->tags != 0 || left->offset == INT64_MIN) {
    return true;
  }
  const Interval products = after.plus({-left->offset, -left->offset});
  if (left->scale == 1) {
    side.bound = {left->symbol, left->view, products};
  } else if (left->scale > 1 && range_of(*left, symbols) != Interval{} && products.low >= 0) {
    // Nothing has wrapped around, so the bound can be divided.
    const int64_t scale = left->scale;
    side.bound = {left->symbol,
                  left->view,
                  {(products.low / scale) + (products.low % scale != 0 ? 1 : 0), products.high / scale}};
    return !side.bound.range.is_empty();
  }
  return true;
}

bool Facts::restrict_bits(Side& side, unsigned code, const Symbols& symbols) const {
  const Value& left = comparison_.left;
  const bool tests_carry = comparison_.kind == Comparison::kCarryBit;
  const uint64_t mask = truncate(comparison_.right.offset, comparison_.size);
  if (!is_thorough() || code >> 1U != (tests_carry ? kBelow : kEqual) ||
      !comparison_.right.is_known_number() || !left.is_bare() || truncate(mask, left.view.bytes()) != mask) {
    return true;
  }
  const auto earlier = std::ranges::find(bits_, left.symbol, &Bits::symbol);
  Bits known = earlier != bits_.end() ? *earlier : Bits{left.symbol};
  const bool are_all_zero = ((code & 1U) == 0) != tests_carry;
  const Interval range = range_of(left, symbols);
  const uint64_t ones = known.ones | (range.width() == 0 ? range.low : 0);
  const uint64_t zeros = known.zeros | (range.width() == 0 ? ~range.low : 0);
  known.zeros |= are_all_zero ? mask : 0;
  known.ones |= !are_all_zero && std::has_single_bit(mask & ~zeros) ? mask & ~zeros : 0;
  side.bits = known;
  return are_all_zero ? (mask & ones) == 0 : (mask & ~zeros) != 0;
}

void Facts::learn(const Side& side) {
  constexpr size_t kUsualBounds = 4;
  // That a value is just one number bounds no switch.
  if (side.bound.symbol != kNoSymbol && (is_thorough() || side.bound.range.width() != 0)) {
    Bound bound = side.bound;
    std::erase_if(bounds_, [&](const Bound& old) {
      const bool is_replaced = old.symbol == bound.symbol && old.view == bound.view;
      bound.range = is_replaced ? bound.range & old.range : bound.range;
      return is_replaced;
    });
    append(bounds_, bound, kUsualBounds);
  }
  if (side.bits.symbol != kNoSymbol) {
    std::erase_if(bits_, [&](const Bits& old) { return old.symbol == side.bits.symbol; });
    append_bits(side.bits);
  }
  if (is_thorough() && comparison_.kind != Comparison::kNone) {
    std::erase_if(outcomes_, [this](const Outcome& old) { return old.comparison == comparison_; });
    append(outcomes_, {comparison_, flags_}, 0);
  }
}

Interval Facts::range_of_term(const Value& value, const Symbols& symbols) const {
  const Interval whole = value.view.range();
  Interval range = whole;
  // Two views of a symbol are one number if the wider one fits the narrower.
  if (!Symbols::is_plain(value.symbol) && whole.contains(symbols.meaning(value).range)) {
    range = symbols.meaning(value).range;
  }
  for (const Bound& bound : bounds_) {
    if (bound.symbol == value.symbol &&
        (bound.view.bytes() >= value.view.bytes() ? whole.contains(bound.range)
                                                  : bound.view.range().contains(range))) {
      range = range & bound.range;
    }
  }
  return range;
}

Interval Facts::compute_range(const Value& value, const Symbols& symbols) const {
  if (value.tags != 0) {
    constexpr Interval kUserAddresses = {0x10000, int64_t{1} << 47U};
    return value.is_known_stack_address() ? kUserAddresses : Interval{};
  }
  return range_of_term(value, symbols).times(value.scale).plus({value.offset, value.offset});
}

std::optional<Value> Facts::narrow_any(const Value& value, View view, const Symbols& symbols) const {
  if (value.is_fixed() && !value.is_on_stack()) {
    return Value::number(view.of(value.offset)).tagged(value.tags);
  }
  if (value.tagged(value.tags & Value::kOnStack).is_bare() && value.view.bytes() >= view.bytes()) {
    if (const Meaning& meaning = symbols.meaning(value);
        meaning.kind == Meaning::kLowBytes && meaning.size >= view.bytes()) {
      return Value::number(view.of(meaning.first.offset)).tagged(value.tags);
    }
    return Value::of(value.symbol, view).tagged(value.tags);
  }
  return view.range().contains(range_of(value, symbols)) ? std::optional(value) : std::nullopt;
}

std::optional<Value> Facts::recall(const Source& source) const {
  const auto result = std::ranges::find(results_, source, &Result::source);
  return result != results_.end() ? std::optional(result->value) : std::nullopt;
}

void Facts::remember(const Source& source, const Value& value) {
  append(results_, {source, value}, 1);
}

bool Facts::mentions_bits(SymbolId symbol) const {
  return std::ranges::count(bits_, symbol, &Bits::symbol) > 0;
}

void Facts::append_bits(const Bits& bits) {
  append(bits_, bits, 0);
}

bool Facts::may_equal(const Value& value, int64_t number) const {
  const auto known = std::ranges::find(bits_, value.symbol, &Bits::symbol);
  const auto bits = static_cast<uint64_t>(number);
  return known == bits_.end() || !value.is_bare() ||
         truncate((bits & known->zeros) | (~bits & known->ones), value.view.bytes()) == 0;
}

bool Facts::mentions(SymbolId symbol) const {
  const auto compares = [symbol](const Comparison& comparison) {
    return comparison.kind != Comparison::kNone &&
           (comparison.left.symbol == symbol || comparison.right.symbol == symbol);
  };
  const auto involves = [symbol](const Result& result) {
    return result.value.symbol == symbol || std::ranges::count(result.source.symbols, symbol) > 0;
  };
  return std::ranges::any_of(results_, involves) || mentions_bits(symbol) || compares(comparison_) ||
         std::ranges::count(bounds_, symbol, &Bound::symbol) > 0 ||
         std::ranges::any_of(outcomes_, compares, &Outcome::comparison);
}

/// Forgets what nothing can ask for again.
void Facts::forget_unreachable(std::vector<SymbolId> held) {
  const auto is_lost = [&](SymbolId symbol) {
    return symbol >= kEntrySymbols && std::ranges::find(held, symbol) == held.end();
  };
  // Each result comes after those that it was computed from.
  for (const Result& result : std::exchange(results_, {})) {
    if (std::ranges::none_of(result.source.symbols, is_lost)) {
      held.push_back(result.value.symbol);
      results_.push_back(result);
    }
  }
  std::erase_if(bounds_, [&](const Bound& bound) { return is_lost(bound.symbol); });
  std::erase_if(bits_, [&](const Bits& bits) { return is_lost(bits.symbol); });
  std::erase_if(outcomes_, [&](const Outcome& outcome) {
    return is_lost(outcome.comparison.left.symbol) || is_lost(outcome.comparison.right.symbol);
  });
}

void Facts::make_room(const std::vector<SymbolId>& held) {
  forget_unreachable(held);
  if (is_full()) {
    const auto newer_half = results_.begin() + (std::ssize(results_) / 2);
    const auto is_load = [](const Result& result) { return result.source.is_memory; };
    results_.erase(std::remove_if(results_.begin(), newer_half, is_load), newer_half);
    forget_unreachable(held);
  }
}

bool Facts::merge_rest(const Facts& other) {
  const bool same_source = comparison_.kind == Comparison::kNone || comparison_ == other.comparison_;
  bool has_lost = !same_source || (other.flags_ & ~flags_) != 0;
  flags_ |= other.flags_;
  signature_ = signature_ == other.signature_ ? signature_ : 0;
  comparison_.kind = same_source ? comparison_.kind : Comparison::kNone;
  if (outcomes_.empty() && bits_.empty() && results_.empty()) {
    return has_lost;
  }
  const auto keep_shared = [&](auto& ours, const auto& theirs) {
    const auto is_only_ours = [&](const auto& fact) {
      return std::ranges::find(theirs, fact) == theirs.end();
    };
    has_lost = (!ours.empty() && std::erase_if(ours, is_only_ours) > 0) || has_lost;
  };
  keep_shared(outcomes_, other.outcomes_);
  for (Bits& ours : bits_) {
    const auto theirs = std::ranges::find(other.bits_, ours.symbol, &Bits::symbol);
    const Bits shared = theirs != other.bits_.end()
                            ? Bits{ours.symbol, ours.zeros & theirs->zeros, ours.ones & theirs->ones}
                            : Bits{ours.symbol};
    has_lost = std::exchange(ours, shared) != shared || has_lost;
  }
  std::erase_if(bits_, [](const Bits& bits) { return (bits.zeros | bits.ones) == 0; });
  keep_shared(results_, other.results_);
  return has_lost;
}

bool Facts::merge(const Facts& other) {
  bool has_lost = false;
  size_t kept = 0;
  for (const Bound& bound : bounds_) {
    const auto theirs = std::ranges::find_if(other.bounds_, [&](const Bound& candidate) {
      return candidate.symbol == bound.symbol && candidate.view == bound.view;
    });
    has_lost = has_lost || theirs == other.bounds_.end() || !bound.range.contains(theirs->range);
    if (theirs != other.bounds_.end()) {
      bounds_[kept++] = {bound.symbol, bound.view, bound.range | theirs->range};
    }
  }
  bounds_.resize(kept);
  return merge_rest(other) || has_lost;
}

bool Facts::widen(const Facts& other) {
  const size_t lost = std::erase_if(bounds_, [&](const Bound& bound) {
    return std::ranges::none_of(other.bounds_, [&](const Bound& theirs) {
      return theirs.symbol == bound.symbol && theirs.view == bound.view && bound.range.contains(theirs.range);
    });
  });
  const bool has_lost = merge_rest(other) || lost != 0;
  if (has_lost) {
    set_flags(kAnyFlags);
  }
  return has_lost;
}

bool Facts::operator==(const Facts& other) const {
  const bool both_plain =
      comparison_.kind == Comparison::kNone && other.comparison_.kind == Comparison::kNone;
  return flags_ == other.flags_ && (both_plain || comparison_ == other.comparison_) &&
         bounds_ == other.bounds_ && outcomes_ == other.outcomes_ && bits_ == other.bits_ &&
         results_ == other.results_;
}

}  // namespace unspool
