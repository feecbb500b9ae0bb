#include "decode/unwind/epilog.h"

#include <Zydis/Zydis.h>

namespace unspool {
namespace {

constexpr uint8_t kBnd = 0xf2;
constexpr uint8_t kRep = 0xf3;
constexpr uint8_t kRexB = 0x41;
constexpr uint8_t kRexW = 0x48;

bool is_rex(uint8_t byte) {
  return (byte & 0xf0U) == 0x40;
}

/// Rules out most instructions from their first bytes. Decoding costs as much as all the rest of an unwind.
bool may_be_in_epilog(Bytes code) {
  const size_t start = code[0] == kBnd ? 1 : 0;
  const auto first = field<uint8_t>(code, start);
  const size_t opcode_at = start + (is_rex(first) || first == kRep ? 1 : 0);
  const auto opcode = field<uint8_t>(code, opcode_at);
  const auto modrm = field<uint8_t>(code, opcode_at + 1);
  switch (opcode) {
    case 0x81:
    case 0x83:
      return modrm == 0xc4;
    case 0x8d:
    case 0xff:
      return (modrm & 0x38U) == 0x20;
    case 0xc2:
    case 0xc3:
    case 0xe9:
    case 0xeb:
      return true;
    default:
      return (opcode & 0xf8U) == 0x58;
  }
}

const ZydisDecoder& minimal_decoder() {
  static const ZydisDecoder decoder = [] {
    ZydisDecoder made;
    ZydisDecoderInit(&made, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
    ZydisDecoderEnableMode(&made, ZYDIS_DECODER_MODE_MINIMAL, ZYAN_TRUE);
    return made;
  }();
  return decoder;
}

/// Windows does not expect the SIB byte that R12 needs. It takes that byte as the start of the
/// displacement, and goes on matching one byte early.
EpilogStep classify_lea(const ZydisDecodedInstruction& instruction, Bytes code) {
  const auto& modrm = instruction.raw.modrm;
  if ((code[0] & 0xfeU) != kRexW || (modrm.mod != 1 && modrm.mod != 2)) {
    return {};
  }
  const bool short_form = modrm.mod == 1;
  return {.kind = EpilogStep::kLea,
          .length = short_form ? uint8_t{4} : uint8_t{7},
          .reg = static_cast<uint8_t>(modrm.rm | (instruction.raw.rex.B << 3U)),
          .amount = short_form ? field<int8_t>(code, 3) : field<int32_t>(code, 3)};
}

/// `prefix` is the byte ahead of the opcode, if there is one besides BND.
EpilogStep classify_ending(const ZydisDecodedInstruction& instruction, uint8_t prefix) {
  const uint8_t length = instruction.length;
  if (instruction.mnemonic == ZYDIS_MNEMONIC_RET) {
    const bool accepted = prefix == 0 || (prefix == kRep && instruction.opcode == 0xc3);
    return accepted ? EpilogStep{EpilogStep::kLeave, length} : EpilogStep{};
  }
  if (instruction.opcode != 0xff) {
    return prefix == 0 ? EpilogStep{EpilogStep::kJump, length, 0, instruction.raw.imm[0].value.s}
                       : EpilogStep{};
  }
  // Without REX.W an indirect jump is taken for a switch, unless it goes through a RIP-relative slot.
  const bool through_slot = prefix == 0 && instruction.raw.modrm.mod == 0 && instruction.raw.modrm.rm == 5;
  return through_slot || (prefix & 0xf8U) == kRexW ? EpilogStep{EpilogStep::kLeave, length} : EpilogStep{};
}

/// Whether Windows takes a direct jump from the code of `link` to `target` for a tail call.
[[gnu::noinline]] bool is_tail_call(const Module& module, const Link& link, Rva target) {
  if (link.entry.range().contains(target)) {
    return target == link.entry.begin && !link.info.is_chained();
  }
  const RuntimeFunction* target_entry = module.find_entry(target);
  if (target_entry == nullptr) {
    return true;
  }
  const UnwindResult<Link> ours = primary_link(module, link.entry);
  const UnwindResult<Link> theirs = primary_link(module, *target_entry);
  return !ours || !theirs || ours->entry.begin != theirs->entry.begin || target == ours->entry.begin;
}

[[gnu::noinline]] EpilogStep decode_with_zydis(Bytes code) {
  ZydisDecodedInstruction instruction;
  if (!ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&minimal_decoder(), nullptr, code.data(), code.size(),
                                                  &instruction))) {
    return {};
  }
  const size_t bnd = code[0] == kBnd ? 1 : 0;
  const uint8_t prefix = instruction.raw.prefix_count > bnd ? code[bnd] : 0;
  switch (instruction.mnemonic) {
    case ZYDIS_MNEMONIC_ADD:
      return code[0] == kRexW
                 ? EpilogStep{EpilogStep::kAdd, instruction.length, kRsp, instruction.raw.imm[0].value.s}
                 : EpilogStep{};
    case ZYDIS_MNEMONIC_LEA:
      return classify_lea(instruction, code);
    case ZYDIS_MNEMONIC_POP: {
      const auto reg = static_cast<uint8_t>((instruction.opcode & 7U) | (instruction.raw.rex.B << 3U));
      return bnd == 0 && prefix != kRep ? EpilogStep{EpilogStep::kPop, instruction.length, reg}
                                        : EpilogStep{};
    }
    case ZYDIS_MNEMONIC_RET:
    case ZYDIS_MNEMONIC_JMP:
      return classify_ending(instruction, prefix);
    default:
      return {};
  }
}

/// What Zydis makes of each byte alone, and of each after REX.B. Nearly every pop and return is one of them.
struct ShortSteps {
  [[gnu::noinline]] ShortSteps() {
    for (size_t byte = 0; byte < plain.size(); ++byte) {
      const std::array<uint8_t, 2> code = {kRexB, static_cast<uint8_t>(byte)};
      plain[byte] = may_be_in_epilog(tail(code, 1)) ? decode_with_zydis(tail(code, 1)) : EpilogStep{};
      after_rex_b[byte] = may_be_in_epilog(code) ? decode_with_zydis(code) : EpilogStep{};
    }
  }

