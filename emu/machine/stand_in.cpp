#include "emu/machine/stand_in.h"

namespace unspool {
namespace {

bool has_supported_extension(const ZydisDecodedInstruction& instruction) {
  switch (instruction.meta.isa_ext) {
    case ZYDIS_ISA_EXT_BASE:
    case ZYDIS_ISA_EXT_LONGMODE:
    case ZYDIS_ISA_EXT_X87:
    case ZYDIS_ISA_EXT_SSE:
    case ZYDIS_ISA_EXT_SSE2:
    case ZYDIS_ISA_EXT_SSE3:
    case ZYDIS_ISA_EXT_SSSE3:
    case ZYDIS_ISA_EXT_AES:
    case ZYDIS_ISA_EXT_LZCNT:
      return true;
    case ZYDIS_ISA_EXT_SSE4:
      return instruction.mnemonic != ZYDIS_MNEMONIC_POPCNT;
    default:
      return instruction.mnemonic == ZYDIS_MNEMONIC_TZCNT;
  }
}

/// Control flow belongs to the caller, and the rest would change or reveal the emulator's own state.
bool has_supported_category(const ZydisDecodedInstruction& instruction) {
  switch (instruction.meta.category) {
    case ZYDIS_CATEGORY_CALL:
    case ZYDIS_CATEGORY_COND_BR:
    case ZYDIS_CATEGORY_UNCOND_BR:
    case ZYDIS_CATEGORY_RET:
    case ZYDIS_CATEGORY_INTERRUPT:
    case ZYDIS_CATEGORY_SYSCALL:
    case ZYDIS_CATEGORY_SYSRET:
    case ZYDIS_CATEGORY_SYSTEM:
    case ZYDIS_CATEGORY_SEGOP:
    case ZYDIS_CATEGORY_IO:
    case ZYDIS_CATEGORY_IOSTRINGOP:
    case ZYDIS_CATEGORY_NOP:
    case ZYDIS_CATEGORY_WIDENOP:
    case ZYDIS_CATEGORY_PREFETCH:
      return false;
    default:
      break;
  }
  constexpr std::array kExcluded = {ZYDIS_MNEMONIC_CPUID, ZYDIS_MNEMONIC_ENTER, ZYDIS_MNEMONIC_LEA,
                                    ZYDIS_MNEMONIC_POPF,  ZYDIS_MNEMONIC_POPFQ, ZYDIS_MNEMONIC_CLI,
                                    ZYDIS_MNEMONIC_STI,   ZYDIS_MNEMONIC_UD0,   ZYDIS_MNEMONIC_UD1,
                                    ZYDIS_MNEMONIC_UD2};
  return (instruction.attributes & ZYDIS_ATTRIB_IS_PRIVILEGED) == 0 &&
         std::ranges::find(kExcluded, instruction.mnemonic) == kExcluded.end();
}

bool uses_segment_register(const DecodedInstruction& decoded) {
  return std::ranges::any_of(decoded.used_operands(), [](const ZydisDecodedOperand& operand) {
    return operand.type == ZYDIS_OPERAND_TYPE_REGISTER &&
           ZydisRegisterGetClass(operand.reg.value) == ZYDIS_REGCLASS_SEGMENT;
  });
}

/// Keeps only the prefixes that select the operation. LOCK means nothing with one thread.
void add_prefixes(const ZydisDecodedInstruction& instruction, Encoding& encoding) {
  for (size_t index = 0; index < instruction.raw.prefix_count; ++index) {
    const auto& prefix = instruction.raw.prefixes[index];
    const bool repeats = (prefix.value == 0xf2 || prefix.value == 0xf3) &&
                         instruction.meta.category == ZYDIS_CATEGORY_STRINGOP;
    const bool selects = prefix.type == ZYDIS_PREFIX_TYPE_MANDATORY ||
                         (prefix.type == ZYDIS_PREFIX_TYPE_EFFECTIVE && repeats) ||
                         (prefix.value == 0x66 && instruction.operand_width == 16);
    if (selects && std::ranges::count(encoding.bytes, prefix.value) == 0) {
      encoding.push_back(prefix.value);
    }
  }
}

}  // namespace

bool tests_bit_outside_operand(const DecodedInstruction& decoded) {
  return decoded.instruction.meta.category == ZYDIS_CATEGORY_BITBYTE &&
         decoded.operands[0].type == ZYDIS_OPERAND_TYPE_MEMORY &&
         decoded.operands[1].type == ZYDIS_OPERAND_TYPE_REGISTER;
}

Encoding stand_in_for(const DecodedInstruction& decoded, Bytes code) {
  const ZydisDecodedInstruction& instruction = decoded.instruction;
  if (instruction.encoding != ZYDIS_INSTRUCTION_ENCODING_LEGACY || instruction.address_width != 64 ||
      instruction.raw.disp.size == 64 || !has_supported_extension(instruction) ||
      !has_supported_category(instruction) || uses_segment_register(decoded) ||
      tests_bit_outside_operand(decoded)) {
    return {};
  }
  const bool has_modrm = (instruction.attributes & ZYDIS_ATTRIB_HAS_MODRM) != 0;
  const bool has_memory = has_modrm && instruction.raw.modrm.mod != 3;
  Encoding encoding;
  add_prefixes(instruction, encoding);
  if ((instruction.attributes & ZYDIS_ATTRIB_HAS_REX) != 0) {
    // REX.X and REX.B extend the address registers, which the stand-in does not have.
    encoding.push_back(code[instruction.raw.rex.offset] & (has_memory ? 0xfc : 0xff));
  }
  const size_t immediate_size = instruction.raw.imm[0].size / 8;
  const size_t end = has_memory ? instruction.raw.modrm.offset : instruction.length - immediate_size;
  for (size_t offset = instruction.raw.prefix_count; offset < end; ++offset) {
    encoding.push_back(code[offset]);
  }
  constexpr size_t kAbsoluteAddressSize = 6;
  if (encoding.length() + (has_memory ? kAbsoluteAddressSize : 0) + immediate_size >
      ZYDIS_MAX_INSTRUCTION_LENGTH) {
    return {};
  }
  if (has_memory) {
    encoding.push_back(static_cast<uint8_t>((instruction.raw.modrm.reg << 3U) | 4U));
    encoding.push_back(0x25);
    for (unsigned shift = 0; shift < 32; shift += 8) {
      encoding.push_back(static_cast<uint8_t>(kOperandWindow >> shift));
    }
  }
  return encoding;
}

}  // namespace unspool
