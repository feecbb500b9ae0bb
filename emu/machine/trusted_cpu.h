#pragma once

#include <memory>
#include <vector>

#include "emu/machine/cpu.h"

namespace unspool {

/// Runs whole functions in place in Unicorn, some thirty times as fast as single steps. The code is not
/// screened first, so it must be real compiler output, such as a system's own ntdll.dll.
class TrustedCpu {
 public:
  enum class Outcome : uint8_t { kReturned, kHalted, kMemoryFault, kException, kOutOfBudget };

  static constexpr uint8_t kHalt = 0xf4;

  struct Exit {
    Outcome outcome;
    /// For `kHalted`, the address of the HLT.
    uint64_t rip;
    /// For `kReturned`.
    uint64_t rax = 0;
  };

  /// Maps a read-only copy of `code` at `address`, a multiple of 4 KiB. All other memory is the bus's.
  TrustedCpu(uint64_t address, Bytes code, uint64_t gs_base);
  ~TrustedCpu();
  TrustedCpu(const TrustedCpu&) = delete;
  TrustedCpu& operator=(const TrustedCpu&) = delete;

  /// What the caller must put at `rsp` before a call.
  static uint64_t return_address();

  /// Calls a function with four register arguments, for at most `budget` basic blocks.
  Exit call(uint64_t function, uint64_t rsp, const std::array<uint64_t, 4>& arguments, uint64_t budget,
            Bus& bus);

  /// A HLT at the start of a function hands it to the host. These are its arguments.
  std::array<uint64_t, 4> arguments() const;
  /// Returns from that function, and goes on with what is left of the call's budget.
  Exit return_with(uint64_t rax);

 private:
  class Engine;
  std::unique_ptr<Engine> engine_;
};

}  // namespace unspool
