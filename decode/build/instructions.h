// Operands for Zydis's encoder, in few words.
#pragma once

#include <Zydis/Zydis.h>

#include <initializer_list>
#include <vector>

#include "decode/registers.h"
#include "decode/result.h"

namespace unspool::x64 {

using Operand = ZydisEncoderOperand;

Operand reg(Gpr gpr);
/// The low half, such as EAX.
Operand reg32(Gpr gpr);
Operand xmm(unsigned number);
Operand imm(int64_t value);
/// `size` bytes at [base + displacement].
Operand mem(Gpr base, int64_t displacement, uint16_t size = 8);
/// `size` bytes at [base + index + displacement].
Operand mem(Gpr base, Gpr index, int64_t displacement, uint16_t size = 8);

/// Appends the shortest encoding of an instruction.
Result<void> encode(ZydisMnemonic mnemonic, std::initializer_list<Operand> operands,
                    std::vector<uint8_t>& code);

}  // namespace unspool::x64
