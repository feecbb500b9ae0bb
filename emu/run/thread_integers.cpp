// The instructions that make up most of any run. A step in Unicorn takes ten times as long.
#include "emu/run/thread.h"

namespace unspool {
namespace {

constexpr uint32_t kCarryFlag = 0x1;
constexpr uint32_t kAdjustFlag = 0x10;
constexpr uint32_t kZeroFlag = 0x40;
constexpr uint32_t kResultFlags = 0x8d5;

bool top_bit(uint64_t bits, unsigned size) {
  return ((bits >> ((8 * size) - 1)) & 1U) != 0;
}

uint64_t extend_sign(uint64_t bits, unsigned size) {
  return top_bit(bits, size) ? bits | ~truncate(UINT64_MAX, size) : bits;
}

struct Computed {
  uint64_t bits = 0;
  uint32_t flags = 0;
};

/// `carries` has a bit for each place that carried or borrowed, and the top of `overflows` is the flag.
Computed with_flags(uint64_t bits, unsigned size, uint64_t carries, uint64_t overflows) {
  uint32_t flags = top_bit(carries, size) ? kCarryFlag : 0;
  flags |= std::popcount(static_cast<uint8_t>(bits)) % 2 == 0 ? 0x4U : 0;
  flags |= (carries & 8U) != 0 ? kAdjustFlag : 0;
  flags |= truncate(bits, size) == 0 ? kZeroFlag : 0;
  flags |= top_bit(bits, size) ? 0x80U : 0;
  flags |= top_bit(overflows, size) ? 0x800U : 0;
  return {bits, flags};
}

Computed compute_pair(ZydisMnemonic mnemonic, uint64_t left, uint64_t right, unsigned size) {
  switch (mnemonic) {
    case ZYDIS_MNEMONIC_ADD: {
      const uint64_t sum = left + right;
      return with_flags(sum, size, (left & right) | ((left | right) & ~sum), (left ^ sum) & (right ^ sum));
    }
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_CMP: {
      const uint64_t rest = left - right;
      return with_flags(rest, size, (~left & right) | ((~left | right) & rest),
                        (left ^ right) & (left ^ rest));
    }
    case ZYDIS_MNEMONIC_OR:
      return with_flags(left | right, size, 0, 0);
    case ZYDIS_MNEMONIC_XOR:
      return with_flags(left ^ right, size, 0, 0);
    default:
      return with_flags(left & right, size, 0, 0);
  }
}

bool is_integer(const Operand& operand) {
  return operand.kind == Operand::kGpr || operand.kind == Operand::kMemory ||
         operand.kind == Operand::kImmediate;
}

}  // namespace

Thread::Step Thread::write(const Operand& operand, const Instruction& instruction, uint64_t bits) {
  if (operand.kind == Operand::kGpr) {
    uint64_t& reg = registers.gpr[operand.reg];
    reg = truncate(bits, operand.size) | (operand.size < 4 ? reg - truncate(reg, operand.size) : 0);
    return Step::kDone;
  }
  const auto bytes = std::bit_cast<std::array<uint8_t, sizeof(bits)>>(bits);
  return memory_.write(address_of(instruction), head(bytes, operand.size))
             ? Step::kDone
             : raise_access_violation(memory_.fault());
}

Thread::Step Thread::move_integer(const Instruction& instruction) {
  const Form& form = *instruction.form;
  const std::optional<uint64_t> bits = read(form.second, instruction);
  if (!bits) {
    return raise_access_violation(memory_.fault());
  }
  const bool is_signed = instruction.is(ZYDIS_MNEMONIC_MOVSX) || instruction.is(ZYDIS_MNEMONIC_MOVSXD);
  return write(form.first, instruction, is_signed ? extend_sign(*bits, form.second.size) : *bits);
}

Thread::Step Thread::combine_integers(const Instruction& instruction) {
  const Form& form = *instruction.form;
  const std::optional<uint64_t> left = read(form.first, instruction);
  const std::optional<uint64_t> right = read(form.second, instruction);
  const bool only_compares = instruction.is(ZYDIS_MNEMONIC_CMP) || instruction.is(ZYDIS_MNEMONIC_TEST);
  if (!left || !right) {
    const bool would_write = !left && !only_compares;
    return raise_access_violation(
        {memory_.fault().address, would_write ? GuestMemory::kWrite : GuestMemory::kRead});
  }
  const Computed result = compute_pair(form.mnemonic, *left, *right, form.first.size);
  const Step step = only_compares ? Step::kDone : write(form.first, instruction, result.bits);
  eflags = step == Step::kDone && !form.keeps_flags ? (eflags & ~kResultFlags) | result.flags : eflags;
  return step;
}

Thread::Step Thread::push_or_pop(const Instruction& instruction) {
  uint64_t& reg = registers.gpr[instruction.form->first.reg];
  if (instruction.is(ZYDIS_MNEMONIC_PUSH)) {
    if (!memory_.put(rsp() - 8, reg)) {
      return raise_access_violation(memory_.fault());
    }
    rsp() -= 8;
    return Step::kDone;
  }
  const std::optional<uint64_t> top = memory_.get<uint64_t>(rsp());
  if (!top) {
    return raise_access_violation(memory_.fault());
  }
  rsp() += 8;
  reg = *top;
  return Step::kDone;
}

/// Unicorn lacks it.
Thread::Step Thread::count_bits(const Instruction& instruction) {
  const std::optional<uint64_t> bits = read(instruction.form->second, instruction);
  if (!bits) {
    return raise_access_violation(memory_.fault());
  }
  eflags = (eflags & ~kResultFlags) | (*bits == 0 ? kZeroFlag : 0);
  return write(instruction.form->first, instruction, static_cast<uint64_t>(std::popcount(*bits)));
}

std::optional<Thread::Step> Thread::model_integers(const Instruction& instruction) {
  const Form& form = *instruction.form;
  const bool has_two = is_integer(form.first) && is_integer(form.second) && !form.has_high_byte;
  switch (form.mnemonic) {
    case ZYDIS_MNEMONIC_MOV:
    case ZYDIS_MNEMONIC_MOVZX:
    case ZYDIS_MNEMONIC_MOVSX:
    case ZYDIS_MNEMONIC_MOVSXD:
      return has_two ? std::optional(move_integer(instruction)) : std::nullopt;
    case ZYDIS_MNEMONIC_ADD:
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_CMP:
    case ZYDIS_MNEMONIC_AND:
    case ZYDIS_MNEMONIC_TEST:
    case ZYDIS_MNEMONIC_OR:
    case ZYDIS_MNEMONIC_XOR:
      return has_two ? std::optional(combine_integers(instruction)) : std::nullopt;
    case ZYDIS_MNEMONIC_PUSH:
    case ZYDIS_MNEMONIC_POP:
      return form.first.kind == Operand::kGpr && form.first.size == 8
                 ? std::optional(push_or_pop(instruction))
                 : std::nullopt;
    case ZYDIS_MNEMONIC_POPCNT:
      return count_bits(instruction);
    default:
      return std::nullopt;
  }
}

/// With the bit's number in a register, the operand is only where a string of bits starts.
Thread::Step Thread::test_distant_bit(const Instruction& instruction) {
  const Operand& number = instruction.form->second;
  const auto bit =
      static_cast<int64_t>(extend_sign(truncate(registers.gpr[number.reg], number.size), number.size));
  const uint64_t address = address_of(instruction) + static_cast<uint64_t>(bit >> 3);
  const unsigned mask = 1U << (bit & 7);
  const std::optional<uint8_t> byte = memory_.get<uint8_t>(address);
  if (!byte) {
    return raise_access_violation(memory_.fault());
  }
  unsigned changed = instruction.is(ZYDIS_MNEMONIC_BTS) ? *byte | mask : *byte ^ mask;
  changed = instruction.is(ZYDIS_MNEMONIC_BTR) ? *byte & ~mask : changed;
  if (!instruction.is(ZYDIS_MNEMONIC_BT) && !memory_.put(address, static_cast<uint8_t>(changed))) {
    return raise_access_violation(memory_.fault());
  }
  eflags = (eflags & ~kCarryFlag) | ((*byte & mask) != 0 ? kCarryFlag : 0);
  return Step::kDone;
}

/// A processor with SSE4.2 and no AVX, so that runtimes pick code that can be run here.
Thread::Step Thread::identify_processor() {
  std::array<uint64_t, 4> words{};
  if (const auto leaf = static_cast<uint32_t>(registers.gpr[kRax]); leaf == 0) {
    words = {1, 0x756e6547, 0x6c65746e, 0x49656e69};
  } else if (leaf == 1) {
    words = {0x106a5, 0x10800, 0x00982201, 0x078bfbff};
  }
  registers.gpr[kRax] = words[0];
  registers.gpr[kRbx] = words[1];
  registers.gpr[kRcx] = words[2];
  registers.gpr[kRdx] = words[3];
  return Step::kDone;
}

}  // namespace unspool
