#include "emu/machine/decoder.h"

#include <Zydis/Zydis.h>

#include "emu/machine/form_builder.h"

namespace unspool {
namespace {

ZydisDecoder make_decoder(bool minimal) {
  ZydisDecoder decoder;
  ZydisDecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
  ZydisDecoderEnableMode(&decoder, ZYDIS_DECODER_MODE_MINIMAL, minimal ? ZYAN_TRUE : ZYAN_FALSE);
  return decoder;
}

bool decode_fully(Bytes code, DecodedInstruction& decoded) {
  static const ZydisDecoder decoder = make_decoder(false);
  return !code.empty() && ZYAN_SUCCESS(ZydisDecoderDecodeFull(&decoder, code.data(), code.size(),
                                                              &decoded.instruction, decoded.operands.data()));
}

/// The bytes without the displacement and the first immediate.
Encoding form_key(Bytes code, const ZydisDecodedInstruction& instruction) {
  Encoding key;
  std::copy_n(code.begin(), instruction.length, key.bytes.begin());
  std::fill_n(key.bytes.begin() + instruction.raw.disp.offset, instruction.raw.disp.size / 8, 0);
  // Some vector instructions name a register in their immediate, and EVEX scales a short displacement.
  if (instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY) {
    std::fill_n(key.bytes.begin() + instruction.raw.imm[0].offset, instruction.raw.imm[0].size / 8, 0);
  }
  key.bytes.back() = instruction.length;
  return key;
}

int32_t scaled_displacement(Bytes code) {
  DecodedInstruction decoded;
  if (decode_fully(code, decoded)) {
    for (const ZydisDecodedOperand& operand : decoded.used_operands()) {
      if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY) {
        return static_cast<int32_t>(operand.mem.disp.value);
      }
    }
  }
  return 0;
}

ZydisFormatter make_formatter() {
  ZydisFormatter formatter;
  ZydisFormatterInit(&formatter, ZYDIS_FORMATTER_STYLE_INTEL);
  ZydisFormatterSetProperty(&formatter, ZYDIS_FORMATTER_PROP_HEX_UPPERCASE, ZYAN_FALSE);
  for (const ZydisFormatterProperty padding :
       {ZYDIS_FORMATTER_PROP_ADDR_PADDING_ABSOLUTE, ZYDIS_FORMATTER_PROP_DISP_PADDING,
        ZYDIS_FORMATTER_PROP_IMM_PADDING}) {
    ZydisFormatterSetProperty(&formatter, padding, ZYDIS_PADDING_DISABLED);
  }
  return formatter;
}

}  // namespace

Instruction Decoder::decode(Bytes code, Rva rva) {
  static const ZydisDecoder decoder = make_decoder(true);
  ZydisDecodedInstruction raw;
  if (code.empty() ||
      !ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&decoder, nullptr, code.data(), code.size(), &raw))) {
    return {.rva = rva};
  }
  const Encoding key = form_key(code, raw);
  auto known = forms_.find(key);
  if (known == forms_.end()) {
    DecodedInstruction decoded;
    if (!decode_fully(code, decoded)) {
      return {.rva = rva};
    }
    known = forms_.emplace(key, build_form(decoded, code)).first;
  }
  const bool scaled = raw.encoding == ZYDIS_INSTRUCTION_ENCODING_EVEX && raw.raw.disp.size == 8;
  return {.form = &known->second,
          .immediate = raw.raw.imm[0].value.s,
          .displacement = scaled ? scaled_displacement(code) : static_cast<int32_t>(raw.raw.disp.value),
          .rva = rva,
          .length = raw.length};
}

void Decoder::trim() {
  constexpr size_t kMostForms = 200'000;
  if (forms_.size() > kMostForms) {
    forms_.clear();
  }
}

Disassembly disassemble(Bytes code, Rva rva) {
  static const ZydisFormatter formatter = make_formatter();
  DecodedInstruction decoded;
  std::array<char, 256> text{};
  if (!decode_fully(code, decoded) ||
      !ZYAN_SUCCESS(ZydisFormatterFormatInstruction(&formatter, &decoded.instruction, decoded.operands.data(),
                                                    decoded.instruction.operand_count_visible, text.data(),
                                                    text.size(), rva, nullptr))) {
    return {"(bad)", 1};
  }
  return {text.data(), decoded.instruction.length};
}

}  // namespace unspool
