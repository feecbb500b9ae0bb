// What the records of an entry say, in terms that are the same for every version of the format.
#pragma once

#include "decode/tables/chain.h"

namespace unspool {

/// A bit for each general register, with room for APX's 32.
using GprSet = uint32_t;

/// One record, without its parents.
struct Description {
  struct MachineFrame {
    /// Where it starts to apply.
    uint32_t offset = 0;
    bool has_error_code = false;
    /// More of the frame is said to exist by then.
    bool has_more = false;
  };

  uint32_t prolog_size = 0;
  /// From this offset on, all of the record applies.
  uint32_t complete_from = 0;
  std::optional<Gpr> frame_register;
  uint32_t frame_offset = 0;
  /// From where the frame register is used; nothing if never.
  std::optional<uint32_t> frame_register_from;
  GprSet pushed = 0;
  /// A register may be pushed twice.
  uint32_t push_count = 0;
  GprSet saved = 0;
  uint16_t xmms_saved = 0;
  uint64_t allocated = 0;
  std::optional<MachineFrame> machine_frame;
  /// It describes nothing at all.
  bool is_empty = true;
  /// It describes a frame that exists before the first instruction.
  bool starts_with_frame = false;
  /// Epilogs are known from the record, and not from the code.
  bool lists_epilogs = false;
  /// Each of them has operations of its own, and all offsets are where instructions start.
  bool describes_epilogs = false;
};

Description describe_record(const UnwindInfo& info);

/// Code that is all unwound in one way, but for instructions that move RSP, jump or return.
struct SteadyStretch {
  Range range;
  /// The registers whose values that way depends on.
  GprSet bases = 0;
};

/// The stretch of `row` around `rva`. Its range is empty where there is none, as in a prolog.
SteadyStretch steady_stretch(const Module& module, const RuntimeFunction& row, Rva rva);

}  // namespace unspool
