#include "emu/state/symbols.h"

#include <optional>
#include <unordered_set>

namespace unspool {
namespace {

/// `outer` with `inner` in the place of its symbol, if a value can express that.
std::optional<Value> substitute(const Value& outer, Value inner) {
  if (inner.is_on_stack() && (outer.scale != 1 || outer.view != View() || outer.is_on_stack())) {
    return std::nullopt;
  }
  if (inner.is_fixed()) {
    inner.offset = outer.view.of(inner.offset);
  } else if (inner.is_bare() && inner.view.bytes() >= outer.view.bytes()) {
    inner.view = outer.view;
  } else if (!outer.view.range().contains(
                 inner.view.range().times(inner.scale).plus({inner.offset, inner.offset}))) {
    return std::nullopt;
  }
  const int scale = inner.scale * outer.scale;
  if (scale != static_cast<int16_t>(scale)) {
    return std::nullopt;
  }
  inner.scale = static_cast<int16_t>(scale);
  inner.offset = wrapping_add(outer.offset, wrapping_multiply(inner.offset, outer.scale));
  inner.tags |= outer.tags;
  return inner;
}

}  // namespace

Interval Symbols::known_numbers(const Value& value) const {
  const Meaning& source = meaning(value);
  if (value.is_on_stack() || !has_known(value)) {
    return Interval::none();
  }
  if (value.is_fixed()) {
    return {value.offset, value.offset};
  }
  const Interval own = source.kind == Meaning::kChoice ? source.known_numbers : source.range;
  const Interval viewed = value.view.range().contains(own) ? own : value.view.range();
  return own.is_empty() ? own : viewed.times(value.scale).plus({value.offset, value.offset});
}

Interval Symbols::known_offsets(const Value& value) const {
  const Meaning& source = meaning(value);
  if (value.is_on_stack()) {
    return known_numbers(value.tagged(0));
  }
  if (!source.has_stack || value.scale != 1 || value.view != View()) {
    return Interval::none();
  }
  return source.kind == Meaning::kChoice ? source.known_offsets.plus({value.offset, value.offset})
                                         : Interval();
}

std::vector<Value> Symbols::alternatives(const Value& value, size_t most,
                                         const std::function<bool(const Value&)>& is_worth_opening) const {
  if (meaning(value).kind != Meaning::kChoice) {
    return {value};
  }
  std::vector<Value> found;
  std::vector<Value> open = {value};
  std::unordered_set<uint64_t> seen;
  while (!open.empty()) {
    const Value next = open.back();
    open.pop_back();
    if (!seen.insert(next.hash()).second) {
      continue;
    }
    const Meaning& choice = meaning(next);
    if (choice.kind != Meaning::kChoice || seen.size() > most || !is_worth_opening(next)) {
      found.push_back(next);
      continue;
    }
    for (const Value& side : {choice.second, choice.first}) {
      if (const std::optional<Value> opened = substitute(next, side)) {
        open.push_back(*opened);
      } else {
        found.push_back(Value::of(kAnyNumber).tagged(next.tags));
      }
    }
  }
  return found;
}

}  // namespace unspool
