#include "fuzz/generator/frame_plan.h"

namespace unspool {
namespace {

/// Each side of every limit in the format: 128, 512K, 1M, and the 2G and 4G of the instructions and codes.
constexpr auto kEdgeSizes =
    std::to_array<uint64_t>({120, 128, 136, 0x1008, 0x7fff0, 0x7fff8, 0x80000, 0x80008, 0x80048, 0xffff8,
                             0x100000, 0x100008, 0x100058, 0x7ffffff8, 0x80000000, 0xfffffff0, 0xfffffff8});
constexpr uint64_t kHomeArea = 32;

class Planner {
 public:
  explicit Planner(Choices& choices) : choices_(choices) {}

  FramePlan plan(bool may_have_machine_frame, bool favours_handlers, bool is_version_3) && {
    plan_.version = is_version_3 ? 3 : (choices_.one_in(5) ? 2 : 1);
    plan_.uses_apx = is_version_3 && choices_.below(3) != 0;
    if (plan_.uses_apx) {
      gprs_.insert(gprs_.end(), kNonvolatileApxGprs.begin(), kNonvolatileApxGprs.end());
    }
    if (choices_.one_in(8) && may_have_machine_frame) {
      plan_.entry = choices_.pick({EntryKind::kMachineFrame, EntryKind::kMachineFrameWithErrorCode});
    }
    plan_.handler_flags =
        static_cast<uint8_t>(favours_handlers || choices_.one_in(3) ? choices_.below(4) : 0);
    plan_pushes_and_size(favours_handlers);
    plan_frame_register();
    plan_saves();
    plan_.exits_in_prolog = choices_.one_in(3) && !plan_.saves.empty() && plan_.entry == EntryKind::kCall;
    return std::move(plan_);
  }

 private:
  void plan_pushes_and_size(bool needs_calls) {
    for (unsigned count = choices_.one_in(8) ? 8 : choices_.below(4); count > 0; --count) {
      plan_.pushes.push_back(choices_.take(gprs_));
    }
    plan_.starts_with_rex = choices_.one_in(4);
    plan_.pushes_flags = choices_.one_in(10);
    plan_.size = choices_.one_in(3) ? choices_.pick(kEdgeSizes)
                                    : (8 * uint64_t{choices_.below(40)}) + (needs_calls ? kHomeArea : 0);
    plan_.probes = choices_.one_in(2) && plan_.size >= 0x1000;
    const uint64_t pushed = plan_.pushes.size() + (plan_.pushes_flags ? 1 : 0) +
                            (plan_.entry == EntryKind::kMachineFrameWithErrorCode ? 1 : 0);
    // The size is the interesting part, so the pushes give way.
    if (plan_.can_call() && (8 + (8 * pushed) + plan_.size) % 16 != 0) {
      toggle_push();
    }
    // Version 2 only finds pushed flags behind a pushed register.
    if (plan_.version == 2 && plan_.pushes_flags && plan_.pushes.empty()) {
      plan_.pushes_flags = false;
      toggle_push();
    }
  }

  void toggle_push() {
    if (gprs_.empty()) {
      gprs_.push_back(plan_.pushes.back());
      plan_.pushes.pop_back();
    } else {
      plan_.pushes.push_back(choices_.take(gprs_));
    }
  }

  void plan_frame_register() {
    if (!choices_.one_in(2) || plan_.pushes.empty()) {
      return;
    }
    // Version 2 needs the pushes in one run of codes.
    const size_t early = plan_.version == 2 ? plan_.pushes.size() : 1 + choices_.below(plan_.pushes.size());
    plan_.sets_frame_after = choices_.one_in(3) ? early : 0;
    plan_.frame_register =
        plan_.pushes[choices_.below(plan_.sets_frame_after != 0 ? early : plan_.pushes.size())];
    // No version can name one of APX's.
    if (plan_.frame_register >= kR16) {
      plan_.frame_register = kRax;
      plan_.sets_frame_after = 0;
      return;
    }
    plan_.frame_offset = choices_.one_in(2) ? 16 * uint64_t{choices_.below(16)} : 0;
    plan_.is_dynamic = choices_.one_in(2) && plan_.may_move_rsp();
  }

  void plan_saves() {
    const bool has_home_area =
        plan_.entry == EntryKind::kCall && plan_.depth_of_base() < INT32_MAX - kHomeArea;
    for (uint64_t slot = 0, count = choices_.one_in(4) ? 1 + choices_.below(4) : 0;
         has_home_area && slot < count && !gprs_.empty(); ++slot) {
      plan_.home_saves.push_back({choices_.take(gprs_), false, plan_.depth_of_base() + 8 + (8 * slot)});
    }
    // Offsets cannot be negative, so a frame base above the allocation reaches none of it.
    if (plan_.sets_frame_after == 0 && plan_.size >= kHomeArea + 16) {
      add_saves(plan_.saves);
      add_saves(plan_.spare_saves);
    }
  }

  void add_saves(std::vector<Save>& saves) {
    for (unsigned count = choices_.below(4); count > 0; --count) {
      const uint64_t top = (plan_.size - 16) & ~uint64_t{15};
      const uint64_t step = 16 * uint64_t{choices_.below(4)};
      const uint64_t cell = choices_.pick(
          {kHomeArea + step, top - step, kHomeArea + 64 + step, 0x80000 - step, 0x100000 - step});
      if (cell < kHomeArea || cell > top || std::ranges::count(cells_, cell) > 0) {
        continue;
      }
      cells_.push_back(cell);
      if (choices_.one_in(2) || gprs_.empty()) {
        saves.push_back({choices_.take(xmms_), true, cell});
      } else {
        saves.push_back({choices_.take(gprs_), false, cell + (8 * uint64_t{choices_.below(2)})});
      }
    }
  }

  Choices& choices_;
  FramePlan plan_;
  std::vector<Gpr> gprs_{kRbp, kRbx, kRsi, kRdi, kR12, kR13, kR14, kR15};
  std::vector<uint8_t> xmms_{6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  std::vector<uint64_t> cells_;
};

}  // namespace

uint64_t FramePlan::depth_of_base() const {
  const uint64_t flags = pushes_flags ? 8 : 0;
  return flags + (sets_frame_after != 0 ? 8 * sets_frame_after : (8 * pushes.size()) + size);
}

int64_t FramePlan::distance_to_pops() const {
  const uint64_t from_base = sets_frame_after != 0 ? 8 * (sets_frame_after - pushes.size()) : size;
  return static_cast<int64_t>(from_base - frame_offset);
}

FramePlan plan_frame(Choices& choices, bool may_have_machine_frame, bool favours_handlers,
                     bool is_version_3) {
  return Planner(choices).plan(may_have_machine_frame, favours_handlers, is_version_3);
}

}  // namespace unspool
