// Operands for Zydis's encoder, in few words.
#pragma once

#include <Zydis/Zydis.h>

#include <initializer_list>
#include <vector>

#include "decode/registers.h"
#include "decode/result.h"

namespace unspool::x64 {

using Operand = ZydisEncoderOperand;

/// R16 to R31 may be the one register operand of a MOV, a PUSH or a POP.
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

/// APX's PUSH2 and POP2, with their operands in Intel's order. The hint makes them PUSH2P and POP2P.
std::array<uint8_t, 6> push2(Gpr first, Gpr second, bool has_hint = false);
std::array<uint8_t, 6> pop2(Gpr first, Gpr second, bool has_hint = false);
/// APX's PUSHP and POPP.
std::array<uint8_t, 3> pushp(Gpr gpr);
std::array<uint8_t, 3> popp(Gpr gpr);

}  // namespace unspool::x64
