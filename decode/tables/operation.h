// Unwind codes as typed operations: scaling applied, near and far forms merged.
#pragma once

#include <string>
#include <vector>

#include "decode/bytes.h"
#include "decode/registers.h"

namespace unspool {

inline constexpr size_t kSlotSize = 2;

struct Operation {
  enum Kind : uint8_t {
    kPush,
    kAllocate,
    kSetFrame,
    kSave,
    kSaveXmm,
    kMachineFrame,
    /// Opcode 6: two slots of version 2's epilog list, which undoing a prolog skips.
    kEpilogPair,
    /// Opcode 7: three slots that Windows skips.
    kSpare,
  };

  Kind kind = kPush;
  /// The operation applies once RIP is this far into the entry.
  uint8_t code_offset = 0;
  /// The code's info nibble: the register pushed or saved; for a machine frame, non-zero with an error code.
  uint8_t info = 0;
  /// 1 to 3. With `kind`, it selects the opcode.
  uint8_t slots = 1;
  /// The size allocated or the offset saved at, in bytes. For opcodes 6 and 7, the raw further slots.
  uint32_t value = 0;

  bool operator==(const Operation&) const = default;
};

// Each of these picks the shortest encoding.
Operation push_operation(uint8_t code_offset, Gpr reg);
Operation allocate_operation(uint8_t code_offset, uint32_t size);
Operation set_frame_operation(uint8_t code_offset);
Operation save_operation(uint8_t code_offset, Gpr reg, uint32_t offset);
Operation save_xmm_operation(uint8_t code_offset, uint8_t xmm, uint32_t offset);
Operation machine_frame_operation(uint8_t code_offset, bool error_code);

/// The fewest slots that can hold the operation.
uint8_t shortest_slots(const Operation& operation);

/// The slots that a code takes, from its second byte; zero for an unknown opcode.
constexpr uint8_t slot_count(uint8_t opcode_and_info) {
  const unsigned opcode = opcode_and_info & 15U;
  // Branches are predicted, while with a lookup table each code would wait for the one before it.
  if (opcode == 0 || opcode == 2 || opcode == 3 || opcode == 10) {
    return 1;
  }
  if (opcode == 1) {
    return opcode_and_info >> 4U == 0 ? 2 : 3;
  }
  return opcode < 10 ? static_cast<uint8_t>(2 + (opcode % 2)) : 0;
}

/// Decodes the first code of `codes`, which must be whole and have a known opcode.
Operation decode_operation(Bytes codes);
/// The inverse. It keeps the form that `slots` selects.
void encode_operation(const Operation& operation, std::vector<uint8_t>& codes);

/// The opcode as Microsoft names it, such as "SAVE_NONVOL_FAR".
std::string_view opcode_name(const Operation& operation);
/// The opcode and its operands, such as "SAVE_NONVOL rbx, 0x30".
std::string describe(const Operation& operation);

}  // namespace unspool
