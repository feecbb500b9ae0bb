#include "emu/repair/fragments.h"

#include <ranges>

#include "emu/check/comparison.h"
#include "emu/explore/entry_state.h"

namespace unspool::repair {
namespace {

/// Unwinding may change it, since no caller counts on it.
constexpr Gpr kScratch = kR11;

bool fits_a_code(int64_t offset) {
  return offset >= 0 && offset <= UINT32_MAX;
}

/// Allocations add up, so RSP can go further than one code counts.
bool is_in_frame(int64_t distance) {
  return distance >= 0 && distance <= kLargestFrame;
}

/// What leads back to the top of the stack: a register, or a slot that `reg` is to be loaded from.
struct Anchor {
  Gpr reg = kRsp;
  int64_t address = 0;
  std::optional<Place> slot;
};

std::vector<Anchor> anchors_of(const TrueFrame& frame) {
  std::vector<Anchor> anchors;
  if (const std::optional<int64_t> rsp = frame.pointer(kRsp)) {
    anchors.push_back({kRsp, *rsp});
    // Nothing does better, unless the frame is so large that saves do not reach across it.
    if (fits_a_code(frame.holdings.back().place.offset - *rsp)) {
      return anchors;
    }
  }
  const auto add_register = [&](Gpr reg) {
    if (const std::optional<int64_t> address = frame.pointer(reg)) {
      anchors.push_back({reg, *address});
    }
  };
  std::ranges::for_each(kNonvolatileGprs, add_register);
  for (const Holding& holding : frame.holdings) {
    if (holding.value == 0) {
      anchors.push_back({kScratch, holding.address, holding.place});
    }
  }
  // RAX comes last: a header cannot tell it from "no frame register", and only Windows takes it that way.
  std::ranges::for_each(std::views::reverse(kVolatileGprs), add_register);
  return anchors;
}

/// How far below a register a frame base must lie to reach the slots that count from `base`.
uint32_t reach_below(const TrueFrame& frame, uint8_t base, int64_t position) {
  int64_t lowest = position;
  for (const Holding& holding : frame.holdings) {
    if (holding.place.base == base && holding.place.offset >= position - kLargestFrameOffset) {
      lowest = std::min(lowest, holding.place.offset);
    }
  }
  return static_cast<uint32_t>(align_up(static_cast<uint64_t>(position - lowest), 16));
}

/// Lists steps in the order in which the unwinder takes them. Saves all count from one base, so a frame in
/// two areas has pops for the general registers of the other.
class Describer {
 public:
  Describer(const TrueFrame& frame, const Anchor& anchor, Gpr base)
      : frame_(frame), anchor_(anchor), base_(base), wanted_(frame.saved() & kNonvolatileBits) {}

  std::optional<WholeFrame> run() && {
    const uint32_t anchor_offset =
        anchor_.reg == kRsp ? 0 : reach_below(frame_, Place::kTop, anchor_.address);
    const bool has_one_base = base_ == anchor_.reg && !anchor_.slot;
    const int64_t anchored = anchor_.address - anchor_offset;
    const uint32_t base_offset = has_one_base    ? anchor_offset
                                 : base_ == kRsp ? 0
                                                 : reach_below(frame_, base_, 0);
    start_ = has_one_base ? Place{Place::kTop, anchored} : Place{base_, -int64_t{base_offset}};
    if (base_ != kRsp) {
      undone_.back().base = FrameBase{base_, base_offset};
    }
    // The anchor has to last until it has been used.
    const RegisterSet last = anchor_.slot ? 0 : gpr_bit(anchor_.reg);
    add_saves(~last);
    if (base_ != kRsp) {
      add_pops(kRsp, 0, INT64_MAX, ~last);
    }
    if (!add_anchor(anchor_offset, has_one_base) || !is_in_frame(kEntryOffset - anchored)) {
      return std::nullopt;
    }
    add_saves(last);
    move_to(add_pops(Place::kTop, anchored, kEntryOffset, kGprBits), kEntryOffset);
    for (Record& record : undone_) {
      std::ranges::reverse(record.steps);
    }
    return WholeFrame{{std::move(undone_)}, (frame_.in_place | restored_ | kRspBit | kRipBit)};
  }

 private:
  void add(const Step& step) { undone_.back().steps.push_back(step); }

  bool take(RegisterSet value) {
    const bool is_wanted = (value & wanted_ & ~restored_) != 0;
    restored_ |= is_wanted ? value : 0;
    return is_wanted;
  }

  bool is_in_reach(Place place) const {
    return place.base == start_.base && fits_a_code(place.offset - start_.offset);
  }

  /// Of several copies, the highest is the oldest, and the likeliest to last.
  void add_saves(RegisterSet values) {
    for (const Holding& holding : std::views::reverse(frame_.holdings)) {
      if (is_in_reach(holding.place) && take(holding.value & values)) {
        add(save_step(holding.value, holding.place.offset - start_.offset));
      }
    }
  }

