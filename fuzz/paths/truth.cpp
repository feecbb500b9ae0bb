#include "fuzz/paths/truth.h"

#include <fmt/format.h>

#include <ranges>

#include "decode/unwind/unwinder.h"

namespace unspool::paths {
namespace {

static_assert(kModuleBase == SteppingCpu::kBase && kConstantsRva == SteppingCpu::kCodeSize);

// Where the world around the module lies in the CPU's memory. Nothing runs at the first two.
constexpr Rva kCallerRva = 0x120;
constexpr Rva kStrangerRva = 0x140;
constexpr Range kArray = {0x6000, 0x6200};
constexpr Range kStack = {0x8000, 0x10000};
constexpr Rva kEntryRsp = kStack.end - 0x108;

/// Fills dead memory and dead registers. No caller's value holds this byte.
constexpr uint8_t kDeadByte = 0x5d;
constexpr uint64_t kDeadValue = 0x0101010101010101 * kDeadByte;
/// How far below RSP the generated code can store.
constexpr Rva kDeadZone = 512;

/// No two are alike, and none has a byte that the generated code stores.
uint64_t callers_value(unsigned number) {
  return 0x8182838485868790 + (0x0101010101010101 * number);
}

/// The stack, less what lies below RSP.
class LiveStack final : public Memory {
 public:
  LiveStack(Bytes memory, uint64_t rsp) : memory_(memory), rsp_(rsp) {}

  bool read(uint64_t address, uint64_t& value) const override {
    const std::optional<uint64_t> loaded = load<uint64_t>(memory_, address - kModuleBase);
    value = loaded.value_or(0);
    return loaded && address >= rsp_;
  }

 private:
  Bytes memory_;
  uint64_t rsp_;
};

/// The first register that the caller would find changed; empty if there is none.
std::string_view first_difference(const Context& actual, const Context& caller) {
  if (actual.gpr[kRsp] != caller.gpr[kRsp]) {
    return "rsp";
  }
  if (actual.rip != caller.rip) {
    return "rip";
  }
  for (const Gpr number : kNonvolatileGprs) {
    if (actual.gpr[number] != caller.gpr[number]) {
      return gpr_name(number);
    }
  }
  for (unsigned number = kFirstNonvolatileXmm; number < kRegisterCount; ++number) {
    if (actual.xmm[number] != caller.xmm[number]) {
      return xmm_name(number);
    }
  }
  return {};
}

std::string describe_input(const Unknown& unknown, uint32_t value) {
  switch (unknown.source) {
    case Unknown::kBits:
      return fmt::format("rcx bits from {} = {}", unknown.position, value);
    case Unknown::kNumber:
      return fmt::format("rdx = {}", value);
    case Unknown::kWord:
      return fmt::format("[r8+{:#x}] = {}", unknown.position, value);
    case Unknown::kListLength:
      return fmt::format("the list at r8+{:#x} has {} words", unknown.position, value);
    case Unknown::kAlignment:
      return fmt::format("rsp mod 64 = {}", (kEntryRsp - value) % 64);
    case Unknown::kResult:
      return fmt::format("the call before {:#x} gives {}", unknown.position, value);
    case Unknown::kException:
      return value == 0 ? fmt::format("the call before {:#x} returns", unknown.position)
                        : fmt::format("the call before {:#x} throws at time {}", unknown.position, value);
  }
  return {};
}

/// One run of the function, from its entry to its return or its first fault.
class PathRun {
 public:
  /// `picks` has the index of a value for each Unknown.
  PathRun(const Subject& subject, const std::vector<size_t>& picks, std::span<uint8_t> memory)
      : subject_(subject), picks_(picks), memory_(memory), calls_(picks.size()) {}

  /// Returns whether it came to an end.
  bool run(SteppingCpu& cpu) {
    Context start = enter();
    const SteppingCpu::Observer observer = [this](Context& registers) { return observe(registers); };
    // Not every CPU stops before the first instruction.
    if (observe(start) != Next::kStop) {
      cpu.run(start, observer);
    }
    return has_ended_;
  }

  const std::optional<Fault>& fault() const { return fault_; }
  uint64_t steps() const { return steps_; }
  /// The Unknowns that the path depends on, in the order in which it met them.
  const std::vector<size_t>& met() const { return met_; }

