
#include <sys/mman.h>
#include <ucontext.h>

#include <csignal>

#include "emu/run/run.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

class ZeroBus final : public Bus {
 public:
  bool read(uint64_t /*address*/, std::span<uint8_t> bytes) override {
    std::ranges::fill(bytes, 0);
    return true;
  }
  bool write(uint64_t /*address*/, Bytes /*bytes*/) override { return true; }
};

// Unicorn 2.0.1 aborts the process on some encodings, so a failure here is a crash.
TEST(Cpu, NoOpcodeWithAnyPrefixEndsTheProcess) {
  Workbench bench;
  ZeroBus bus;
  size_t executed = 0;
  for (const char* start : {"", "0f", "0f 38", "0f 3a"}) {
    for (const char* prefix : {"", "66", "f0", "f2", "f3", "48", "66 4d"}) {
      std::vector<uint8_t> code =
          from_hex(std::string(prefix) + " " + start + " 00 00 00 00 00 00 00 00 00 00");
      for (unsigned form = 0; form < 256 * 16; ++form) {
        code[code.size() - 10] = static_cast<uint8_t>(form / 16);
        code[code.size() - 9] = static_cast<uint8_t>(((form & 7U) << 3U) | ((form & 8U) != 0 ? 0xc1 : 0));
        Context registers;
        uint32_t eflags = 2;
        executed += bench.cpu.execute(bench.decoder.decode(code, 0), 0x20000, registers, eflags, bus) ==
                            Cpu::Outcome::kDone
                        ? 1U
                        : 0U;
      }
    }
  }
  EXPECT_GT(executed, 15'000);
}

constexpr std::array<int, kRegisterCount> kSignalRegisters = {
    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
    REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};

/// Runs code on the real CPU with the trap flag, at the addresses that the emulator uses.
class Hardware {
 public:
  static std::vector<Context> trace(const Module& module, const Context& start, size_t most_steps) {
    constexpr uint64_t kStackSize = uint64_t{16} << 30U;
    const auto image = map(module.image_base, 0x10000, PROT_EXEC);
    const auto stack = map(kStackTop - kStackSize, kStackSize + 0x1000, 0);
    for (const Section& section : module.sections) {
      std::ranges::copy(section.data, image.get() + section.range.begin);
    }
    *reinterpret_cast<uint64_t*>(start.gpr[kRsp]) = kEnd;

    std::vector<uint8_t> signal_stack(1U << 17U);
    stack_t alternate{.ss_sp = signal_stack.data(), .ss_size = signal_stack.size()};
    sigaltstack(&alternate, nullptr);
    struct sigaction action{};
    action.sa_sigaction = on_trap;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK;
    sigaction(SIGTRAP, &action, nullptr);
    start_ = start;
    steps_.clear();
    steps_.reserve(most_steps);
    raise(SIGTRAP);
    alternate.ss_flags = SS_DISABLE;
    sigaltstack(&alternate, nullptr);
    return steps_;
  }

 private:
  static constexpr uint64_t kEnd = 0x1234;

  static std::shared_ptr<uint8_t> map(uint64_t address, uint64_t size, int access) {
    void* start = mmap(reinterpret_cast<void*>(address), size, PROT_READ | PROT_WRITE | access,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0);
    if (start == MAP_FAILED) {
      throw std::runtime_error("the emulator's addresses are not free in this process");
    }
    return {static_cast<uint8_t*>(start), [size](uint8_t* bytes) { munmap(bytes, size); }};
  }

  static Context read(const mcontext_t& machine) {
    Context context{.rip = static_cast<uint64_t>(machine.gregs[REG_RIP])};
    for (size_t reg = 0; reg < kRegisterCount; ++reg) {
      context.gpr[reg] = machine.gregs[kSignalRegisters[reg]];
      context.xmm[reg] = std::bit_cast<Xmm>(machine.fpregs->_xmm[reg]);
    }
    return context;
  }

  static void write(const Context& context, greg_t flags, mcontext_t& machine) {
    machine.gregs[REG_RIP] = static_cast<greg_t>(context.rip);
    machine.gregs[REG_EFL] = flags;
    for (size_t reg = 0; reg < kRegisterCount; ++reg) {
      machine.gregs[kSignalRegisters[reg]] = static_cast<greg_t>(context.gpr[reg]);
      machine.fpregs->_xmm[reg] = std::bit_cast<_libc_xmmreg>(context.xmm[reg]);
    }
  }

  static void on_trap(int /*signal*/, siginfo_t* /*info*/, void* data) {
    mcontext_t& machine = static_cast<ucontext_t*>(data)->uc_mcontext;
    if (steps_.empty()) {
      host_ = read(machine);
      write(start_, 0x302, machine);
    }
    if (read(machine).rip == kEnd || steps_.size() == steps_.capacity()) {
      write(host_, 0x202, machine);
    } else {
      steps_.push_back(read(machine));
    }
  }

  static inline Context start_;
  static inline Context host_;
  static inline std::vector<Context> steps_;
};

TEST(RealCpu, HasTheEmulatorsRegistersAtEveryStep) {
  Workbench bench;
  size_t compared = 0;
  for (uint64_t index = 0; index < 2000; ++index) {
    const Generated made = generate(seeded_bytes(5, index, kRecipeSize)).value();
    if (!made.entry) {
      continue;
    }
    std::vector<Context> emulated;
    const auto record = [&](const Context& registers) { emulated.push_back(registers); };
    run_function(made.module, {.entry = made.entry, .arguments = made.arguments, .on_step = record}, bench)
        .value();
    std::vector<Context> real = Hardware::trace(made.module, emulated.front(), emulated.size() + 1);
    ASSERT_EQ(real.size(), emulated.size()) << "module " << index;
    for (size_t step = 0; step < real.size(); ++step, ++compared) {
      // Pushed flags are popped into RCX, with the trap flag and those that TEST and SHR leave undefined.
      constexpr uint64_t kOwnFlags = 0x910;
      real[step].gpr[kRcx] |= kOwnFlags;
      emulated[step].gpr[kRcx] |= kOwnFlags;
      ASSERT_TRUE(real[step] == emulated[step]) << "module " << index << ", step " << step;
    }
  }
  EXPECT_GT(compared, 30'000);
}

}  // namespace
}  // namespace unspool::test
