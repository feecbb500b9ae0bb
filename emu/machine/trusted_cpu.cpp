#include "emu/machine/trusted_cpu.h"

#include "emu/machine/unicorn.h"

namespace unspool {
namespace {

constexpr uint64_t kUserSpaceEnd = uint64_t{1} << 47U;
constexpr uint64_t kPage = 0x1000;

}  // namespace

class TrustedCpu::Engine {
 public:
  Engine(uint64_t address, Bytes code, uint64_t gs_base)
      : below_{this, 0}, above_{this, address + align_up(code.size(), kPage)} {
    uc_engine* uc = uc_.get();
    const uint8_t halt = 0xf4;
    require(uc_mem_map(uc, address, above_.base - address, UC_PROT_READ | UC_PROT_EXEC));
    require(uc_mem_write(uc, address, code.data(), code.size()));
    require(uc_mem_map(uc, kUserSpaceEnd, kPage, UC_PROT_READ | UC_PROT_EXEC));
    require(uc_mem_write(uc, kUserSpaceEnd, &halt, 1));
    require(uc_mmio_map(uc, 0, address, on_read, &below_, on_write, &below_));
    require(uc_mmio_map(uc, above_.base, kUserSpaceEnd - above_.base, on_read, &above_, on_write, &above_));
    require(uc_reg_write(uc, UC_X86_REG_GS_BASE, &gs_base));
    uc_hook hook = 0;
    require(uc_hook_add(uc, &hook, UC_HOOK_BLOCK, reinterpret_cast<void*>(on_block), this, 1, 0));
    uc_context* clean = nullptr;
    require(uc_context_alloc(uc, &clean));
    clean_.reset(clean);
    require(uc_context_save(uc, clean));
  }

  Exit call(uint64_t function, uint64_t rsp, std::array<uint64_t, 4> arguments, uint64_t budget, Bus& bus) {
    constexpr std::array<int, 4> kArgumentIds = {UC_X86_REG_RCX, UC_X86_REG_RDX, UC_X86_REG_R8,
                                                 UC_X86_REG_R9};
    uc_engine* uc = uc_.get();
    bus_ = &bus;
    budget_ = budget;
    outcome_ = Outcome::kReturned;
    require(uc_context_restore(uc, clean_.get()));
    require(uc_reg_write(uc, UC_X86_REG_RSP, &rsp));
    for (size_t index = 0; index < arguments.size(); ++index) {
      require(uc_reg_write(uc, kArgumentIds[index], &arguments[index]));
    }
    const uc_err status = uc_emu_start(uc, function, 0, 0, 0);
    uint64_t rip = 0;
    require(uc_reg_read(uc, UC_X86_REG_RIP, &rip));
    if (outcome_ == Outcome::kReturned && (status != UC_ERR_OK || rip - kUserSpaceEnd > 1)) {
      const bool is_memory = status == UC_ERR_READ_UNMAPPED || status == UC_ERR_WRITE_UNMAPPED;
      outcome_ = is_memory ? Outcome::kMemoryFault : Outcome::kException;
    }
    return {outcome_, rip};
  }

 private:
  struct Half {
    Engine* engine;
    uint64_t base;
  };

  static uint64_t on_read(uc_engine* /*uc*/, uint64_t offset, unsigned size, void* user) {
    const Half& half = *static_cast<Half*>(user);
    std::array<uint8_t, sizeof(uint64_t)> bytes{};
    if (!half.engine->bus_->read(half.base + offset, std::span(bytes).first(size))) {
      half.engine->stop(Outcome::kMemoryFault);
    }
    return std::bit_cast<uint64_t>(bytes);
  }

  static void on_write(uc_engine* /*uc*/, uint64_t offset, unsigned size, uint64_t value, void* user) {
    const Half& half = *static_cast<Half*>(user);
    const auto bytes = std::bit_cast<std::array<uint8_t, sizeof(uint64_t)>>(value);
    if (!half.engine->bus_->write(half.base + offset, head(bytes, size))) {
      half.engine->stop(Outcome::kMemoryFault);
    }
  }

  static void on_block(uc_engine* /*uc*/, uint64_t /*address*/, uint32_t /*size*/, void* user) {
    Engine& engine = *static_cast<Engine*>(user);
    if (engine.budget_ == 0) {
      engine.stop(Outcome::kOutOfBudget);
    } else {
      --engine.budget_;
    }
  }

  void stop(Outcome outcome) {
    outcome_ = outcome_ == Outcome::kReturned ? outcome : outcome_;
    uc_emu_stop(uc_.get());
  }

  UnicornHandle uc_ = open_unicorn();
  std::unique_ptr<uc_context, decltype(&uc_context_free)> clean_{nullptr, uc_context_free};
  Half below_;
  Half above_;
  Bus* bus_ = nullptr;
  uint64_t budget_ = 0;
  Outcome outcome_ = Outcome::kReturned;
};

TrustedCpu::TrustedCpu(uint64_t address, Bytes code, uint64_t gs_base)
    : engine_(std::make_unique<Engine>(address, code, gs_base)) {}
TrustedCpu::~TrustedCpu() = default;

uint64_t TrustedCpu::return_address() {
  return kUserSpaceEnd;
}

TrustedCpu::Exit TrustedCpu::call(uint64_t function, uint64_t rsp, const std::array<uint64_t, 4>& arguments,
                                  uint64_t budget, Bus& bus) {
  return engine_->call(function, rsp, arguments, budget, bus);
}

}  // namespace unspool
