#include "emu/run/thread.h"

#include "emu/machine/stand_in.h"

namespace unspool {
namespace {

/// The arithmetic flags and the direction flag: all that a program can change without a trap.
constexpr uint32_t kUserFlags = 0xcd5;
constexpr uint32_t kFixedFlags = 0x202;

/// Unicorn does not check alignment.
bool needs_alignment(const Instruction& instruction) {
  constexpr std::array kAligned = {ZYDIS_MNEMONIC_MOVAPS,  ZYDIS_MNEMONIC_MOVAPD,  ZYDIS_MNEMONIC_MOVDQA,
                                   ZYDIS_MNEMONIC_VMOVAPS, ZYDIS_MNEMONIC_VMOVAPD, ZYDIS_MNEMONIC_VMOVDQA};
  return instruction.form->memory.present && std::ranges::count(kAligned, instruction.form->mnemonic) > 0;
}

bool tests_bit_in_string(const Form& form) {
  constexpr std::array kTests = {ZYDIS_MNEMONIC_BT, ZYDIS_MNEMONIC_BTS, ZYDIS_MNEMONIC_BTR,
                                 ZYDIS_MNEMONIC_BTC};
  return form.memory.irregular && form.second.kind == Operand::kGpr &&
         form.memory.segment != MemoryOperand::kFs && std::ranges::count(kTests, form.mnemonic) > 0;
}

/// Whether bytes that cannot be decoded start as new instructions do: with an escape, or with VEX, EVEX or
/// REX2.
bool may_be_newer_instruction(Bytes code) {
  constexpr std::array<uint8_t, 11> kPrefixes = {0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65,
                                                 0x66, 0x67, 0xf0, 0xf2, 0xf3};
  constexpr std::array<uint8_t, 5> kEscapes = {0x0f, 0x62, 0xc4, 0xc5, 0xd5};
  const auto opcode = std::ranges::find_if(
      code, [&](uint8_t byte) { return (byte & 0xf0U) != 0x40 && std::ranges::count(kPrefixes, byte) == 0; });
  return opcode != code.end() && std::ranges::count(kEscapes, *opcode) > 0;
}

}  // namespace

ExceptionRecord access_violation(uint64_t rip, GuestMemory::Fault fault) {
  const uint64_t kind = fault.access == GuestMemory::kWrite ? 1 : 0;
  return {.code = status::kAccessViolation,
          .address = rip,
          .parameter_count = 2,
          .parameters = {fault.access == GuestMemory::kExecute ? 8 : kind, fault.address}};
}

Thread::Step Thread::raise(uint32_t code) {
  exception_ = {
      .code = code, .address = registers.rip, .parameter_count = code == status::kBreakpoint ? 1U : 0U};
  return Step::kException;
}

Thread::Step Thread::raise_access_violation(GuestMemory::Fault fault) {
  exception_ = access_violation(registers.rip, fault);
  return Step::kException;
}

Thread::Step Thread::step() {
  const Bytes code = memory_.code_at(registers.rip);
  if (code.empty()) {
    return raise_access_violation(memory_.fault());
  }
  const Instruction instruction = bench_.decoder.decode(code, 0);
  if (instruction.form == nullptr) {
    return may_be_newer_instruction(code) ? Step::kUnsupported : raise(status::kIllegalInstruction);
  }
  next_ = registers.rip + instruction.length;
  const Form& form = *instruction.form;
  const bool loads_rsp = form.effect == Effect::kCopy && form.first.is_gpr(kRsp);
  steps_since_rsp_load_ = loads_rsp ? 0 : steps_since_rsp_load_ + 1;
  has_jumped_with_new_rsp_ =
      form.flow == Flow::kJump && !form.is_direct && steps_since_rsp_load_ < kLongestNonlocalJump;
  has_read_mxcsr_ = has_read_mxcsr_ || instruction.is(ZYDIS_MNEMONIC_STMXCSR);
  const Step outcome = execute(instruction);
  if (outcome <= Step::kReturned) {
    registers.rip = next_;
  }
  return outcome;
}

Thread::Step Thread::execute(const Instruction& instruction) {
  const Form& form = *instruction.form;
  if (form.recipe != nullptr) {
    return execute_apx(instruction);
  }
  if (tests_bit_in_string(form)) {
    return test_distant_bit(instruction);
  }
  // A result of 32 bits does not depend on the width of the address.
  const bool is_narrow_lea = instruction.is(ZYDIS_MNEMONIC_LEA) && form.first.size <= sizeof(uint32_t) &&
                             form.memory.base != MemoryOperand::kNoRegister;
  if (form.effect != Effect::kNone &&
      ((form.memory.irregular && !is_narrow_lea) || form.memory.segment == MemoryOperand::kFs)) {
    return Step::kUnsupported;
  }
  switch (form.flow) {
    case Flow::kBranch:
      return branch(instruction);
    case Flow::kJump:
    case Flow::kCall:
      return jump_or_call(instruction);
    case Flow::kReturn:
      return return_from(instruction);
    case Flow::kTrap:
      return raise(status::kIllegalInstruction);
    case Flow::kBreakpoint:
      return interrupt(instruction);
    case Flow::kNext:
      break;
  }
  const std::optional<Step> modelled = model(instruction);
  return modelled ? *modelled : run_on_cpu(instruction);
}

uint64_t Thread::address_of(const Instruction& instruction) const {
  const MemoryOperand& operand = instruction.form->memory;
  auto address = static_cast<uint64_t>(int64_t{instruction.displacement});
  address += operand.rip_relative ? registers.rip + instruction.length : 0;
  address += operand.base != MemoryOperand::kNoRegister ? registers.gpr[operand.base] : 0;
  address += operand.index != MemoryOperand::kNoRegister ? registers.gpr[operand.index] * operand.scale : 0;
  // POP forms its address after it has moved RSP.
  address += instruction.is(ZYDIS_MNEMONIC_POP) && operand.base == kRsp ? operand.size : 0U;
  return address + (operand.segment == MemoryOperand::kGs ? gs_base_ : 0);
}

std::optional<uint64_t> Thread::read(const Operand& operand, const Instruction& instruction) {
  if (operand.kind == Operand::kImmediate) {
    return instruction.immediate;
  }
  if (operand.kind == Operand::kGpr) {
    return truncate(registers.gpr[operand.reg], operand.size);
  }
  std::array<uint8_t, sizeof(uint64_t)> bytes{};
  const bool readable = memory_.read(address_of(instruction),
                                     std::span(bytes).first(std::min<size_t>(operand.size, bytes.size())));
  return readable ? load<uint64_t>(bytes) : std::nullopt;
}

/// What Unicorn lacks, gets wrong, or must not see. Nothing for the rest.
std::optional<Thread::Step> Thread::model(const Instruction& instruction) {
  const Form& form = *instruction.form;
  if (const std::optional<Step> step = model_integers(instruction)) {
    return step;
  }
  if (const std::optional<Step> step = model_x87(instruction)) {
    return step;
  }
  // No instruction that runs here can make the upper half of a vector register other than zero, and
  // shadow stacks are off.
  if (form.effect == Effect::kNone || instruction.is(ZYDIS_MNEMONIC_VZEROUPPER) ||
      instruction.is(ZYDIS_MNEMONIC_ENDBR64) || instruction.is(ZYDIS_MNEMONIC_PAUSE) ||
      instruction.is(ZYDIS_MNEMONIC_RDSSPQ)) {
    return Step::kDone;
  }
  if (instruction.is(ZYDIS_MNEMONIC_CPUID)) {
    return identify_processor();
  }
  if (form.effect == Effect::kLoadAddress) {
    registers.gpr[form.first.reg] = truncate(address_of(instruction), form.first.size);
    return Step::kDone;
  }
  if (form.effect == Effect::kVectorCopy) {
    return copy_vector(instruction);
  }
  if (instruction.is(ZYDIS_MNEMONIC_PUSHFQ)) {
    if (!memory_.put<uint64_t>(rsp() - 8, eflags)) {
      return raise_access_violation(memory_.fault());
    }
    rsp() -= 8;
    return Step::kDone;
  }
  if (instruction.is(ZYDIS_MNEMONIC_POPFQ)) {
    const std::optional<uint32_t> flags = memory_.get<uint32_t>(rsp());
    constexpr uint32_t kTrapFlag = 0x100;
    if (!flags || (*flags & kTrapFlag) != 0) {
      return flags ? Step::kUnsupported : raise_access_violation(memory_.fault());
    }
    eflags = (*flags & kUserFlags) | kFixedFlags;
    rsp() += 8;
    return Step::kDone;
  }
  if (instruction.is(ZYDIS_MNEMONIC_CLI) || instruction.is(ZYDIS_MNEMONIC_STI)) {
    return raise(status::kPrivilegedInstruction);
  }
  return std::nullopt;
}

Thread::Step Thread::copy_vector(const Instruction& instruction) {
  const Form& form = *instruction.form;
  const auto fits = [](const Operand& operand) {
    return operand.size == sizeof(Xmm) && operand.kind != Operand::kUntracked;
  };
  if (!fits(form.first) || !fits(form.second)) {
    return Step::kUnsupported;
  }
  const uint64_t address = address_of(instruction);
  if (needs_alignment(instruction) && address % sizeof(Xmm) != 0) {
    return raise_access_violation({UINT64_MAX, GuestMemory::kRead});
  }
  const std::optional<Xmm> value =
      form.second.kind == Operand::kXmm ? registers.xmm[form.second.reg] : memory_.get<Xmm>(address);
  if (!value || (form.first.kind == Operand::kMemory && !memory_.put(address, *value))) {
    return raise_access_violation(memory_.fault());
  }
  if (form.first.kind == Operand::kXmm) {
    registers.xmm[form.first.reg] = *value;
  }
  return Step::kDone;
}

Thread::Step Thread::run_on_cpu(const Instruction& instruction) {
  const Form& form = *instruction.form;
  uint32_t flags = eflags;
  // With no explicit operand, the window must not stand for any other address.
  const uint64_t address = form.memory.present ? address_of(instruction) : kOperandWindow;
  switch (bench_.cpu.execute(instruction, address, registers, flags, memory_)) {
    case Cpu::Outcome::kDone:
      eflags = form.keeps_flags ? eflags : (flags & kUserFlags) | kFixedFlags;
      return Step::kDone;
    case Cpu::Outcome::kMemoryFault:
      return raise_access_violation(memory_.fault());
    case Cpu::Outcome::kException:
      if (instruction.is(ZYDIS_MNEMONIC_DIV) || instruction.is(ZYDIS_MNEMONIC_IDIV)) {
        return raise(read(form.first, instruction) == 0 ? status::kDivideByZero : status::kIntegerOverflow);
      }
      break;
    case Cpu::Outcome::kRejected:
      break;
  }
  return Step::kUnsupported;
}

Thread::Step Thread::branch(const Instruction& instruction) {
  bool taken = ((instruction.form->condition >> from_eflags(eflags)) & 1U) != 0;
  if (instruction.is(ZYDIS_MNEMONIC_JRCXZ)) {
    taken = registers.gpr[kRcx] == 0;
  } else if (instruction.is(ZYDIS_MNEMONIC_LOOP)) {
    taken = --registers.gpr[kRcx] != 0;
  } else if (instruction.form->condition == 0) {
    return Step::kUnsupported;
  }
  next_ += taken ? static_cast<uint64_t>(instruction.immediate) : 0;
  return Step::kDone;
}

Thread::Step Thread::jump_or_call(const Instruction& instruction) {
  const Form& form = *instruction.form;
  if (form.is_exotic) {
    return Step::kUnsupported;
  }
  const std::optional<uint64_t> target =
      form.is_direct ? next_ + static_cast<uint64_t>(instruction.immediate) : read(form.first, instruction);
  const bool calls = form.flow == Flow::kCall;
  if (!target || (calls && !memory_.put(rsp() - 8, next_))) {
    return raise_access_violation(memory_.fault());
  }
  // A call to the next instruction only reads RIP.
  const bool enters_function = calls && *target != next_;
  rsp() -= calls ? 8 : 0;
  next_ = *target;
  return enters_function ? Step::kCalled : Step::kDone;
}

Thread::Step Thread::return_from(const Instruction& instruction) {
  if (!instruction.is(ZYDIS_MNEMONIC_RET) || instruction.form->is_exotic) {
    return Step::kUnsupported;
  }
  const std::optional<uint64_t> target = memory_.get<uint64_t>(rsp());
  if (!target) {
    return raise_access_violation(memory_.fault());
  }
  rsp() += 8 + static_cast<uint64_t>(instruction.immediate);
  next_ = *target;
  return Step::kReturned;
}

Thread::Step Thread::interrupt(const Instruction& instruction) {
  const int64_t vector = instruction.is(ZYDIS_MNEMONIC_INT) ? instruction.immediate : -1;
  if (instruction.is(ZYDIS_MNEMONIC_INT3) || vector == 3) {
    return raise(status::kBreakpoint);
  }
  if (instruction.is(ZYDIS_MNEMONIC_HLT) || vector == 0x2c) {
    return raise(vector == 0x2c ? status::kAssertionFailure : status::kPrivilegedInstruction);
  }
  return vector == 0x29 ? Step::kFastFail : Step::kUnsupported;
}

}  // namespace unspool
