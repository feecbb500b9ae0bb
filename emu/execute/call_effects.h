#pragma once

#include "emu/execute/data_memory.h"

namespace unspool {

/// What a call does to its caller. The defaults are what the calling convention allows.
struct CallEffects {
  static constexpr uint32_t kNonvolatileGprMask = 0xf0f8;
  static constexpr uint16_t kNonvolatileXmmMask = 0xffc0;
  static constexpr SlotSet kHomeArea = 0xf;

  uint32_t gprs_kept = kNonvolatileGprMask;
  uint16_t xmms_kept = kNonvolatileXmmMask;
  Writes writes{.slots = kHomeArea};
  /// It makes its stores through arguments on every call.
  bool always_writes = false;
  /// What it adds to RSP. The symbol, if there is one, is a register at the call or else unknown.
  Value stack_move;
  /// Under a private convention, a caller may keep values below RSP.
  bool keeps_red_zone = false;
  bool returns = true;
  /// These effects come from the callee's code.
  bool is_seen = false;
};

}  // namespace unspool
