// A CPU that only runs code, and shows its registers before each instruction.
#pragma once

#include <functional>
#include <memory>
#include <span>

#include "decode/registers.h"

namespace unspool {

/// It has one block of memory, whose lower part is code. An interface, so that a test can put the real CPU
/// in the emulator's place.
class SteppingCpu {
 public:
  static constexpr uint64_t kBase = 0x180000000;
  static constexpr size_t kCodeSize = 0x4000;
  static constexpr size_t kMemorySize = 0x10000;

  enum class Next : uint8_t {
    kGoOn,
    /// Go on with the registers as the observer has changed them.
    kJump,
    kStop,
  };
  /// It may be called again for the same instruction: after `kJump`, and for each round of a REP prefix.
  using Observer = std::function<Next(Context& registers)>;

  virtual ~SteppingCpu() = default;

  /// The bytes from `kBase` on.
  virtual std::span<uint8_t> memory() = 0;
  /// Must be called between a change to the code and the next run.
  virtual void forget_code() = 0;
  /// Runs until the observer stops it. Returns false if an instruction faults first.
  virtual bool run(const Context& start, const Observer& observer) = 0;
};

/// Runs the code in place in Unicorn. It is not screened first, so it must be made of valid instructions.
std::unique_ptr<SteppingCpu> open_stepping_cpu();

}  // namespace unspool
