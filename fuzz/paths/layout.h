// What a generated function saves, and where it keeps what.
#pragma once

#include "fuzz/generator/choices.h"
#include "fuzz/paths/assembler.h"

namespace unspool::paths {

/// The values that live longer than a statement. RAX, R10 and R11 serve within one.
enum Variable : uint8_t {
  kBitsArgument,
  kNumberArgument,
  kArrayArgument,
  kOuterCounter,
  kInnerCounter,
  kFlagVariable,
  kPointerVariable,
  kVariableCount,
};

/// A register that is saved with a move.
struct Save {
  uint8_t number = 0;
  bool is_xmm = false;
  uint32_t offset = 0;

  Operand operand() const { return is_xmm ? xmm(number) : reg(static_cast<Gpr>(number)); }
  uint16_t size() const { return is_xmm ? 16 : 8; }
  ZydisMnemonic move() const { return is_xmm ? ZYDIS_MNEMONIC_MOVAPS : ZYDIS_MNEMONIC_MOV; }
};

/// Offsets count from RSP as the prolog leaves it. From there up lie the callees' home area, the variables,
/// the buffer, the saves, the pushes and the return address, so a store past the buffer meets no variable.
struct Layout {
  enum Handler : uint8_t { kNoHandler, kScopeTable, kLsda };

  /// Without one, it has no codes, no calls and no buffer.
  bool has_frame = false;
  bool has_calls = false;
  /// It may have more than one table entry.
  bool has_chains = false;
  Handler handler = kNoHandler;
  uint8_t version = 1;

  std::optional<Gpr> frame_register;
  /// Where the frame register points.
  uint32_t frame_offset = 0;
  /// It is set before the allocation, as GCC likes to.
  bool sets_frame_early = false;
  /// The body may move RSP.
  bool is_dynamic = false;
  /// Zero, 32 or 64.
  uint32_t realignment = 0;

  std::vector<Gpr> pushes;
  uint32_t allocation = 0;
  /// In the function's own home area, before the pushes.
  std::vector<Save> home_saves;
  std::vector<Save> saves;
  /// Made by chained fragments: the first by an outer one, and the second by one within that.
  std::vector<Save> late_saves;
  /// Saved, and with no other use.
  std::vector<Gpr> spare;
  /// Nonvolatile, and never saved. There is always one of each.
  std::vector<Gpr> unsaved;
  std::vector<uint8_t> unsaved_xmm;

  uint32_t buffer = 0;
  /// Of eight bytes each; a power of two.
  uint32_t buffer_slots = 0;
  std::array<std::optional<Gpr>, kVariableCount> variable_registers;
  uint32_t variables = 0;

  uint32_t return_address() const { return allocation + (8 * static_cast<uint32_t>(pushes.size())); }
  /// Memory in the frame, addressed through the frame register if there is one.
  Operand local(int64_t offset, uint16_t size = 8) const;
  /// The same, plus eight times `index`.
  Operand element(int64_t offset, Gpr index) const;
  /// `size` is 4 or 8.
  Operand variable(Variable which, uint16_t size = 4) const;
};

Layout plan_layout(Choices& choices, Slips& slips);

}  // namespace unspool::paths
