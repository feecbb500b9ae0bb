#pragma once

#include "emu/machine/records.h"
#include "emu/machine/workbench.h"
#include "emu/run/guest_memory.h"

namespace unspool {

/// Executes instructions exactly, or not at all.
class Thread {
 public:
  enum class Step : uint8_t {
    kDone,
    kCalled,
    kReturned,
    /// Nothing has changed, and `exception()` says why.
    kException,
    /// `int 0x29`, which no handler sees.
    kFastFail,
    /// The emulator cannot give this instruction's exact result.
    kUnsupported,
  };

  Thread(Workbench& bench, GuestMemory& memory, uint64_t gs_base)
      : bench_(bench), memory_(memory), gs_base_(gs_base) {}

  Step step();
  const ExceptionRecord& exception() const { return exception_; }
  /// Whether the last step was an indirect jump just after RSP was loaded, as in `__builtin_longjmp`.
  bool has_jumped_with_new_rsp() const { return has_jumped_with_new_rsp_; }
  /// Whether MXCSR has been read. Unicorn does not set its exception flags.
  bool has_read_mxcsr() const { return has_read_mxcsr_; }

  /// The most instructions that such a jump takes, from its first change of RBP or RSP.
  static constexpr uint64_t kLongestNonlocalJump = 6;

  ApxContext registers;
  uint32_t eflags = 0x202;
  /// R16 to R29.
  std::array<uint64_t, kR30 - kR16> volatile_apx{};

 private:
  uint64_t& rsp() { return registers.gpr[kRsp]; }
  uint64_t address_of(const Instruction& instruction) const;
  std::optional<uint64_t> read(const Operand& operand, const Instruction& instruction);

  Step execute(const Instruction& instruction);
  Step execute_apx(const Instruction& instruction);
  void exchange_loans(const apx::Recipe& recipe);
  std::optional<Step> model(const Instruction& instruction);
  std::optional<Step> model_integers(const Instruction& instruction);
  std::optional<Step> model_x87(const Instruction& instruction);
  Step write(const Operand& operand, const Instruction& instruction, uint64_t bits);
  Step move_integer(const Instruction& instruction);
  Step combine_integers(const Instruction& instruction);
  Step push_or_pop(const Instruction& instruction);
  Step count_bits(const Instruction& instruction);
  Step test_distant_bit(const Instruction& instruction);
  Step identify_processor();
  Step copy_vector(const Instruction& instruction);
  Step run_on_cpu(const Instruction& instruction);
  Step branch(const Instruction& instruction);
  Step jump_or_call(const Instruction& instruction);
  Step return_from(const Instruction& instruction);
  Step interrupt(const Instruction& instruction);
  Step raise(uint32_t code);
  Step raise_access_violation(GuestMemory::Fault fault);

  Workbench& bench_;
  GuestMemory& memory_;
  uint64_t gs_base_;
  /// Where control goes if the instruction completes.
  uint64_t next_ = 0;
  ExceptionRecord exception_;
  uint64_t steps_since_rsp_load_ = kLongestNonlocalJump;
  bool has_jumped_with_new_rsp_ = false;
  bool has_read_mxcsr_ = false;
};

/// The record for a failed access by the instruction at `rip`.
ExceptionRecord access_violation(uint64_t rip, GuestMemory::Fault fault);

}  // namespace unspool
