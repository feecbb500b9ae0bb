#include "emu/machine/decoder.h"

#include <Zydis/Zydis.h>

#include <utility>

#include "emu/machine/apx/lowering.h"
#include "emu/machine/form_builder.h"

namespace unspool {
namespace {

ZydisDecoder make_decoder(bool minimal) {
  ZydisDecoder decoder;
  ZydisDecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
  ZydisDecoderEnableMode(&decoder, ZYDIS_DECODER_MODE_MINIMAL, minimal ? ZYAN_TRUE : ZYAN_FALSE);
  return decoder;
}

/// Whether the immediate is a number. Some name a register, and 3DNow! has its opcode there.
bool has_plain_immediate(const ZydisDecodedInstruction& instruction) {
  if (instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_VEX) {
    return instruction.opcode_map != ZYDIS_OPCODE_MAP_0F3A || instruction.opcode < 0x48 ||
           instruction.opcode > 0x7f;
  }
  return instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY ||
         instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_EVEX;
}

/// The bytes without the displacement and the first immediate.
Encoding form_key(Bytes code, const ZydisDecodedInstruction& instruction) {
  Encoding key;
  std::copy_n(code.begin(), instruction.length, key.bytes.begin());
  std::fill_n(key.bytes.begin() + instruction.raw.disp.offset, instruction.raw.disp.size / 8, 0);
  if (has_plain_immediate(instruction)) {
    std::fill_n(key.bytes.begin() + instruction.raw.imm[0].offset, instruction.raw.imm[0].size / 8, 0);
  }
  key.bytes.back() = instruction.length;
  return key;
}

/// EVEX multiplies a displacement of one byte by a power of two, which Zydis only shows by applying it.
uint8_t displacement_shift(Bytes code, const ZydisDecodedInstruction& instruction) {
  if (instruction.encoding != ZYDIS_INSTRUCTION_ENCODING_EVEX || instruction.raw.disp.size != 8) {
    return 0;
  }
  Encoding unit = form_key(code, instruction);
  unit.bytes[instruction.raw.disp.offset] = 1;
  DecodedInstruction decoded;
  const int32_t scale = decode_fully(unit.bytes, decoded) ? displacement_of(decoded) : 1;
  return static_cast<uint8_t>(std::countr_zero(static_cast<uint32_t>(std::max(scale, 1))));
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

constexpr unsigned kLongestKey = 7;

uint64_t shortcut_key(uint64_t first_bytes, unsigned length) {
  return (first_bytes & ((uint64_t{1} << (8 * length)) - 1)) | (uint64_t{length} << 56U);
}

/// Without branches, which would be mispredicted at every other instruction.
int64_t read_field(Bytes code, size_t offset, unsigned size, bool is_signed) {
  static constexpr std::array<uint64_t, 9> kMasks = [] {
    std::array<uint64_t, 9> masks{};
    for (unsigned bytes = 0; bytes < masks.size(); ++bytes) {
      masks[bytes] = truncate(UINT64_MAX, bytes);
    }
    return masks;
  }();
  uint64_t bits = 0;
  std::memcpy(&bits, code.data() + offset, sizeof(bits));
  const uint64_t sign = (kMasks[size] ^ (kMasks[size] >> 1U)) * static_cast<uint64_t>(is_signed);
  return static_cast<int64_t>(((bits & kMasks[size]) ^ sign) - sign);
}

/// Of the lengths that keys with these first bytes have had, drops the shortest if a SIB byte would follow
/// it.
unsigned likely_lengths(uint64_t first_bytes, unsigned lengths) {
  const auto shortest = static_cast<unsigned>(std::countr_zero(lengths | 0x80U));
  const auto modrm = static_cast<uint8_t>(first_bytes >> (8 * (shortest - 1)));
  const unsigned has_sib = static_cast<unsigned>((modrm & 7U) == 4) & static_cast<unsigned>(modrm < 0xc0);
  const unsigned has_longer = lengths >> (shortest + 1);
  return lengths ^ ((has_sib & has_longer) << shortest);
}

}  // namespace

bool decode_fully(Bytes code, DecodedInstruction& decoded) {
  static const ZydisDecoder decoder = make_decoder(false);
  // Zydis reads an EVEX prefix with APX's X4 as that of Knights Corner, which never ran Windows.
  return !code.empty() &&
         ZYAN_SUCCESS(ZydisDecoderDecodeFull(&decoder, code.data(), code.size(), &decoded.instruction,
                                             decoded.operands.data())) &&
         decoded.instruction.encoding != ZYDIS_INSTRUCTION_ENCODING_MVEX;
}

int32_t displacement_of(const DecodedInstruction& decoded) {
  for (const ZydisDecodedOperand& operand : decoded.used_operands()) {
    if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY) {
      return static_cast<int32_t>(operand.mem.disp.value);
    }
  }
  return 0;
}

std::string format_instruction(const DecodedInstruction& decoded, uint64_t address) {
  static const ZydisFormatter formatter = make_formatter();
  std::array<char, 256> text{};
  return ZYAN_SUCCESS(ZydisFormatterFormatInstruction(
             &formatter, &decoded.instruction, decoded.operands.data(),
             decoded.instruction.operand_count_visible, text.data(), text.size(), address, nullptr))
             ? text.data()
             : "";
}

Decoder::Shortcut& Decoder::shortcut_for(uint64_t key) {
  return shortcuts_[((key * 0x9e3779b97f4a7c15) >> 32U) & (shortcuts_.size() - 1)];
}

void Decoder::add_shortcut(const Shortcut& shortcut) {
  constexpr size_t kMostShortcuts = size_t{1} << 16U;
  if (4 * forms_.size() > shortcuts_.size() && shortcuts_.size() < kMostShortcuts) {
    for (const Shortcut& old : std::exchange(shortcuts_, std::vector<Shortcut>(4 * shortcuts_.size()))) {
      shortcut_for(old.key) = old;
    }
  }
  shortcut_for(shortcut.key) = shortcut;
}

/// No key is the start of another, so any that matches is the right one.
Instruction Decoder::decode(Bytes code, Rva rva) {
  // Fields are read eight bytes at a time.
  constexpr size_t kReach = 24;
  if (code.size() < kReach) {
    return decode_with_zydis(code, rva);
  }
  const auto first_bytes = field<uint64_t>(code, 0);
  const unsigned all = key_lengths_[first_bytes & UINT16_MAX];
  auto length = static_cast<unsigned>(std::countr_zero(likely_lengths(first_bytes, all) | 0x80U));
  const Shortcut* found = &shortcut_for(shortcut_key(first_bytes, length));
  for (unsigned rest = all; found->key != shortcut_key(first_bytes, length); rest &= rest - 1) {
    if (rest == 0) {
      return decode_with_zydis(code, rva);
    }
    length = static_cast<unsigned>(std::countr_zero(rest));
    found = &shortcut_for(shortcut_key(first_bytes, length));
  }
  const Shortcut& known = *found;
  __builtin_prefetch(known.form);
  const unsigned immediate_at = length + known.displacement_size;
  return {.form = known.form,
          .immediate = read_field(code, immediate_at, known.immediate_size, known.immediate_is_signed),
          .displacement = static_cast<int32_t>(read_field(code, length, known.displacement_size, true)
                                               << known.displacement_shift),
          .rva = rva,
          .length = static_cast<uint8_t>(immediate_at + known.immediate_size),
          .flow = known.flow};
}

Instruction Decoder::decode_with_zydis(Bytes code, Rva rva) {
  static const ZydisDecoder decoder = make_decoder(true);
  ZydisDecodedInstruction raw;
  if (code.empty() ||
      !ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&decoder, nullptr, code.data(), code.size(), &raw))) {
    return decode_apx(code, rva);
  }
  const Encoding key = form_key(code, raw);
  const Form* form = forms_.find(key);
  if (form == nullptr) {
    DecodedInstruction decoded;
    if (!decode_fully(code, decoded)) {
      return decode_apx(code, rva);
    }
    form = &forms_.add(key, build_form(decoded, code));
  }
  const auto displacement_size = static_cast<uint8_t>(raw.raw.disp.size / 8);
  const auto immediate_size = static_cast<uint8_t>(raw.raw.imm[0].size / 8);
  const unsigned key_length = raw.length - displacement_size - immediate_size;
  const uint8_t shift = displacement_shift(code, raw);
  const bool is_regular = has_plain_immediate(raw) && raw.raw.imm[1].size == 0;
  if (is_regular && key_length <= kLongestKey && code.size() >= sizeof(uint64_t)) {
    add_shortcut({.key = shortcut_key(field<uint64_t>(code, 0), key_length),
                  .form = form,
                  .displacement_size = displacement_size,
                  .displacement_shift = shift,
                  .immediate_size = immediate_size,
                  .immediate_is_signed = raw.raw.imm[0].is_signed != 0,
                  .flow = form->flow});
    key_lengths_[field<uint16_t>(code, 0)] |= static_cast<uint8_t>(1U << key_length);
  }
  return {.form = form,
          .immediate = raw.raw.imm[0].value.s,
          .displacement = static_cast<int32_t>(raw.raw.disp.value << shift),
          .rva = rva,
          .length = raw.length,
          .flow = form->flow};
}