  void move_to(int64_t from, int64_t to) {
    for (; from < to; from += kLargestAllocation) {
      add({.kind = Step::kAllocate,
           .amount = static_cast<uint32_t>(std::min(to - from, kLargestAllocation))});
    }
  }

  /// Returns where RSP is afterwards.
  int64_t add_pops(uint8_t base, int64_t rsp, int64_t end, RegisterSet values) {
    for (const auto& [place, value, address] : frame_.holdings) {
      if (place.base == base && is_in_frame(place.offset - rsp) && place.offset + 8 <= end &&
          take(value & values & kGprBits)) {
        move_to(rsp, place.offset);
        add({.kind = Step::kPush, .reg = register_number(value)});
        rsp = place.offset + 8;
      }
    }
    return rsp;
  }

  bool add_anchor(uint32_t offset, bool has_one_base) {
    if (anchor_.reg == kRsp) {
      return true;
    }
    if (anchor_.slot) {
      if (!is_in_reach(*anchor_.slot)) {
        return false;
      }
      add(save_step(gpr_bit(offset == 0 ? kRsp : anchor_.reg), anchor_.slot->offset - start_.offset));
      if (offset == 0) {
        return true;
      }
    }
    if (!has_one_base) {
      undone_.push_back({.base = FrameBase{anchor_.reg, offset}});
    }
    add({.kind = Step::kSetFrame});
    return true;
  }

  const TrueFrame& frame_;
  const Anchor& anchor_;
  Gpr base_;
  RegisterSet wanted_;
  RegisterSet restored_ = 0;
  /// What the offsets of saves count from.
  Place start_;
  std::vector<Record> undone_ = std::vector<Record>(1);
};

/// The registers that saves could count from.
std::vector<Gpr> bases_for(const TrueFrame& frame, const Anchor& anchor) {
  std::vector<Gpr> bases;
  const auto add = [&](uint8_t reg) {
    if (reg != kRax && reg != Place::kTop && std::ranges::count(bases, reg) == 0) {
      bases.push_back(Gpr{reg});
    }
  };
  if (!anchor.slot) {
    add(anchor.reg);
  }
  add(kRsp);
  for (const Holding& holding : frame.holdings) {
    add(anchor.reg != kRsp ? holding.place.base : Place::kTop);
  }
  return bases;
}

}  // namespace

std::vector<WholeFrame> describe_whole(const TrueFrame& frame) {
  constexpr size_t kMostWays = 8;
  std::vector<WholeFrame> ways;
  if (!frame.leads_to_caller()) {
    return ways;
  }
  for (const Anchor& anchor : anchors_of(frame)) {
    for (const Gpr base : bases_for(frame, anchor)) {
      std::optional<WholeFrame> way = Describer(frame, anchor, base).run();
      if (way && !ways.empty() && std::popcount(way->recovered) > std::popcount(ways.front().recovered)) {
        ways.clear();
      }
      if (way && ways.size() < kMostWays && (ways.empty() || way->recovered == ways.front().recovered)) {
        ways.push_back(std::move(*way));
      }
    }
  }
  return ways;
}

Step save_step(RegisterSet value, int64_t offset, uint32_t at) {
  return {(value & kXmmBits) != 0 ? Step::kSaveXmm : Step::kSave, register_number(value),
          static_cast<uint32_t>(offset), at};
}

RegisterSet restored_by(const Record& record) {
  RegisterSet restored = 0;
  for (const Step& step : record.steps) {
    if (step.kind == Step::kPush || step.kind == Step::kSave) {
      restored |= gpr_bit(step.reg);
    } else if (step.kind == Step::kSaveXmm && step.reg >= kFirstNonvolatileXmm) {
      restored |= xmm_bit(step.reg);
    }
  }
  return restored;
}

int64_t depth_of(const Record& primary) {
  int64_t depth = kEntryOffset;
  for (const Step& step : primary.steps) {
    if (step.kind == Step::kPush) {
      depth -= 8;
    } else if (step.kind == Step::kAllocate || step.kind == Step::kMachineFrame) {
      depth -= step.amount;
    }
  }
  return depth;
}

Fragment extend_primary(const Record& primary, const TrueFrame& frame) {
  Record record{.base = primary.base};
  const std::optional<int64_t> base = frame.pointer(primary.base ? primary.base->reg : kRsp);
  if (!base) {
    return {{record}, true};
  }
  const int64_t start = *base - (primary.base ? primary.base->offset : 0);
  if (const int64_t extra = depth_of(primary) - start; !primary.base && extra != 0 && fits_a_code(extra)) {
    record.steps.push_back({.kind = Step::kAllocate, .amount = static_cast<uint32_t>(extra)});
  }
  RegisterSet wanted = kNonvolatileBits & ~restored_by(primary);
  for (const auto& [place, value, address] : std::views::reverse(frame.holdings)) {
    if (place.base == Place::kTop && (value & wanted) != 0 && fits_a_code(place.offset - start)) {
      record.steps.push_back(save_step(value, place.offset - start));
      wanted &= ~value;
    }
  }
  return {{std::move(record)}, true};
}

}  // namespace unspool::repair
