#pragma once

#include <Zydis/Zydis.h>

#include "emu/machine/instruction.h"

namespace unspool {

struct DecodedInstruction {
  ZydisDecodedInstruction instruction;
  std::array<ZydisDecodedOperand, ZYDIS_MAX_OPERAND_COUNT> operands;

  std::span<const ZydisDecodedOperand> used_operands() const {
    return {operands.data(), instruction.operand_count};
  }
};

/// Summarises an instruction, whose bytes start `code`.
Form build_form(const DecodedInstruction& decoded, Bytes code);

}  // namespace unspool
