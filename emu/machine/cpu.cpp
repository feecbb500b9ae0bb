#include "emu/machine/cpu.h"

#include "emu/machine/encoding_map.h"
#include "emu/machine/stand_in.h"
#include "emu/machine/unicorn.h"

namespace unspool {
namespace {

// Windows never maps the first 64 KiB, which leaves room for the operand window. The scratch code lies
// above every user address.
constexpr uint64_t kDataBegin = 0x10000;
constexpr uint64_t kDataEnd = uint64_t{1} << 47U;
constexpr uint64_t kScratch = kDataEnd;
constexpr size_t kScratchSlotSize = 32;
/// Unicorn 2.0 needs seconds to flush its translations, so a full scratch area gets a new engine.
constexpr size_t kSlotCount = size_t{1} << 16U;
/// Each slot ends with a jump to here, where a hook stops the run. An end address would cost 3 us, since
/// Unicorn then translates again each time. HLT leaves through longjmp, which costs 20 us under ASan.
constexpr uint64_t kStop = kScratch + (kSlotCount * kScratchSlotSize);
constexpr uint8_t kJumpOpcode = 0xe9;
constexpr uint8_t kHalt = 0xf4;

constexpr std::array<int, kRegisterCount> kGprIds = {
    UC_X86_REG_RAX, UC_X86_REG_RCX, UC_X86_REG_RDX, UC_X86_REG_RBX, UC_X86_REG_RSP, UC_X86_REG_RBP,
    UC_X86_REG_RSI, UC_X86_REG_RDI, UC_X86_REG_R8,  UC_X86_REG_R9,  UC_X86_REG_R10, UC_X86_REG_R11,
    UC_X86_REG_R12, UC_X86_REG_R13, UC_X86_REG_R14, UC_X86_REG_R15};

/// The arguments of one of Unicorn's batch calls.
class RegisterBatch {
 public:
  RegisterBatch(uint32_t gprs, uint16_t xmms, Context& registers) {
    for (unsigned mask = gprs; mask != 0; mask &= mask - 1) {
      const auto reg = static_cast<size_t>(std::countr_zero(mask));
      add(kGprIds[reg], &registers.gpr[reg]);
    }
    for (unsigned mask = xmms; mask != 0; mask &= mask - 1) {
      const int reg = std::countr_zero(mask);
      add(UC_X86_REG_XMM0 + reg, &registers.xmm[static_cast<size_t>(reg)]);
    }
  }

  void add(int id, void* value) {
    ids_[count_] = id;
    values_[count_++] = value;
  }

  void write(uc_engine* uc) {
    require(uc_reg_write_batch(uc, ids_.data(), values_.data(), static_cast<int>(count_)));
  }
  void read(uc_engine* uc) {
    require(uc_reg_read_batch(uc, ids_.data(), values_.data(), static_cast<int>(count_)));
  }

 private:
  static constexpr size_t kCapacity = (2 * kRegisterCount) + 1;
  std::array<int, kCapacity> ids_;
  std::array<void*, kCapacity> values_;
  size_t count_ = 0;
};

}  // namespace

class Cpu::Engine {
 public:
  Engine() {
    uc_engine* uc = uc_.get();
    require(uc_mem_map_ptr(uc, kScratch, sizeof(Scratch), UC_PROT_READ | UC_PROT_EXEC, scratch_.get()));
    require(uc_mmio_map(uc, kOperandWindow, kOperandWindowSize, on_read, &window_, on_write, &window_));
    require(uc_mmio_map(uc, kDataBegin, kDataEnd - kDataBegin, on_read, &data_, on_write, &data_));
    scratch_->bytes[kStop - kScratch] = kHalt;
    uc_hook hook = 0;
    require(uc_hook_add(uc, &hook, UC_HOOK_BLOCK, reinterpret_cast<void*>(on_stop), nullptr, kStop, kStop));
    // As Windows starts a thread: exceptions masked, round to nearest, an empty x87 stack.
    uint64_t mxcsr = 0x1f80;
    uint64_t control_word = 0x27f;
    uint64_t tags = 0xffff;
    require(uc_reg_write(uc, UC_X86_REG_MXCSR, &mxcsr));
    require(uc_reg_write(uc, UC_X86_REG_FPCW, &control_word));
    require(uc_reg_write(uc, UC_X86_REG_FPTAG, &tags));
    uc_context* clean = nullptr;
    require(uc_context_alloc(uc, &clean));
    clean_.reset(clean);
    require(uc_context_save(uc, clean));
  }

  bool is_full() const { return slots_.size() == kSlotCount; }
  void reset() { require(uc_context_restore(uc_.get(), clean_.get())); }