 private:
  using Next = SteppingCpu::Next;

  uint32_t value_of(size_t unknown) const { return subject_.unknowns[unknown].values[picks_[unknown]]; }

  void fill(Range range, uint8_t byte) { std::memset(memory_.data() + range.begin, byte, range.size()); }

  void set_input(const Unknown& unknown, uint32_t value, Context& start) {
    if (unknown.source == Unknown::kBits) {
      start.gpr[kRcx] |= uint64_t{value} << unknown.position;
    } else if (unknown.source == Unknown::kNumber) {
      start.gpr[kRdx] = value;
    } else if (unknown.source == Unknown::kWord) {
      store(memory_, kArray.begin + unknown.position, value);
    } else if (unknown.source == Unknown::kListLength) {
      fill({kArray.begin + unknown.position, kArray.begin + unknown.position + (4 * value)}, 1);
    } else if (unknown.source == Unknown::kAlignment) {
      start.gpr[kRsp] -= value;
    }
  }

  Context enter() {
    Context start{.rip = kModuleBase + subject_.code.begin};
    for (unsigned number = 0; number < kRegisterCount; ++number) {
      start.gpr[number] = callers_value(number);
      start.xmm[number] = {callers_value(16 + number), callers_value(32 + number)};
    }
    start.gpr[kRcx] = 0;
    start.gpr[kR8] = kModuleBase + kArray.begin;
    start.gpr[kRsp] = kModuleBase + kEntryRsp;
    fill(kArray, 0);
    fill(kStack, kDeadByte);
    store(memory_, kArray.begin, kModuleBase + kStrangerRva);
    for (size_t unknown = 0; unknown < picks_.size(); ++unknown) {
      set_input(subject_.unknowns[unknown], value_of(unknown), start);
    }
    caller_ = start;
    caller_.rip = kModuleBase + kCallerRva;
    caller_.gpr[kRsp] += 8;
    store(memory_, start.gpr[kRsp] - kModuleBase, caller_.rip);
    return start;
  }

  void meet(size_t unknown) {
    if (std::ranges::find(met_, unknown) == met_.end()) {
      met_.push_back(unknown);
    }
  }

  /// Does the worst that the convention allows a callee, and then returns or lands on the pad.
  void play_stranger(Context& registers) {
    const auto top = static_cast<Rva>(registers.gpr[kRsp] - kModuleBase);
    const auto return_address = field<uint64_t>(memory_, top);
    fill({top, top + 8 + 32}, kDeadByte);
    for (const Gpr number : kVolatileGprs) {
      registers.gpr[number] = kDeadValue;
    }
    std::fill_n(registers.xmm.begin(), kFirstNonvolatileXmm, Xmm{kDeadValue, kDeadValue});
    registers.gpr[kRsp] += 8;
    registers.rip = return_address;
    for (size_t index = 0; index < picks_.size(); ++index) {
      const Unknown& unknown = subject_.unknowns[index];
      const bool is_for_call = unknown.source == Unknown::kResult || unknown.source == Unknown::kException;
      if (!is_for_call || kModuleBase + unknown.position != return_address) {
        continue;
      }
      meet(index);
      if (unknown.source == Unknown::kResult) {
        registers.gpr[kRax] = value_of(index);
      } else if (++calls_[index] == value_of(index)) {
        // The exception passes the return address on its way.
        check_unwind(registers);
        registers.rip = kModuleBase + unknown.landing_pad;
      }
    }
  }

  void note_fault(Rva rva, std::string what) {
    if (fault_) {
      return;
    }
    std::string inputs;
    for (const size_t unknown : met_) {
      inputs += inputs.empty() ? "" : ", ";
      inputs += describe_input(subject_.unknowns[unknown], value_of(unknown));
    }
    fault_ = Fault{rva, std::move(what), inputs.empty() ? "any inputs" : std::move(inputs)};
  }

  void check_unwind(const Context& registers) {
    last_own_ = static_cast<Rva>(registers.rip - kModuleBase);
    const UnwindResult<Frame> frame =
        unwind_frame(subject_.module, registers, LiveStack(memory_, registers.gpr[kRsp]));
    if (!frame) {
      note_fault(last_own_, "unwinding reads outside the live stack");
    } else if (const std::string_view name = first_difference(frame->caller, caller_); !name.empty()) {
      note_fault(last_own_, fmt::format("unwinding gives a wrong {}", name));
    }
  }

