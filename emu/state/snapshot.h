// A state as plain numbers, which an unwinder can be given. Comparison and diagnosis both read this.
#pragma once

#include "decode/unwind/memory.h"
#include "emu/state/state.h"

namespace unspool {

/// What unwinding one frame must give back. Each of the caller's values has a number of its own.
ApxContext callers_context(bool is_interrupt = false);

/// It reads the stack of its state, which must outlive it unchanged.
class Snapshot final : public Memory {
 public:
  struct Slot {
    uint64_t address;
    uint64_t bits;
  };

  /// How far from the rest of the frame an alloca or a realignment is taken to have put RSP.
  enum class Distance : uint8_t {
    /// Further than any code or immediate can make up for, so that no answer is right by chance.
    kHuge,
    kRealistic,
  };

  Snapshot(const State& state, uint64_t rip, Distance distance = Distance::kHuge);

  const ApxContext& registers() const { return registers_; }
  uint64_t rsp() const { return registers_.gpr[kRsp]; }
  /// Whether its distance from the caller's RSP is known.
  bool has_fixed_rsp() const { return has_fixed_rsp_; }
  /// Those that hold a value of the caller's or a stack address, and are not below RSP.
  std::vector<Slot> slots() const;

  /// Any other slot reads as noise, never as an error.
  bool read(uint64_t address, uint64_t& value) const override;
  /// Where the stack holds these bits.
  std::optional<uint64_t> find(uint64_t bits) const;

 private:
  ApxContext registers_;
  bool has_fixed_rsp_;
  Distance distance_;
  std::span<const Stack::Slot> stack_;
  mutable size_t last_read_ = 0;
};

}  // namespace unspool