  std::array<EpilogStep, 256> plain;
  std::array<EpilogStep, 256> after_rex_b;
};

}  // namespace

EpilogStep decode_epilog_step(Bytes code) {
  if (code.empty() || !may_be_in_epilog(code)) {
    return {};
  }
  static const ShortSteps short_steps;
  const EpilogStep& known =
      code[0] == kRexB ? short_steps.after_rex_b[field<uint8_t>(code, 1)] : short_steps.plain[code[0]];
  return known.kind != EpilogStep::kOther ? known : decode_with_zydis(code);
}

std::optional<Epilog> match_epilog(const Module& module, const Link& link, Rva rva) {
  const Bytes code = module.bytes_at(rva);
  if (code.empty() || !may_be_in_epilog(code)) {
    return std::nullopt;
  }
  Epilog epilog;
  size_t offset = 0;
  EpilogStep step = decode_epilog_step(code);
  const bool from_frame_register =
      step.kind == EpilogStep::kLea && step.reg != 0 && step.reg == link.info.frame_register;
  if (step.kind == EpilogStep::kAdd || from_frame_register) {
    epilog.release = step;
    offset = step.length;
    step = decode_epilog_step(tail(code, offset));
  }
  const size_t first_pop = offset;
  while (step.kind == EpilogStep::kPop) {
    offset += step.length;
    step = decode_epilog_step(tail(code, offset));
  }
  const auto target = static_cast<Rva>(static_cast<int64_t>(rva + offset + step.length) + step.amount);
  if (step.kind != EpilogStep::kLeave &&
      (step.kind != EpilogStep::kJump || !is_tail_call(module, link, target))) {
    return std::nullopt;
  }
  epilog.pops = code.subspan(first_pop, offset - first_pop);
  epilog.ending = step;
  return epilog;
}

}  // namespace unspool