  /// Returns whether the run goes on.
  bool inspect(const Context& registers) {
    constexpr uint16_t kUd2 = 0x0b0f;
    const uint64_t rva = registers.rip - kModuleBase;
    if (rva == kCallerRva) {
      if (const std::string_view name = first_difference(registers, caller_); !name.empty()) {
        note_fault(last_own_, fmt::format("the caller gets a wrong {}", name));
      }
      return false;
    }
    if (!subject_.code.contains(rva)) {
      return true;
    }
    check_unwind(registers);
    for (size_t unknown = 0; unknown < picks_.size(); ++unknown) {
      if (std::ranges::count(subject_.unknowns[unknown].read_at, rva) > 0) {
        meet(unknown);
      }
    }
    return !fault_ && field<uint16_t>(memory_, rva) != kUd2;
  }

  Next observe(Context& registers) {
    constexpr uint64_t kMostSteps = 100'000;
    // No generated instruction jumps to itself, so this is the same step again.
    if (registers.rip == last_rip_) {
      return ++repeats_ > kMostSteps ? Next::kStop : Next::kGoOn;
    }
    const uint64_t top = registers.gpr[kRsp] - kModuleBase;
    if (++steps_ > kMostSteps || top < kStack.begin + kDeadZone || top > kStack.end - 64) {
      return Next::kStop;
    }
    const bool is_in_stranger = registers.rip == kModuleBase + kStrangerRva;
    if (is_in_stranger) {
      play_stranger(registers);
    }
    fill({static_cast<Rva>(top) - kDeadZone, static_cast<Rva>(top)}, kDeadByte);
    last_rip_ = registers.rip;
    if (!inspect(registers)) {
      has_ended_ = true;
      return Next::kStop;
    }
    return is_in_stranger ? Next::kJump : Next::kGoOn;
  }

  const Subject& subject_;
  const std::vector<size_t>& picks_;
  std::span<uint8_t> memory_;
  /// For each exception, how often its call has been made.
  std::vector<uint32_t> calls_;
  std::vector<size_t> met_;
  Context caller_;
  std::optional<Fault> fault_;
  uint64_t last_rip_ = 0;
  /// The last instruction of f itself.
  Rva last_own_ = 0;
  uint64_t steps_ = 0;
  uint64_t repeats_ = 0;
  bool has_ended_ = false;
};

/// Counts like an odometer whose wheels are the Unknowns that the last path met. Returns false at the end.
bool advance(const Subject& subject, const std::vector<size_t>& met, std::vector<size_t>& picks) {
  for (const size_t unknown : std::views::reverse(met)) {
    if (++picks[unknown] < subject.unknowns[unknown].values.size()) {
      return true;
    }
    picks[unknown] = 0;
  }
  return false;
}

void load_module(const Module& module, SteppingCpu& cpu) {
  constexpr uint8_t kBreakpoint = 0xcc;
  const std::span<uint8_t> memory = cpu.memory();
  std::ranges::fill(memory.first(kArray.begin), kBreakpoint);
  for (const Section& section : module.sections) {
    std::ranges::copy(section.data, memory.begin() + section.range.begin);
  }
  store(memory, kCalleeSlot, kModuleBase + kStrangerRva);
  cpu.forget_code();
}

}  // namespace

Result<Truth> find_truth(const Subject& subject, SteppingCpu& cpu) {
  load_module(subject.module, cpu);
  Truth truth;
  std::vector<size_t> picks(subject.unknowns.size());
  bool all_ended = true;
  for (bool has_more = true; has_more && !truth.fault;) {
    PathRun path(subject, picks, cpu.memory());
    all_ended = path.run(cpu) && all_ended;
    truth.fault = path.fault();
    truth.paths += 1;
    truth.steps += path.steps();
    has_more = advance(subject, path.met(), picks);
  }
  if (!truth.fault && !all_ended) {
    return fail("a path of the generated function cannot be run to its end");
  }
  return truth;
}

}  // namespace unspool::paths