  Outcome execute(const Instruction& instruction, uint64_t operand_address, Context& registers,
                  uint32_t& eflags, Bus& bus) {
    const Form& form = *instruction.form;
    bus_ = &bus;
    faulted_ = false;
    window_.base = operand_address;
    // Outputs go in too, because some instructions keep a part of them.
    uint64_t flags = eflags;
    RegisterBatch inputs(form.gprs_in | form.gprs_out, form.xmms_in | form.xmms_out, registers);
    inputs.add(UC_X86_REG_EFLAGS, &flags);
    inputs.write(uc_.get());
    const uc_err status = uc_emu_start(uc_.get(), slot_for(instruction), 0, 0, 0);
    if (status != UC_ERR_OK) {
      // QEMU would take the next exception for a double fault.
      reset();
    }
    if (faulted_ || (status != UC_ERR_OK && status != UC_ERR_EXCEPTION && status != UC_ERR_INSN_INVALID)) {
      return Outcome::kMemoryFault;
    }
    if (status != UC_ERR_OK) {
      return status == UC_ERR_EXCEPTION ? Outcome::kException : Outcome::kRejected;
    }
    RegisterBatch outputs(form.gprs_out, form.xmms_out, registers);
    outputs.add(UC_X86_REG_EFLAGS, &flags);
    outputs.read(uc_.get());
    eflags = static_cast<uint32_t>(flags);
    return Outcome::kDone;
  }

 private:
  struct Mapping {
    Engine* engine;
    uint64_t base;
  };

  static void on_stop(uc_engine* uc, uint64_t /*address*/, uint32_t /*size*/, void* /*user*/) {
    uc_emu_stop(uc);
  }

  static uint64_t on_read(uc_engine* /*uc*/, uint64_t offset, unsigned size, void* user) {
    const Mapping& mapping = *static_cast<Mapping*>(user);
    std::array<uint8_t, sizeof(uint64_t)> bytes{};
    // Unicorn reads a wide operand in parts, and the first that fails is the fault.
    if (!mapping.engine->faulted_) {
      mapping.engine->note(mapping.engine->bus_->read(mapping.base + offset, std::span(bytes).first(size)));
    }
    return std::bit_cast<uint64_t>(bytes);
  }

  static void on_write(uc_engine* /*uc*/, uint64_t offset, unsigned size, uint64_t value, void* user) {
    const Mapping& mapping = *static_cast<Mapping*>(user);
    const auto bytes = std::bit_cast<std::array<uint8_t, sizeof(uint64_t)>>(value);
    if (!mapping.engine->faulted_) {
      mapping.engine->note(mapping.engine->bus_->write(mapping.base + offset, head(bytes, size)));
    }
  }

  void note(bool accessed) {
    if (!accessed && !faulted_) {
      faulted_ = true;
      uc_emu_stop(uc_.get());
    }
  }

  /// Each distinct encoding is written and translated once.
  uint64_t slot_for(const Instruction& instruction) {
    Encoding encoding = instruction.form->stand_in;
    for (unsigned byte = 0; byte < instruction.form->immediate_size; ++byte) {
      encoding.push_back(static_cast<uint8_t>(static_cast<uint64_t>(instruction.immediate) >> (8 * byte)));
    }
    if (const uint64_t* known = slots_.find(encoding)) {
      return *known;
    }
    const uint64_t slot = slots_.add(encoding, kScratch + (slots_.size() * kScratchSlotSize));
    const uint64_t end = slot + encoding.length() + 5;
    // Not through uc_mem_write, which rebuilds Unicorn's memory map twice for read-only memory.
    std::ranges::copy(encoding.bytes, scratch_->bytes.begin() + (slot - kScratch));
    store(scratch_->bytes, end - 5 - kScratch, kJumpOpcode);
    store(scratch_->bytes, end - 4 - kScratch, static_cast<uint32_t>(kStop - end));
    return slot;
  }

  struct alignas(0x1000) Scratch {
    std::array<uint8_t, (kSlotCount * kScratchSlotSize) + 0x1000> bytes;
  };

  std::unique_ptr<Scratch> scratch_ = std::make_unique_for_overwrite<Scratch>();
  UnicornHandle uc_ = open_unicorn();
  std::unique_ptr<uc_context, decltype(&uc_context_free)> clean_{nullptr, uc_context_free};
  EncodingMap<uint64_t> slots_;
  Mapping window_{this, 0};
  Mapping data_{this, kDataBegin};
  Bus* bus_ = nullptr;
  bool faulted_ = false;
};

Cpu::Cpu() = default;
Cpu::~Cpu() = default;

Cpu::Outcome Cpu::execute(const Instruction& instruction, uint64_t operand_address, Context& registers,
                          uint32_t& eflags, Bus& bus) {
  if (instruction.form == nullptr || instruction.form->stand_in.length() == 0) {
    return Outcome::kRejected;
  }
  if (engine_ == nullptr || engine_->is_full()) {
    engine_.reset();
    engine_ = std::make_unique<Engine>();
  }
  return engine_->execute(instruction, operand_address, registers, eflags, bus);
}

void Cpu::reset() {
  if (engine_ != nullptr) {
    engine_->reset();
  }
}

}  // namespace unspool
