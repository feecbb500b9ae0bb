#include "emu/repair/prologs.h"

#include <functional>
#include <map>
#include <ranges>

#include "emu/explore/entry_state.h"
#include "emu/repair/fragments.h"

namespace unspool::repair {
namespace {

/// A register that serves as the frame register, and where it points.
struct FramePointer {
  Gpr reg;
  int64_t address;
  /// The frame offset, if it is not to be chosen.
  std::optional<uint32_t> offset;
};

class PrologReader {
 public:
  PrologReader(const Territory& territory, std::span<const Probe> probes)
      : territory_(territory), probes_(probes) {
    for (const Probe& probe : probes) {
      if (probe.stop->rva < territory.entry) {
        continue;
      }
      if (offset_of(probe) > kLongestProlog) {
        break;
      }
      // Its frame shows what the instruction before it has done, so a prolog may end right there.
      start_.push_back(&probe);
      if (probe.needs_handler && start_.size() > 1) {
        break;
      }
    }
  }

  /// The format wants pushes first, so later ones are described as saves until this is called.
  void allow_late_pushes() { pushes_late_ = true; }

  /// Where in the stack a register points most often. Nothing if it never does.
  std::optional<int64_t> usual_address(Gpr reg) const {
    std::map<int64_t, uint64_t> weights;
    for (const Probe& probe : probes_) {
      if (const std::optional<int64_t> address = probe.frame().pointer(reg);
          address && !probe.may_be_epilog) {
        weights[*address] += probe.weight;
      }
    }
    const auto most = std::ranges::max_element(weights, {}, [](const auto& entry) { return entry.second; });
    return most != weights.end() ? std::optional(most->first) : std::nullopt;
  }

  /// Follows RSP down to `deepest` at most.
  Record from_rsp(int64_t deepest) {
    begin();
    const int64_t depth = final_depth(deepest);
    is_built_ = [depth](const TrueFrame& frame) { return frame.pointer(kRsp) == depth; };
    for (const Probe* probe : start_) {
      if (const std::optional<int64_t> rsp = probe->frame().pointer(kRsp); rsp >= depth) {
        grow_to(*rsp, *probe);
      }
    }
    return finish();
  }

  std::optional<Record> from_frame_pointer(const FramePointer& pointer) {
    const auto setting = find_setting(pointer);
    if (!setting) {
      return std::nullopt;
    }
    const auto [where, offset] = *setting;
    begin();
    is_built_ = [pointer](const TrueFrame& frame) { return frame.pointer(pointer.reg) == pointer.address; };
    for (const Probe* probe : start_) {
      if (const std::optional<int64_t> rsp = probe->frame().pointer(kRsp); rsp && probe <= where) {
        grow_to(*rsp, *probe);
      }
    }
    // The base need not be where RSP ever was, as long as both codes apply from the same instruction.
    allocate(pointer.address - offset, *where);
    record_.base = FrameBase{pointer.reg, offset};
    record_.steps.push_back({.kind = Step::kSetFrame, .at = offset_of(*where)});
    return depth_ == pointer.address - offset ? std::optional(finish()) : std::nullopt;
  }

 private:
  uint32_t offset_of(const Probe& probe) const { return probe.stop->rva - territory_.entry; }

  void begin() {
    record_ = {};
    depth_ = kEntryOffset;
    if (territory_.is_interrupt && !start_.empty()) {
      depth_ = std::clamp(start_.front()->frame().pointer(kRsp).value_or(0), kEntryOffset - 8, kEntryOffset);
      record_.steps.push_back({.kind = Step::kMachineFrame,
                               .amount = static_cast<uint32_t>(kEntryOffset - depth_),
                               .at = offset_of(*start_.front())});
    }
  }

  int64_t final_depth(int64_t deepest) const {
    int64_t depth = kEntryOffset;
    for (const Probe* probe : start_) {
      const int64_t rsp = probe->frame().pointer(kRsp).value_or(depth);
      depth = rsp >= std::max(deepest, -kLargestFrame) ? std::min(depth, rsp) : depth;
    }
    return depth;
  }

  /// Whether a code for the slot, from `first` on, would never restore a wrong value while the frame stands.
  bool lasts(const Holding& holding, const Probe& first) const {
    return std::ranges::all_of(probes_, [&](const Probe& probe) {
      const TrueFrame& frame = probe.frame();
      const bool applies = offset_of(probe) >= offset_of(first) && !probe.may_be_epilog && is_built_(frame) &&
                           frame.pointer(kRsp).value_or(INT64_MIN) <= holding.place.offset;
      return !applies || (probe.recoverable & holding.value) == 0 ||
             frame.holds(holding.place, holding.value);
    });
  }

  void allocate(int64_t rsp, const Probe& probe) {
    if (rsp < depth_ && depth_ - rsp <= UINT32_MAX) {
      record_.steps.push_back({Step::kAllocate, 0, static_cast<uint32_t>(depth_ - rsp), offset_of(probe)});
      depth_ = rsp;
    }
  }

  bool may_push() const {
    const auto makes_room = [](const Step& step) { return step.kind == Step::kAllocate && step.amount > 8; };
    return pushes_late_ || std::ranges::none_of(record_.steps, makes_room);
  }

