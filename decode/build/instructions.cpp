#include "decode/build/instructions.h"

#include <fmt/format.h>

#include <algorithm>

namespace unspool::x64 {
namespace {

Operand register_of(ZydisRegisterClass kind, unsigned number) {
  Operand operand{};
  operand.type = ZYDIS_OPERAND_TYPE_REGISTER;
  operand.reg.value = ZydisRegisterEncode(kind, static_cast<uint8_t>(number));
  return operand;
}

}  // namespace

Operand reg(Gpr gpr) {
  return register_of(ZYDIS_REGCLASS_GPR64, gpr);
}

Operand reg32(Gpr gpr) {
  return register_of(ZYDIS_REGCLASS_GPR32, gpr);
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
  operand.mem.base = reg(base).reg.value;
  operand.mem.displacement = displacement;
  operand.mem.size = size;
  return operand;
}

Operand mem(Gpr base, Gpr index, int64_t displacement, uint16_t size) {
  Operand operand = mem(base, displacement, size);
  operand.mem.index = reg(index).reg.value;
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
