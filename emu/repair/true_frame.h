// Where the caller's values are at one instruction, as the code alone shows it.
#pragma once

#include "decode/unwind/memory.h"
#include "emu/state/state.h"

namespace unspool::repair {

/// A stack slot.
struct Place {
  /// As a base, it stands for the RSP that the caller gets back.
  static constexpr uint8_t kTop = kMostGprs;

  /// `kTop` wherever the distance from that is known. Otherwise a register that points near the slot.
  uint8_t base = kTop;
  int64_t offset = 0;

  auto operator<=>(const Place&) const = default;
};

/// A slot that an unwinder can use.
struct Holding {
  Place place;
  /// The one register whose value at entry it holds. Empty if it holds a stack address.
  RegisterSet value = 0;
  /// That address, from the top.
  int64_t address = 0;

  auto operator<=>(const Holding&) const = default;
};

/// Only facts, so what holds on several paths is what their frames have in common.
struct TrueFrame {
  /// The nonvolatile registers that still hold the caller's values.
  RegisterSet in_place = 0;
  /// The registers that point a known distance from the top, and those distances.
  uint32_t pointing = 0;
  std::array<int64_t, kRegisterCount> pointers{};
  /// Sorted.
  std::vector<Holding> holdings;

  /// Replaces the contents, and keeps the storage.
  void read(const State& state);

  std::optional<int64_t> pointer(unsigned reg) const {
    return (pointing & gpr_bit(reg)) != 0 ? std::optional(pointers[reg]) : std::nullopt;
  }
  bool holds(Place place, RegisterSet value) const {
    return std::ranges::binary_search(holdings, Holding{place, value});
  }
  /// The values that are in some slot.
  RegisterSet saved() const;
  /// Whether the return address is in its slot, and a register or a slot points near that.
  bool leads_to_caller() const;
  /// Whether it is as it was at the first instruction of a function that was called.
  bool is_empty() const;

  auto operator<=>(const TrueFrame&) const = default;
};

TrueFrame common_part(const TrueFrame& one, const TrueFrame& other);

inline constexpr RegisterSet kGprBits = UINT16_MAX | kApxBits;
inline constexpr RegisterSet kXmmBits = kRipBit - xmm_bit(kFirstNonvolatileXmm);
/// The registers that a function must give back, without RSP and RIP.
inline constexpr RegisterSet kNonvolatileBits = [] {
  RegisterSet set = kXmmBits | kApxBits;
  for (const Gpr reg : kNonvolatileGprs) {
    set |= gpr_bit(reg);
  }
  return set;
}();

/// The number that instructions give the one register of a set.
constexpr uint8_t register_number(RegisterSet one) {
  const auto bit = static_cast<unsigned>(std::countr_zero(one));
  return static_cast<uint8_t>((one & kGprBits) != 0 ? bit : bit - kRegisterCount + kFirstNonvolatileXmm);
}

/// A machine of which the facts of a frame are true, and no others, for an unwinder to be tried on.
class FrameSample final : public Memory {
 public:
  /// `caller` is what unwinding must give. Both it and the frame must outlive the sample.
  FrameSample(const TrueFrame& frame, const ApxContext& caller, uint64_t rip);

  const ApxContext& registers() const { return registers_; }
  bool read(uint64_t address, uint64_t& value) const override;

 private:
  const TrueFrame& frame_;
  const ApxContext& caller_;
  ApxContext registers_;
};

}  // namespace unspool::repair
