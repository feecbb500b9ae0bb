#include "emu/machine/stepping_cpu.h"

#include "emu/machine/unicorn.h"

namespace unspool {
namespace {

class UnicornStepper final : public SteppingCpu {
 public:
  UnicornStepper() {
    constexpr std::array<int, kRegisterCount> kGeneral = {
        UC_X86_REG_RAX, UC_X86_REG_RCX, UC_X86_REG_RDX, UC_X86_REG_RBX, UC_X86_REG_RSP, UC_X86_REG_RBP,
        UC_X86_REG_RSI, UC_X86_REG_RDI, UC_X86_REG_R8,  UC_X86_REG_R9,  UC_X86_REG_R10, UC_X86_REG_R11,
        UC_X86_REG_R12, UC_X86_REG_R13, UC_X86_REG_R14, UC_X86_REG_R15};
    for (unsigned number = 0; number < kRegisterCount; ++number) {
      ids_[number] = kGeneral[number];
      places_[number] = &registers_.gpr[number];
      ids_[kRegisterCount + number] = UC_X86_REG_XMM0 + static_cast<int>(number);
      places_[kRegisterCount + number] = &registers_.xmm[number];
    }
    open_engine();
  }

  std::span<uint8_t> memory() override { return memory_; }

  void forget_code() override {
    // Unicorn never reuses the space of dropped translations, and a full flush takes seconds.
    constexpr unsigned kProgramsPerEngine = 500;
    if (++programs_ % kProgramsPerEngine == 0) {
      open_engine();
    } else {
      require(uc_ctl_remove_cache(uc_.get(), kBase, kBase + kCodeSize));
    }
  }

  bool run(const Context& start, const Observer& observer) override {
    observer_ = &observer;
    is_stopped_ = false;
    registers_ = start;
    write_registers();
    uc_emu_start(uc_.get(), start.rip, 0, 0, 0);
    return is_stopped_;
  }

 private:
  static constexpr int kIdCount = 2 * kRegisterCount;

  void open_engine() {
    uc_.reset();
    uc_ = open_unicorn();
    require(uc_mem_map_ptr(uc_.get(), kBase, kCodeSize, UC_PROT_READ | UC_PROT_EXEC, memory_.data()));
    require(uc_mem_map_ptr(uc_.get(), kBase + kCodeSize, kMemorySize - kCodeSize,
                           UC_PROT_READ | UC_PROT_WRITE, &memory_[kCodeSize]));
    uc_hook hook = 0;
    require(uc_hook_add(uc_.get(), &hook, UC_HOOK_CODE, reinterpret_cast<void*>(on_instruction), this, 1, 0));
  }

  void write_registers() { uc_reg_write_batch(uc_.get(), ids_.data(), places_.data(), kIdCount); }

  static void on_instruction(uc_engine* uc, uint64_t address, uint32_t /*size*/, void* user) {
    UnicornStepper& self = *static_cast<UnicornStepper*>(user);
    // A request to stop may not take effect at once.
    if (self.is_stopped_) {
      uc_emu_stop(uc);
      return;
    }
    uc_reg_read_batch(uc, self.ids_.data(), self.places_.data(), kIdCount);
    self.registers_.rip = address;
    const Next next = (*self.observer_)(self.registers_);
    if (next == Next::kJump) {
      self.write_registers();
      uc_reg_write(uc, UC_X86_REG_RIP, &self.registers_.rip);
    } else if (next == Next::kStop) {
      self.is_stopped_ = true;
      uc_emu_stop(uc);
    }
  }

  alignas(0x1000) std::array<uint8_t, kMemorySize> memory_{};
  UnicornHandle uc_{nullptr, uc_close};
  Context registers_;
  std::array<int, kIdCount> ids_{};
  std::array<void*, kIdCount> places_{};
  const Observer* observer_ = nullptr;
  unsigned programs_ = 0;
  bool is_stopped_ = false;
};

}  // namespace

std::unique_ptr<SteppingCpu> open_stepping_cpu() {
  return std::make_unique<UnicornStepper>();
}

}  // namespace unspool
