#include "emu/machine/trusted_cpu.h"

#include "emu/machine/unicorn.h"

namespace unspool {
namespace {

constexpr uint64_t kUserSpaceEnd = uint64_t{1} << 47U;
constexpr uint64_t kPage = 0x1000;
constexpr std::array<int, 4> kArgumentIds = {UC_X86_REG_RCX, UC_X86_REG_RDX, UC_X86_REG_R8, UC_X86_REG_R9};

}  // namespace

class TrustedCpu::Engine {
 public:
  Engine(uint64_t address, Bytes code, uint64_t gs_base)
      : below_{this, 0}, above_{this, address + align_up(code.size(), kPage)} {
    uc_engine* uc = uc_.get();
    require(uc_mem_map(uc, address, above_.base - address, UC_PROT_READ | UC_PROT_EXEC));
    require(uc_mem_write(uc, address, code.data(), code.size()));
    require(uc_mem_map(uc, kUserSpaceEnd, kPage, UC_PROT_READ | UC_PROT_EXEC));
    require(uc_mem_write(uc, kUserSpaceEnd, &kHalt, 1));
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
    uc_engine* uc = uc_.get();
    bus_ = &bus;
    budget_ = budget;
    require(uc_context_restore(uc, clean_.get()));
    require(uc_reg_write(uc, UC_X86_REG_RSP, &rsp));
    for (size_t index = 0; index < arguments.size(); ++index) {
      require(uc_reg_write(uc, kArgumentIds[index], &arguments[index]));
    }
    return run_from(function);
  }

  std::array<uint64_t, 4> arguments() const {
    std::array<uint64_t, 4> values{};
    std::ranges::transform(kArgumentIds, values.begin(), [this](int id) { return read_register(id); });
    return values;
  }

  Exit return_with(uint64_t rax) {
    std::array<uint8_t, sizeof(uint64_t)> top{};
    uint64_t rsp = read_register(UC_X86_REG_RSP);
    if (!bus_->read(rsp, top)) {
      return {Outcome::kMemoryFault, read_register(UC_X86_REG_RIP)};
    }
    rsp += top.size();
    require(uc_reg_write(uc_.get(), UC_X86_REG_RSP, &rsp));
    require(uc_reg_write(uc_.get(), UC_X86_REG_RAX, &rax));
    return run_from(std::bit_cast<uint64_t>(top));
  }

 private:
  uint64_t read_register(int id) const {
    uint64_t value = 0;
    require(uc_reg_read(uc_.get(), id, &value));
    return value;
  }

  Exit run_from(uint64_t address) {
    outcome_ = Outcome::kReturned;
    const uc_err status = uc_emu_start(uc_.get(), address, 0, 0, 0);
    const uint64_t rip = read_register(UC_X86_REG_RIP);
    if (outcome_ != Outcome::kReturned) {
      return {outcome_, rip};
    }
    if (status != UC_ERR_OK) {
      const bool is_memory = status == UC_ERR_READ_UNMAPPED || status == UC_ERR_WRITE_UNMAPPED;
      return {is_memory ? Outcome::kMemoryFault : Outcome::kException, rip};
    }
    if (rip - kUserSpaceEnd <= 1) {
      return {Outcome::kReturned, rip, read_register(UC_X86_REG_RAX)};
    }
    return {Outcome::kHalted, rip - 1};
  }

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

std::array<uint64_t, 4> TrustedCpu::arguments() const {
  return engine_->arguments();
}

TrustedCpu::Exit TrustedCpu::return_with(uint64_t rax) {
  return engine_->return_with(rax);
}

}  // namespace unspool
