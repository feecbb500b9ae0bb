#include "emu/machine/apx/pieces.h"

#include <utility>

namespace unspool::apx {
namespace {

constexpr uint8_t kRex2 = 0xd5;
constexpr uint8_t kEvexByte = 0x62;
constexpr uint8_t kOperandSize = 0x66;

bool is_address_prefix(uint8_t byte) {
  return (byte & 0xe7U) == 0x26 || byte == 0x64 || byte == 0x65 || byte == 0x67;
}

bool is_legacy_prefix(uint8_t byte) {
  return is_address_prefix(byte) || byte == kOperandSize || byte == 0xf0 || byte == 0xf2 || byte == 0xf3;
}

/// Bit `from` of `byte`, moved to bit `to`.
uint8_t moved_bit(unsigned byte, unsigned from, unsigned to) {
  return static_cast<uint8_t>(((byte >> from) & 1U) << to);
}

unsigned extension_of(const Pieces& pieces) {
  return (pieces.tail[0] >> 3U) & 7U;
}

bool may_follow_rex2(const Pieces& pieces) {
  const unsigned row = pieces.opcode >> 4U;
  if (pieces.map == 0) {
    return row != 4 && row != 7 && row != 0xa && row != 0xe && pieces.opcode != 0x0f &&
           !is_legacy_prefix(pieces.opcode);
  }
  const unsigned extension = extension_of(pieces);
  const bool is_xsave = pieces.has_memory() && ((pieces.opcode == 0xae && extension >= 4 && extension <= 6) ||
                                                (pieces.opcode == 0xc7 && extension >= 3 && extension <= 5));
  return row != 3 && row != 8 && !is_xsave;
}

bool read_rex2(uint8_t payload, Parsed& parsed) {
  Pieces& pieces = parsed.pieces;
  pieces.map = payload >> 7U;
  pieces.is_wide = (payload & 8U) != 0;
  pieces.reg_high = moved_bit(payload, 6, 4) | moved_bit(payload, 2, 3);
  pieces.index_high = moved_bit(payload, 5, 4) | moved_bit(payload, 1, 3);
  pieces.base_high = moved_bit(payload, 4, 4) | moved_bit(payload, 0, 3);
  if (pieces.map == 0 && pieces.opcode == 0xa1 && !pieces.is_wide) {
    // It has the operand of `mov rax, imm64`.
    parsed.extras.kind = Extras::kJumpAbsolute;
    const bool has_prefix = !pieces.prefixes.empty();
    pieces = {.opcode = 0xb8, .is_wide = true, .tail = pieces.tail};
    return !has_prefix;
  }
  parsed.extras.has_hint = pieces.map == 0 && pieces.opcode >> 4U == 5 && pieces.is_wide;
  return may_follow_rex2(pieces);
}

/// An instruction of map 4 that had another opcode before.
struct Moved {
  uint8_t opcode;
  /// A bit for each `pp` that selects it.
  uint8_t pps;
  uint8_t old_prefix;
  uint8_t old_map;
  uint8_t old_opcode;
  bool has_new_destination = false;
};

/// With `pp` as the operand size.
constexpr uint8_t kSized = 3;
constexpr auto kMoved = std::to_array<Moved>({
    {0x24, kSized, 0, 1, 0xa4, true},  // shld
    {0x2c, kSized, 0, 1, 0xac, true},  // shrd
    {0xa5, kSized, 0, 1, 0xa5, true},
    {0xad, kSized, 0, 1, 0xad, true},
    {0xaf, kSized, 0, 1, 0xaf, true},  // imul
    {0x88, kSized, 0xf3, 1, 0xb8},     // popcnt
    {0xf4, kSized, 0xf3, 1, 0xbc},     // tzcnt
    {0xf5, kSized, 0xf3, 1, 0xbd},     // lzcnt
    {0x60, kSized, 0, 2, 0xf0},        // movbe
    {0x61, kSized, 0, 2, 0xf1},
    {0xf0, kSized, 0xf2, 2, 0xf0},  // crc32
    {0xf1, kSized, 0xf2, 2, 0xf1},
    {0x66, 2, 0x66, 2, 0xf6, true},  // adcx
    {0x66, 4, 0xf3, 2, 0xf6, true},  // adox
    {0x66, 1, 0, 2, 0xf6},           // wrss
    {0x65, 2, 0x66, 2, 0xf5},        // wruss
    {0xf0, 4, 0x66, 2, 0x80},        // invept
    {0xf1, 4, 0x66, 2, 0x81},        // invvpid
    {0xf2, 4, 0x66, 2, 0x82},        // invpcid
    {0xf8, 2, 0x66, 2, 0xf8},        // movdir64b
    {0xf8, 4, 0xf3, 2, 0xf8},        // enqcmds
    {0xf8, 8, 0xf2, 2, 0xf8},        // enqcmd
    {0xf9, 1, 0, 2, 0xf9},           // movdiri
});

void take_operand_size(Pieces& pieces) {
  if (pieces.pp == 1) {
    pieces.prefixes.push_back(kOperandSize);
  }
}

/// Gives the instruction its new destination if it has one. Without one, V must be unused.
bool take_destination(bool is_new, bool may_be_new, Parsed& parsed) {
  parsed.extras.kind = is_new ? Extras::kNewDestination : parsed.extras.kind;
  return is_new ? may_be_new : parsed.pieces.v == 0;
}

bool read_moved(const Moved& moved, bool nd, Parsed& parsed) {
  Pieces& pieces = parsed.pieces;
  if (moved.pps == kSized) {
    take_operand_size(pieces);
  }
  if (moved.old_prefix != 0) {
    pieces.prefixes.push_back(moved.old_prefix);
  }
  const bool swaps_registers = (moved.opcode & 0xfeU) == 0x60 && !pieces.has_memory();
  parsed.extras.kind = swaps_registers ? Extras::kSwapBytes : Extras::kNothing;
  pieces.map = swaps_registers ? 0 : moved.old_map;
  pieces.opcode = swaps_registers ? (moved.opcode == 0x60 ? 0x8b : 0x89) : moved.old_opcode;
  return take_destination(nd, moved.has_new_destination, parsed);
}

/// SETcc, CMOVcc and CFCMOVcc.
bool read_conditional(bool nd, Parsed& parsed) {
  auto& [pieces, extras, head_length] = parsed;
  const bool nf = std::exchange(extras.keeps_flags, false);
  extras.condition = pieces.opcode & 15U;
  pieces.map = 1;
  if (pieces.pp == 3) {
    pieces.opcode = 0x90U | extras.condition;
    extras.kind = nd ? Extras::kZeroUpper : Extras::kNothing;
    return !nf && pieces.v == 0;
  }
  take_operand_size(pieces);
  extras.is_guarded = !nd || nf;
  extras.kind = nf && pieces.has_memory() ? Extras::kConditionalStore : Extras::kMoveOrZero;
  if (!nd && extras.kind == Extras::kConditionalStore) {
    pieces.map = 0;
    pieces.opcode = 0x89;
  } else if (!nd && nf) {
    const uint8_t source = pieces.reg();
    pieces.set_reg(pieces.base());
    pieces.set_base(source);
  }
  return pieces.pp < 2 && take_destination(nd, true, parsed);
}

bool is_comparison(const Pieces& pieces) {
  const unsigned opcode = pieces.opcode;
  return (opcode & 0xfcU) == 0x38 || (opcode & 0xfeU) == 0x84 ||
         ((opcode & 0xfcU) == 0x80 && extension_of(pieces) == 7) ||
         ((opcode & 0xfeU) == 0xf6 && extension_of(pieces) < 2);
}

bool read_pair(bool nd, Parsed& parsed) {
  auto& [pieces, extras, head_length] = parsed;
  const bool pops = pieces.opcode == 0x8f;
  extras.kind = pops ? Extras::kPopPair : Extras::kPushPair;
  extras.has_hint = pieces.is_wide;
  return nd && !extras.keeps_flags && pieces.pp == 0 && !pieces.has_memory() && pieces.v != kRsp &&
         pieces.base() != kRsp && (!pops || pieces.v != pieces.base());
}

/// The integer instructions that have kept their opcodes.
bool read_arithmetic(bool nd, Parsed& parsed) {
  Pieces& pieces = parsed.pieces;
  const unsigned opcode = pieces.opcode;
  take_operand_size(pieces);
  if (opcode == 0x69 || opcode == 0x6b) {
    parsed.extras.kind = nd ? Extras::kZeroUpper : Extras::kNothing;
    return pieces.v == 0;
  }
  const bool is_unary = (opcode & 0xfeU) == 0xf6;
  const bool is_known = (opcode < 0x38 && (opcode & 4U) == 0) || (opcode & 0xfcU) == 0x80 ||
                        (opcode & 0xfeU) == 0xc0 || (opcode & 0xfcU) == 0xd0 || is_unary ||
                        (opcode >= 0xfe && extension_of(pieces) < 2);
  return is_known && take_destination(nd, !is_unary || extension_of(pieces) < 4, parsed);
}

bool read_map_4(uint8_t last, Parsed& parsed) {
  auto& [pieces, extras, head_length] = parsed;
  const bool nd = (last & 0x10U) != 0;
  pieces.kind = Pieces::kLegacy;
  pieces.map = 0;
  if (is_comparison(pieces)) {
    take_operand_size(pieces);
    extras = {.kind = Extras::kConditionalCompare,
              .is_guarded = true,
              .condition = static_cast<uint8_t>(last & 15U),
              .default_flags = static_cast<uint8_t>(~pieces.v & 15U)};
    return last < 16 && pieces.pp < 2;
  }
  extras.keeps_flags = (last & 4U) != 0;
  if ((last & 0xe3U) != 0) {
    return false;
  }
  if (pieces.opcode >> 4U == 4) {
    return read_conditional(nd, parsed);
  }
  if ((pieces.opcode == 0x8f && extension_of(pieces) == 0) ||
      (pieces.opcode == 0xff && extension_of(pieces) == 6)) {
    return read_pair(nd, parsed);
  }
  for (const Moved& moved : kMoved) {
    if (moved.opcode == pieces.opcode && ((moved.pps >> pieces.pp) & 1U) != 0) {
      return read_moved(moved, nd, parsed);
    }
  }
  return pieces.pp < 2 && read_arithmetic(nd, parsed);
}

/// KMOV, BMI, CMPccXADD and the loads and stores of tiles, which had only VEX forms.
bool was_vex(const Pieces& pieces) {
  const unsigned opcode = pieces.opcode;
  return (pieces.map == 1 && (opcode & 0xfcU) == 0x90) || (pieces.map == 3 && opcode == 0xf0) ||
         (pieces.map == 2 && (opcode >= 0xe0 || opcode == 0x49 || opcode == 0x4b));
}

bool read_evex(Bytes payload, Parsed& parsed) {
  Pieces& pieces = parsed.pieces;
  const unsigned first = payload[0] ^ 0xf0U;
  const unsigned second = payload[1] ^ 0x7cU;
  const uint8_t last = payload[2];
  pieces.kind = Pieces::kEvex;
  pieces.map = first & 7U;
  pieces.is_wide = (second & 0x80U) != 0;
  pieces.reg_high = moved_bit(first, 4, 4) | moved_bit(first, 7, 3);
  pieces.index_high = moved_bit(second, 2, 4) | moved_bit(first, 6, 3);
  pieces.base_high = moved_bit(first, 3, 4) | moved_bit(first, 5, 3);
  pieces.v = static_cast<uint8_t>(((second >> 3U) & 15U) | moved_bit(~unsigned{last}, 3, 4));
  pieces.pp = second & 3U;
  pieces.masking = last & 0xf7U;
  // Without an address, X4 is the bit that older processors want set.
  if (!std::ranges::all_of(pieces.prefixes, is_address_prefix) ||
      (!pieces.has_memory() && pieces.index_high >= 16)) {
    return false;
  }
  if (pieces.map == 4) {
    return read_map_4(last, parsed);
  }
  if (was_vex(pieces)) {
    pieces.kind = Pieces::kVex;
    parsed.extras.keeps_flags = (last & 4U) != 0;
    return (last & 0xf3U) == 0;
  }
  return true;
}

}  // namespace

uint8_t Pieces::base() const {
  return base_high | ((has_register_in_opcode ? opcode : tail[has_sib() ? 1 : 0]) & 7U);
}

void Pieces::set_reg(uint8_t number) {
  tail[0] = static_cast<uint8_t>((tail[0] & 0xc7U) | ((number & 7U) << 3U));
  reg_high = number & 24U;
}

void Pieces::set_index(uint8_t number) {
  tail[1] = static_cast<uint8_t>((tail[1] & 0xc7U) | ((number & 7U) << 3U));
  index_high = number & 24U;
}

void Pieces::set_base(uint8_t number) {
  uint8_t& byte = has_register_in_opcode ? opcode : tail[has_sib() ? 1 : 0];
  byte = static_cast<uint8_t>((byte & 0xf8U) | (number & 7U));
  base_high = number & 24U;
}

std::vector<uint8_t> Pieces::assemble() const {
  std::vector<uint8_t> bytes = prefixes;
  const auto add = [&](unsigned byte) { bytes.push_back(static_cast<uint8_t>(byte)); };
  const unsigned rxb = moved_bit(reg_high, 3, 2) | moved_bit(index_high, 3, 1) | moved_bit(base_high, 3, 0);
  const unsigned w_v_pp = (is_wide ? 0x80U : 0) | ((~unsigned{v} & 15U) << 3U) | pp;
  if (kind == kLegacy) {
    add(0x40U | (is_wide ? 8U : 0) | rxb);
    bytes.insert(bytes.end(), map != 0 ? 1 : 0, 0x0f);
    bytes.insert(bytes.end(), map == 2 ? 1 : 0, 0x38);
  } else if (kind == kVex) {
    add(0xc4);
    add((~rxb << 5U) | map);
    add(w_v_pp);
  } else {
    add(kEvexByte);
    add((~rxb << 5U) | (~unsigned{reg_high} & 16U) | map);
    add(w_v_pp | 4U);
    add(masking | moved_bit(~unsigned{v}, 4, 3));
  }
  add(opcode);
  bytes.insert(bytes.end(), tail.begin(), tail.end());
  return bytes;
}

std::optional<Parsed> parse(Bytes code) {
  code = head(code, ZYDIS_MAX_INSTRUCTION_LENGTH);
  const auto start = static_cast<size_t>(std::ranges::find_if_not(code, is_legacy_prefix) - code.begin());
  const auto escape = field<uint8_t>(code, start);
  const size_t opcode_at = start + (escape == kRex2 ? 2 : 4);
  if ((escape != kRex2 && escape != kEvexByte) || opcode_at >= code.size()) {
    return std::nullopt;
  }
  Parsed parsed{.head_length = static_cast<uint8_t>(opcode_at + 1)};
  parsed.pieces.prefixes.assign(code.begin(), code.begin() + static_cast<ptrdiff_t>(start));
  parsed.pieces.opcode = code[opcode_at];
  std::ranges::copy(tail(code, opcode_at + 1), parsed.pieces.tail.begin());
  const bool is_valid =
      escape == kRex2 ? read_rex2(code[start + 1], parsed) : read_evex(tail(code, start + 1), parsed);
  return is_valid ? std::optional(std::move(parsed)) : std::nullopt;
}

}  // namespace unspool::apx
