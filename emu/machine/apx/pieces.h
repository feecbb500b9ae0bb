// Zydis 4.0 knows nothing of APX. The files of this folder turn an APX instruction into older ones that it
// does know. When a packaged Zydis has APX, these two can go, and `lowering` can start from its operands.
#pragma once

#include <vector>

#include "emu/machine/form_builder.h"

namespace unspool::apx {

/// An instruction in an encoding from before APX, taken apart so that its registers can be exchanged.
struct Pieces {
  enum Kind : uint8_t { kLegacy, kVex, kEvex };

  Kind kind = kLegacy;
  std::vector<uint8_t> prefixes;
  /// 0 for none, and then 0F, 0F 38 and 0F 3A.
  uint8_t map = 0;
  uint8_t opcode = 0;
  bool is_wide = false;
  /// Bits 3 and 4 of the registers that ModRM, SIB and the opcode name.
  uint8_t reg_high = 0;
  uint8_t index_high = 0;
  uint8_t base_high = 0;
  /// The whole register that VEX or EVEX names.
  uint8_t v = 0;
  /// For VEX and EVEX, the implied prefix, and EVEX's last byte without V4.
  uint8_t pp = 0;
  uint8_t masking = 0;
  /// What follows the opcode.
  std::array<uint8_t, 12> tail{};
  /// The low bits of the opcode name a register, and there is no ModRM.
  bool has_register_in_opcode = false;

  bool has_memory() const { return !has_register_in_opcode && tail[0] < 0xc0; }
  bool has_sib() const { return has_memory() && (tail[0] & 7U) == 4; }

  uint8_t reg() const { return reg_high | ((tail[0] >> 3U) & 7U); }
  uint8_t index() const { return index_high | ((tail[1] >> 3U) & 7U); }
  /// That of an address, or the register in ModRM's r/m or in the opcode.
  uint8_t base() const;
  void set_reg(uint8_t number);
  void set_index(uint8_t number);
  void set_base(uint8_t number);

  /// Bit 4 of a register is kept only where EVEX had room for it: in `reg` and `v`.
  std::vector<uint8_t> assemble() const;
};

/// What APX adds to an older instruction.
struct Extras {
  enum Kind : uint8_t {
    kNothing,
    /// The result goes to the register `v`, and the old destination is only read.
    kNewDestination,
    /// The destination is zero-extended to 64 bits.
    kZeroUpper,
    /// CCMP and CTEST.
    kConditionalCompare,
    /// CFCMOV into a register, which gets zero if the condition fails, and into memory.
    kMoveOrZero,
    kConditionalStore,
    kPushPair,
    kPopPair,
    kJumpAbsolute,
    /// MOVBE between registers, given as a MOV.
    kSwapBytes,
  };

  Kind kind = kNothing;
  bool keeps_flags = false;
  /// W is set on a push or a pop.
  bool has_hint = false;
  /// It does not touch memory unless the condition holds.
  bool is_guarded = false;
  uint8_t condition = 0;
  /// What a conditional compare leaves if its condition fails: OF, SF, ZF and CF, from bit 3 down.
  uint8_t default_flags = 0;
};

struct Parsed {
  Pieces pieces;
  Extras extras;
  /// The bytes up to and including the opcode.
  uint8_t head_length = 0;
};

/// Nothing unless the bytes start with REX2 or EVEX, in a form that may be valid.
std::optional<Parsed> parse(Bytes code);

}  // namespace unspool::apx
