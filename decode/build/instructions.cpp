#include "decode/build/instructions.h"

#include <fmt/format.h>

#include <algorithm>
#include <span>

namespace unspool::x64 {
namespace {

Operand register_of(ZydisRegisterClass kind, unsigned number) {
  Operand operand{};
  operand.type = ZYDIS_OPERAND_TYPE_REGISTER;
  operand.reg.value = ZydisRegisterEncode(kind, static_cast<uint8_t>(number));
  return operand;
}

/// Zydis has no R16 to R31. They go to it as the registers 16 below, with a flag that no integer
/// instruction uses.
Operand gpr_of(ZydisRegisterClass kind, Gpr gpr) {
  Operand operand = register_of(kind, gpr % kRegisterCount);
  operand.reg.is4 = gpr >= kR16 ? ZYAN_TRUE : ZYAN_FALSE;
  return operand;
}

/// One of APX's becomes a register that no address may hold, so that encoding fails.
ZydisRegister address_register(Gpr gpr) {
  return gpr < kR16 ? ZydisRegisterEncode(ZYDIS_REGCLASS_GPR64, gpr) : ZYDIS_REGISTER_AL;
}

constexpr uint8_t kRex2 = 0xd5;

/// Encodes an instruction whose register is one of APX's, by putting REX2 in the place of REX.
Result<void> encode_with_rex2(ZydisEncoderRequest request, std::vector<uint8_t>& code) {
  const std::span operands(request.operands, request.operand_count);
  for (Operand& operand : operands) {
    operand.reg.is4 = ZYAN_FALSE;
  }
  const bool has_memory = std::ranges::count(operands, ZYDIS_OPERAND_TYPE_MEMORY, &Operand::type) > 0;
  const bool is_supported =
      std::ranges::count(operands, ZYDIS_OPERAND_TYPE_REGISTER, &Operand::type) == 1 &&
      (request.mnemonic == ZYDIS_MNEMONIC_MOV || request.mnemonic == ZYDIS_MNEMONIC_PUSH ||
       request.mnemonic == ZYDIS_MNEMONIC_POP);
  std::array<uint8_t, ZYDIS_MAX_INSTRUCTION_LENGTH> bytes{};
  ZyanUSize length = bytes.size();
  if (!is_supported || !ZYAN_SUCCESS(ZydisEncoderEncodeInstruction(&request, bytes.data(), &length))) {
    return fail("r16 to r31 can only be the one register of a mov, a push or a pop");
  }
  const bool has_rex = (bytes[0] & 0xf0U) == 0x40;
  code.push_back(kRex2);
  code.push_back(static_cast<uint8_t>((has_memory ? 0x40U : 0x10U) | (has_rex ? bytes[0] & 15U : 0)));
  code.insert(code.end(), bytes.begin() + (has_rex ? 1 : 0), bytes.begin() + static_cast<ptrdiff_t>(length));
  return {};
}

std::array<uint8_t, 6> pair_instruction(uint8_t opcode, unsigned extension, Gpr first, Gpr second,
                                        bool has_hint) {
  return {0x62,
          static_cast<uint8_t>(0xd4U | ((second & 8U) != 0 ? 0 : 0x20U) | ((second & 16U) >> 1U)),
          static_cast<uint8_t>((has_hint ? 0x84U : 4U) | ((~first & 15U) << 3U)),
          static_cast<uint8_t>(first >= kR16 ? 0x10 : 0x18),
          opcode,
          static_cast<uint8_t>(0xc0U | (extension << 3U) | (second & 7U))};
}

std::array<uint8_t, 3> hinted_instruction(uint8_t opcode, Gpr gpr) {
  return {kRex2, static_cast<uint8_t>(8U | (gpr & 16U) | ((gpr >> 3U) & 1U)),
          static_cast<uint8_t>(opcode | (gpr & 7U))};
}

}  // namespace

std::array<uint8_t, 6> push2(Gpr first, Gpr second, bool has_hint) {
  return pair_instruction(0xff, 6, first, second, has_hint);
}

std::array<uint8_t, 6> pop2(Gpr first, Gpr second, bool has_hint) {
  return pair_instruction(0x8f, 0, first, second, has_hint);
}

std::array<uint8_t, 3> pushp(Gpr gpr) {
  return hinted_instruction(0x50, gpr);
}

std::array<uint8_t, 3> popp(Gpr gpr) {
  return hinted_instruction(0x58, gpr);
}

Operand reg(Gpr gpr) {
  return gpr_of(ZYDIS_REGCLASS_GPR64, gpr);
}

Operand reg32(Gpr gpr) {
  return gpr_of(ZYDIS_REGCLASS_GPR32, gpr);
}

Operand xmm(unsigned number) {
  return register_of(ZYDIS_REGCLASS_XMM, number);
}

Operand imm(int64_t value) {
  Operand operand{};
  operand.type = ZYDIS_OPERAND_TYPE_IMMEDIATE;
  operand.imm.s = value;
  return operand;
}

Operand mem(Gpr base, int64_t displacement, uint16_t size) {
  Operand operand{};
  operand.type = ZYDIS_OPERAND_TYPE_MEMORY;
  operand.mem.base = address_register(base);
  operand.mem.displacement = displacement;
  operand.mem.size = size;
  return operand;
}

Operand mem(Gpr base, Gpr index, int64_t displacement, uint16_t size) {
  Operand operand = mem(base, displacement, size);
  operand.mem.index = address_register(index);
  operand.mem.scale = 1;
  return operand;
}

Result<void> encode(ZydisMnemonic mnemonic, std::initializer_list<Operand> operands,
                    std::vector<uint8_t>& code) {
  ZydisEncoderRequest request{};
  request.machine_mode = ZYDIS_MACHINE_MODE_LONG_64;
  request.mnemonic = mnemonic;
  // Zydis refuses a count above its limit.
  request.operand_count = static_cast<uint8_t>(operands.size());
  std::copy_n(operands.begin(), std::min<size_t>(operands.size(), ZYDIS_ENCODER_MAX_OPERANDS),
              request.operands);
  const auto is_apx = [](const Operand& operand) {
    return operand.reg.is4 != 0 && ZydisRegisterGetClass(operand.reg.value) <= ZYDIS_REGCLASS_GPR64;
  };
  if (operands.size() <= ZYDIS_ENCODER_MAX_OPERANDS && std::ranges::any_of(operands, is_apx)) {
    return encode_with_rex2(request, code);
  }
  std::array<uint8_t, ZYDIS_MAX_INSTRUCTION_LENGTH> bytes{};
  ZyanUSize length = bytes.size();
  if (!ZYAN_SUCCESS(ZydisEncoderEncodeInstruction(&request, bytes.data(), &length))) {
    const char* name = ZydisMnemonicGetString(mnemonic);
    return fail(
        fmt::format("{} cannot be encoded with these operands", name != nullptr ? name : "the mnemonic"));
  }
  code.insert(code.end(), bytes.begin(), bytes.begin() + static_cast<ptrdiff_t>(length));
  return {};
}

}  // namespace unspool::x64
