#pragma once

#include "emu/execute/data_memory.h"

namespace unspool {

/// The arguments of a call that are small known numbers.
struct Arguments {
  static constexpr int32_t kUnknown = INT32_MIN;

  std::array<int32_t, 4> numbers = {kUnknown, kUnknown, kUnknown, kUnknown};

  static Arguments in(const State& state) {
    Arguments arguments;
    std::ranges::transform(kArgumentGprs, arguments.numbers.begin(), [&](Gpr reg) {
      const Value& value = state.gprs[reg];
      const auto number = static_cast<int32_t>(value.offset);
      return value == Value::number(number) ? number : kUnknown;
    });
    return arguments;
  }

  auto operator<=>(const Arguments&) const = default;
};

/// What a call does to its caller. The defaults are what the calling convention allows.
struct CallEffects {
  static constexpr uint32_t kNonvolatileGprMask = 0xf0f8 | kApxBits;
  static constexpr uint16_t kNonvolatileXmmMask = 0xffc0;
  static constexpr SlotSet kHomeArea = 0xf;

  uint32_t gprs_kept = kNonvolatileGprMask;
  uint16_t xmms_kept = kNonvolatileXmmMask;
  Writes writes{.slots = kHomeArea};
  /// It makes its stores through arguments on every call.
  bool always_writes = false;
  /// What it adds to RSP. The symbol, if there is one, is a register at the call or else unknown.
  Value stack_move;
  /// What it leaves in RAX, if that is a number, or a register at the call plus a number.
  std::optional<Value> result;
  FlagSet flags = kAnyFlags;
  /// Under a private convention, a caller may keep values below RSP.
  bool keeps_red_zone = false;
  bool returns = true;
  /// These effects come from the callee's code.
  bool is_seen = false;
};

/// What a call does that may go to either of two functions.
inline CallEffects either_of(CallEffects one, const CallEffects& other) {
  if (!one.returns || !other.returns) {
    return one.returns ? one : other;
  }
  one.gprs_kept &= other.gprs_kept;
  one.xmms_kept &= other.xmms_kept;
  one.writes.add(other.writes);
  one.always_writes = false;
  one.stack_move = one.stack_move == other.stack_move ? one.stack_move : Value::of(kEntrySymbols);
  one.result = one.result == other.result ? one.result : std::nullopt;
  one.flags |= other.flags;
  one.keeps_red_zone = one.keeps_red_zone && other.keeps_red_zone;
  one.is_seen = one.is_seen && other.is_seen;
  return one;
}

}  // namespace unspool
