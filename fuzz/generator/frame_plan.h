#pragma once

#include <vector>

#include "decode/registers.h"
#include "fuzz/generator/choices.h"

namespace unspool {

/// What is on top of the stack at the first instruction.
enum class EntryKind : uint8_t { kCall, kMachineFrame, kMachineFrameWithErrorCode };

/// A register in a slot that is counted from the frame base.
struct Save {
  uint8_t reg = 0;
  bool is_xmm = false;
  uint64_t offset = 0;
};

/// The shape of one generated function's frame.
struct FramePlan {
  uint8_t version = 1;
  /// Only in version 3.
  bool uses_apx = false;
  EntryKind entry = EntryKind::kCall;
  uint8_t handler_flags = 0;

  bool pushes_flags = false;
  bool starts_with_rex = false;
  std::vector<Gpr> pushes;
  uint64_t size = 0;
  bool probes = false;

  /// RAX stands for none.
  Gpr frame_register = kRax;
  uint64_t frame_offset = 0;
  /// The frame register is set after this many pushes, as GCC does; zero if after the allocation.
  size_t sets_frame_after = 0;
  /// The body moves RSP.
  bool is_dynamic = false;

  /// In the caller's home area, stored before anything is pushed.
  std::vector<Save> home_saves;
  std::vector<Save> saves;
  /// For chained fragments to save.
  std::vector<Save> spare_saves;
  bool exits_in_prolog = false;

  bool has_frame_register() const { return frame_register != kRax; }
  /// From the frame base up to the return address.
  uint64_t depth_of_base() const;
  /// From the frame register to the slot that is popped first.
  int64_t distance_to_pops() const;
  /// Pushes that follow the frame register are found from RSP, which must then stay where it is.
  bool may_move_rsp() const {
    return has_frame_register() && (sets_frame_after == 0 || sets_frame_after == pushes.size());
  }
  bool can_call() const { return size >= 32; }
};

/// A valid plan: RSP is aligned wherever that matters, and no two slots overlap.
FramePlan plan_frame(Choices& choices, bool may_have_machine_frame, bool favours_handlers, bool is_version_3);

}  // namespace unspool
