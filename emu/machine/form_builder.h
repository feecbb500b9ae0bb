#pragma once

#include <Zydis/Zydis.h>

#include <string>

#include "emu/machine/instruction.h"

namespace unspool {

struct DecodedInstruction {
  ZydisDecodedInstruction instruction;
  std::array<ZydisDecodedOperand, ZYDIS_MAX_OPERAND_COUNT> operands;

  std::span<const ZydisDecodedOperand> used_operands() const {
    return {operands.data(), instruction.operand_count};
  }
};

/// Returns whether `code` starts with an instruction that Zydis knows.
bool decode_fully(Bytes code, DecodedInstruction& decoded);
/// That of the memory operand, scaled as EVEX scales it.
int32_t displacement_of(const DecodedInstruction& decoded);
/// In Intel syntax. Empty if Zydis cannot format it.
std::string format_instruction(const DecodedInstruction& decoded, uint64_t address);

/// Summarises an instruction, whose bytes start `code`.
Form build_form(const DecodedInstruction& decoded, Bytes code);

}  // namespace unspool