  void grow_to(int64_t rsp, const Probe& probe) {
    for (const Holding& holding : std::views::reverse(probe.frame().holdings)) {
      const bool is_next = holding.place == Place{Place::kTop, depth_ - 8} && depth_ - 8 >= rsp;
      if (is_next && (holding.value & kGprBits & kNonvolatileBits & ~restored_by(record_)) != 0 &&
          may_push() && lasts(holding, probe)) {
        record_.steps.push_back({Step::kPush, register_number(holding.value), 0, offset_of(probe)});
        depth_ -= 8;
      }
    }
    allocate(rsp, probe);
  }

  /// Saves count from the finished frame, so none applies before that.
  Record finish() {
    const uint32_t built_at = record_.steps.empty() ? 0 : record_.steps.back().at;
    RegisterSet wanted = kNonvolatileBits & ~restored_by(record_);
    for (const Probe* probe : start_) {
      if (offset_of(*probe) < built_at || !is_built_(probe->frame())) {
        continue;
      }
      for (const Holding& holding : probe->frame().holdings) {
        const int64_t offset = holding.place.offset - depth_;
        if ((holding.value & wanted) != 0 && holding.place.base == Place::kTop && offset >= 0 &&
            offset <= UINT32_MAX && lasts(holding, *probe)) {
          record_.steps.push_back(save_step(holding.value, offset, offset_of(*probe)));
          wanted &= ~holding.value;
        }
      }
    }
    record_.prolog_size = record_.steps.empty() ? 0 : record_.steps.back().at;
    return record_;
  }

  /// The lowest save that a base below the register could reach.
  int64_t lowest_save(int64_t address) const {
    int64_t lowest = address;
    for (const Probe* probe : start_) {
      for (const auto& [place, value, unused] : probe->frame().holdings) {
        if (value != 0 && place.base == Place::kTop && place.offset >= address - kLargestFrameOffset) {
          lowest = std::min(lowest, place.offset);
        }
      }
    }
    return lowest;
  }

  /// Where the frame register starts to count, and its offset: best where RSP itself is a base that will do.
  std::optional<std::pair<const Probe*, uint32_t>> find_setting(const FramePointer& pointer) const {
    const int64_t lowest = lowest_save(pointer.address);
    const Probe* first = nullptr;
    for (const Probe* probe : start_) {
      const std::optional<int64_t> rsp = probe->frame().pointer(kRsp);
      if (probe->frame().pointer(pointer.reg) != pointer.address) {
        continue;
      }
      first = first != nullptr ? first : probe;
      if (!rsp) {
        break;
      }
      const int64_t offset = pointer.address - *rsp;
      const bool will_do = pointer.offset ? offset == *pointer.offset : *rsp <= lowest;
      if (will_do && offset >= 0 && offset <= kLargestFrameOffset && offset % 16 == 0) {
        return std::pair(probe, static_cast<uint32_t>(offset));
      }
    }
    if (first == nullptr) {
      return std::nullopt;
    }
    const int64_t bottom = std::min(lowest, first->frame().pointer(kRsp).value_or(lowest));
    const uint64_t offset =
        pointer.offset.value_or(align_up(static_cast<uint64_t>(pointer.address - bottom), 16));
    if (pointer.address - bottom > kLargestFrameOffset) {
      return std::nullopt;
    }
    return std::pair(first, static_cast<uint32_t>(offset));
  }

  const Territory& territory_;
  std::span<const Probe> probes_;
  /// Those that a prolog can hold.
  std::vector<const Probe*> start_;

  bool pushes_late_ = false;

  Record record_;
  int64_t depth_ = kEntryOffset;
  /// Whether a frame is the one that the record is meant for.
  std::function<bool(const TrueFrame&)> is_built_;
};

}  // namespace

std::vector<Record> propose_prologs(const Territory& territory, std::span<const Probe> probes) {
  PrologReader reader(territory, probes);
  std::vector<Record> records;
  const auto add = [&](std::optional<Record> record) {
    if (record && std::ranges::count(records, *record) == 0) {
      records.push_back(std::move(*record));
    }
  };
  const auto add_frame_pointer = [&](Gpr reg, std::optional<uint32_t> offset) {
    if (const std::optional<int64_t> address =
            reg != kRax && reg != kRsp ? reader.usual_address(reg) : std::nullopt) {
      add(reader.from_frame_pointer({reg, *address, offset}));
    }
  };
  const std::optional<Record> old =
      territory.old_primary ? record_from(territory.old_primary->info) : std::nullopt;
  if (old && old->base) {
    add_frame_pointer(old->base->reg, old->base->offset);
    add_frame_pointer(old->base->reg, std::nullopt);
  }
  add(reader.from_rsp(INT64_MIN));
  add(reader.from_rsp(reader.usual_address(kRsp).value_or(kEntryOffset)));
  for (const Gpr reg : kNonvolatileGprs) {
    add_frame_pointer(reg, std::nullopt);
  }
  for (const Gpr reg : kVolatileGprs) {
    add_frame_pointer(reg, std::nullopt);
  }
  reader.allow_late_pushes();
  add(reader.from_rsp(INT64_MIN));
  return records;
}

}  // namespace unspool::repair
