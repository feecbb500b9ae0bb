#include "tests/support/trapping_cpu.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <bit>
#include <csignal>
#include <stdexcept>
#include <vector>

namespace unspool::test {
namespace {

class TrappingCpu final : public SteppingCpu {
 public:
  TrappingCpu() {
    void* start = mmap(reinterpret_cast<void*>(kBase), kMemorySize, PROT_READ | PROT_WRITE | PROT_EXEC,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    if (start == MAP_FAILED) {
      throw std::runtime_error("the emulator's addresses are not free in this process");
    }
    memory_ = {static_cast<uint8_t*>(start), kMemorySize};
    // The observer overwrites what lies below RSP, so signals need a stack of their own.
    const stack_t alternate{.ss_sp = signal_stack_.data(), .ss_size = signal_stack_.size()};
    sigaltstack(&alternate, &old_stack_);
    struct sigaction action{};
    action.sa_sigaction = on_signal;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK;
    sigaction(SIGTRAP, &action, &old_action_);
    instance_ = this;
  }

  ~TrappingCpu() override {
    sigaction(SIGTRAP, &old_action_, nullptr);
    sigaltstack(&old_stack_, nullptr);
    munmap(memory_.data(), memory_.size());
  }

  TrappingCpu(const TrappingCpu&) = delete;
  TrappingCpu& operator=(const TrappingCpu&) = delete;

  std::span<uint8_t> memory() override { return memory_; }
  void forget_code() override {}

  /// An instruction that faults ends the test program.
  bool run(const Context& start, const Observer& observer) override {
    start_ = start;
    observer_ = &observer;
    is_running_ = false;
    return raise(SIGTRAP) == 0;
  }

 private:
  static constexpr greg_t kPlainFlags = 0x202;
  static constexpr greg_t kTrapFlag = 0x100;
  static constexpr std::array<int, kRegisterCount> kSlots = {
      REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
      REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};

  static Context read(const mcontext_t& machine) {
    Context context{.rip = static_cast<uint64_t>(machine.gregs[REG_RIP])};
    for (size_t number = 0; number < kRegisterCount; ++number) {
      context.gpr[number] = machine.gregs[kSlots[number]];
      context.xmm[number] = std::bit_cast<Xmm>(machine.fpregs->_xmm[number]);
    }
    return context;
  }

  static void write(const Context& context, mcontext_t& machine) {
    machine.gregs[REG_RIP] = static_cast<greg_t>(context.rip);
    for (size_t number = 0; number < kRegisterCount; ++number) {
      machine.gregs[kSlots[number]] = static_cast<greg_t>(context.gpr[number]);
      machine.fpregs->_xmm[number] = std::bit_cast<_libc_xmmreg>(context.xmm[number]);
    }
  }

  static void on_signal(int /*signal*/, siginfo_t* /*info*/, void* data) {
    instance_->step(static_cast<ucontext_t*>(data)->uc_mcontext);
  }

  /// The first signal is the one that `run` raises. It swaps the host's registers for the guest's.
  void step(mcontext_t& machine) {
    Context registers = read(machine);
    if (!is_running_) {
      is_running_ = true;
      host_ = registers;
      write(start_, machine);
      machine.gregs[REG_EFL] = kPlainFlags | kTrapFlag;
    } else if ((*observer_)(registers) == Next::kStop) {
      write(host_, machine);
      machine.gregs[REG_EFL] = kPlainFlags;
    } else {
      write(registers, machine);
    }
  }

  static inline TrappingCpu* instance_ = nullptr;
  std::span<uint8_t> memory_;
  std::vector<uint8_t> signal_stack_ = std::vector<uint8_t>(size_t{1} << 18U);
  stack_t old_stack_{};
  struct sigaction old_action_{};
  Context start_;
  Context host_;
  const Observer* observer_ = nullptr;
  bool is_running_ = false;
};

}  // namespace

std::unique_ptr<SteppingCpu> open_trapping_cpu() {
  return std::make_unique<TrappingCpu>();
}

}  // namespace unspool::test