Instruction Decoder::decode_apx(Bytes code, Rva rva) {
  const std::optional<apx::Lowered> lowered = apx::Lowered::from(code);
  if (!lowered) {
    return {.rva = rva};
  }
  Encoding key;
  std::copy_n(code.begin(), lowered->opcode_length(), key.bytes.begin());
  key.bytes.back() = lowered->length();
  const Form* form = apx_forms_.find(key);
  if (form == nullptr) {
    apx::Recipe recipe;
    Form made = lowered->build(recipe);
    made.recipe = recipe.steps.empty() ? nullptr : &recipes_.emplace_back(std::move(recipe));
    form = &apx_forms_.add(key, made);
  }
  return {.form = form,
          .immediate = lowered->immediate(),
          .displacement = lowered->displacement(),
          .rva = rva,
          .length = lowered->length(),
          .flow = form->flow};
}

void Decoder::trim() {
  constexpr size_t kMostForms = 200'000;
  if (forms_.size() + apx_forms_.size() > kMostForms) {
    *this = Decoder();
  }
}

Outline outline(Bytes code) {
  static const ZydisDecoder decoder = make_decoder(false);
  ZydisDecodedInstruction decoded;
  if (code.empty() ||
      !ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&decoder, nullptr, code.data(), code.size(), &decoded)) ||
      decoded.encoding == ZYDIS_INSTRUCTION_ENCODING_MVEX) {
    const std::optional<apx::Lowered> lowered = apx::Lowered::from(code);
    return lowered ? Outline{lowered->length(), lowered->opcode_length(), lowered->runs_on()} : Outline{};
  }
  const ZydisInstructionCategory category = decoded.meta.category;
  return {decoded.length,
          static_cast<uint8_t>(decoded.length - ((decoded.raw.disp.size + decoded.raw.imm[0].size) / 8)),
          category != ZYDIS_CATEGORY_RET && category != ZYDIS_CATEGORY_UNCOND_BR};
}

Disassembly disassemble(Bytes code, Rva rva) {
  DecodedInstruction decoded;
  std::string text = decode_fully(code, decoded) ? format_instruction(decoded, rva) : "";
  if (text.empty()) {
    const std::optional<apx::Lowered> lowered = apx::Lowered::from(code);
    return lowered ? Disassembly{lowered->text(rva), lowered->length()} : Disassembly{"(bad)", 1};
  }
  return {std::move(text), decoded.instruction.length};
}

}  // namespace unspool
