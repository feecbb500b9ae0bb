#include "emu/machine/conditions.h"

#include <algorithm>

namespace unspool {

void Conditions::compare(const Comparison& comparison, FlagSet possible, uint32_t step) {
  const auto* earlier = std::ranges::find(assumed_, comparison, &Fact::comparison);
  current_ = earlier != assumed_.end() ? *earlier : Fact{comparison, possible, step};
}

void Conditions::assume(FlagSet set) {
  current_.possible &= set;
  if (current_.comparison.left == 0) {
    return;
  }
  auto* replaced =
      std::ranges::find(assumed_.begin(), assumed_.end() - 1, current_.comparison, &Fact::comparison);
  std::move_backward(assumed_.begin(), replaced, replaced + 1);
  assumed_.front() = current_;
}

std::optional<uint64_t> Conditions::bound(uint64_t label) const {
  constexpr FlagSet kBelow = where_set(kCarry);
  constexpr FlagSet kBelowOrEqual = kBelow | where_set(kZero);
  for (const Fact& fact : assumed_) {
    const Comparison& comparison = fact.comparison;
    const bool only_equal = (fact.possible & ~where_set(kZero)) == 0;
    if (comparison.left == label && comparison.subtracts && comparison.with_constant && !only_equal &&
        (fact.possible & ~kBelowOrEqual) == 0) {
      return comparison.right + ((fact.possible & ~kBelow) != 0 ? 1 : 0);
    }
  }
  return std::nullopt;
}

}  // namespace unspool
