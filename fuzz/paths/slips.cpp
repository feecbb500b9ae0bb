#include "fuzz/paths/slips.h"

#include <vector>

namespace unspool::paths {
namespace {

struct SlipKind {
  std::string_view name;
  /// Higher for those that only some paths show, and for those that few functions have a place for.
  unsigned weight;
};

constexpr auto kSlipKinds = std::to_array<SlipKind>({
    {"none", 0},
    {"clobber", 4},
    {"clobber-xmm", 4},
    {"clobber-by-cmov", 3},
    {"clobber-frame-register", 1},
    {"stray-push", 2},
    {"store-on-save", 3},
    {"store-too-far", 4},
    {"chosen-pointer-too-far", 6},
    {"loop-too-far", 6},
    {"string-too-far", 8},
    {"aligned-store-too-far", 4},
    {"opposite-test", 4},
    {"no-home-area", 3},
    {"callee-clobbers", 2},
    {"callee-stores-too-far", 4},
    {"missing-save", 1},
    {"skipped-save", 4},
    {"save-below-rsp", 1},
    {"missing-restore", 2},
    {"wrong-release", 1},
    {"release-from-rsp", 3},
    {"wrong-pops", 1},
    {"instruction-in-epilog", 1},
    {"tail-jump-without-rex", 2},
    {"missing-code", 1},
    {"wrong-operand", 1},
    {"wrong-code-offset", 1},
    {"wrong-frame-offset", 1},
    {"unlisted-epilog", 2},
    {"wrong-case", 3},
    {"wrong-landing-pad", 4},
    {"no-entry", 1},
    {"entry-ends-early", 1},
    {"wrong-boundary", 3},
    {"wrong-parent", 3},
    {"unchained", 2},
});
static_assert(kSlipKinds.size() == kSlipCount);

}  // namespace

std::string_view slip_name(Slip slip) {
  return kSlipKinds[static_cast<size_t>(slip)].name;
}

Slips Slips::choose(unsigned kind, unsigned place, unsigned variant) const {
  std::vector<size_t> lots;
  for (size_t slip = 0; slip < kSlipCount; ++slip) {
    if (places_[slip] > 0) {
      lots.insert(lots.end(), kSlipKinds[slip].weight, slip);
    }
  }
  Slips slips;
  if (!lots.empty()) {
    const size_t slip = lots[kind % lots.size()];
    slips.chosen_ = static_cast<Slip>(slip);
    slips.place_ = place % places_[slip];
    slips.variant_ = variant;
  }
  return slips;
}

bool Slips::here(Slip slip) {
  const unsigned place = places_[static_cast<size_t>(slip)]++;
  return slip == chosen_ && place == place_;
}

}  // namespace unspool::paths
