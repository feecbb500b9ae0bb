// Unicorn computes the x87's remainders and transcendental functions in doubles, which is far from what a
// processor gives. The host's own x87 unit computes them instead.
#include "emu/run/thread.h"

namespace unspool {
namespace {

/// The 108 bytes that FNSAVE writes, and the rest of their last word, which Unicorn reads too.
struct X87State {
  uint32_t control = 0;
  uint32_t status = 0;
  std::array<uint8_t, 104> rest{};
};

/// Memory that holds one such state, at `kAddress`.
class StateBus final : public Bus {
 public:
  static constexpr uint64_t kAddress = 0x100000;

  bool read(uint64_t address, std::span<uint8_t> part) override {
    const Bytes source = head(tail(bytes, address - kAddress), part.size());
    std::ranges::copy(source, part.begin());
    return source.size() == part.size();
  }

  bool write(uint64_t address, Bytes part) override {
    const bool fits = tail(bytes, address - kAddress).size() >= part.size();
    if (fits) {
      std::ranges::copy(part, std::span(bytes).subspan(address - kAddress).begin());
    }
    return fits;
  }

  std::array<uint8_t, sizeof(X87State)> bytes{};
};

/// Returns false on a host that has no x87 unit.
template <uint8_t kOpcode>
bool run_on_host([[maybe_unused]] X87State& state) {
#ifdef __x86_64__
  X87State own;
  __asm__ volatile("fnsave %1; frstor %0; .byte 0xd9, %c2; fnsave %0; frstor %1"
                   : "+m"(state), "+m"(own)
                   : "i"(unsigned{kOpcode}));
  return true;
#else
  return false;
#endif
}

using HostOperation = bool (*)(X87State& state);

constexpr auto kHostOperations = std::to_array<std::pair<ZydisMnemonic, HostOperation>>({
    {ZYDIS_MNEMONIC_F2XM1, run_on_host<0xf0>},
    {ZYDIS_MNEMONIC_FYL2X, run_on_host<0xf1>},
    {ZYDIS_MNEMONIC_FPTAN, run_on_host<0xf2>},
    {ZYDIS_MNEMONIC_FPATAN, run_on_host<0xf3>},
    {ZYDIS_MNEMONIC_FXTRACT, run_on_host<0xf4>},
    {ZYDIS_MNEMONIC_FPREM1, run_on_host<0xf5>},
    {ZYDIS_MNEMONIC_FPREM, run_on_host<0xf8>},
    {ZYDIS_MNEMONIC_FYL2XP1, run_on_host<0xf9>},
    {ZYDIS_MNEMONIC_FSINCOS, run_on_host<0xfb>},
    {ZYDIS_MNEMONIC_FSCALE, run_on_host<0xfd>},
    {ZYDIS_MNEMONIC_FSIN, run_on_host<0xfe>},
    {ZYDIS_MNEMONIC_FCOS, run_on_host<0xff>},
});

}  // namespace

std::optional<Thread::Step> Thread::model_x87(const Instruction& instruction) {
  const auto* row = std::ranges::find_if(
      kHostOperations, [&](const auto& operation) { return instruction.is(operation.first); });
  if (row == kHostOperations.end()) {
    return std::nullopt;
  }
  StateBus bus;
  const auto transfer = [&](uint8_t mod_rm) {
    const std::array<uint8_t, 2> code = {0xdd, mod_rm};
    uint32_t flags = eflags;
    return bench_.cpu.execute(bench_.decoder.decode(code, 0), StateBus::kAddress, registers, flags, bus) ==
           Cpu::Outcome::kDone;
  };
  constexpr uint8_t kSave = 0x30;
  constexpr uint8_t kRestore = 0x20;
  if (!transfer(kSave)) {
    return Step::kUnsupported;
  }
  // The host must not trap, whatever the guest has unmasked or has pending.
  constexpr uint32_t kMasks = 0x3f;
  constexpr uint32_t kPending = 0x8080;
  auto state = std::bit_cast<X87State>(bus.bytes);
  const uint32_t control = state.control;
  state.control |= kMasks;
  state.status &= ~kPending;
  const bool has_run = row->second(state);
  state.control = control;
  bus.bytes = std::bit_cast<decltype(bus.bytes)>(state);
  return transfer(kRestore) && has_run ? Step::kDone : Step::kUnsupported;
}

}  // namespace unspool
