// Instructions, summarised from Zydis's operand data into what the machine and the explorer need.
#pragma once

#include <Zydis/Mnemonic.h>

#include <array>

#include "decode/bytes.h"
#include "decode/registers.h"
#include "emu/machine/flags.h"

namespace unspool {

namespace apx {
struct Recipe;
}

/// Where control goes after an instruction.
enum class Flow : uint8_t {
  kNext,
  kBranch,
  kJump,
  kCall,
  kReturn,
  /// Raises an exception that code does not resume from.
  kTrap,
  /// Pads code after a call that never returns, but a debugger may also resume from it.
  kBreakpoint,
};

/// How the machine obtains an instruction's results.
enum class Effect : uint8_t {
  kNone,
  /// The outputs are some function of the inputs.
  kCompute,
  /// The first operand becomes the second, extended or cut to size.
  kCopy,
  /// The same for all 128 bits of a vector register, in any encoding.
  kVectorCopy,
  /// Moves 64 or 128 bits into or out of a part of a vector register.
  kLaneCopy,
  /// FXSAVE and XSAVE, and their inverses.
  kSaveVectors,
  kLoadVectors,
  /// STOS and MOVS.
  kStringStore,
  kConditionalCopy,
  kSetOnCondition,
  kLoadAddress,
  kPush,
  kPop,
  kEnter,
  kLeave,
  kExchange,
  /// An idiom such as `xor eax, eax`.
  kClear,
  /// The outputs are unknown whatever the inputs are.
  kOpaque,
};

struct Operand {
  enum Kind : uint8_t { kAbsent, kGpr, kXmm, kMemory, kImmediate, kUntracked };

  Kind kind = kAbsent;
  uint8_t reg = 0;
  /// In bytes.
  uint16_t size = 0;

  bool is_gpr(unsigned number) const { return kind == kGpr && reg == number; }
};

/// The explicit memory operand, or the address of a LEA.
struct MemoryOperand {
  static constexpr uint8_t kNoRegister = 0xff;
  enum Segment : uint8_t { kFlat, kFs, kGs };

  uint8_t base = kNoRegister;
  uint8_t index = kNoRegister;
  uint8_t scale = 0;
  Segment segment = kFlat;
  uint16_t size = 0;
  bool present = false;
  bool rip_relative = false;
  /// Base, index and displacement do not give the bytes that are accessed: gathers, 32-bit addresses.
  bool irregular = false;
  bool reads = false;
  bool writes = false;
  /// The write may change nothing, as when a mask picks the bytes.
  bool may_keep_bytes = false;

  /// Those that form the address, a bit for each.
  uint32_t registers() const {
    return (base < kGprCount ? 1U << base : 0) | (index < kGprCount ? 1U << index : 0);
  }
};

/// Machine code for one instruction. Unused bytes are zero, and the last byte holds the length.
struct Encoding {
  std::array<uint8_t, 16> bytes{};

  uint8_t length() const { return bytes.back(); }
  void push_back(uint8_t byte) { bytes[bytes.back()++] = byte; }
  bool operator==(const Encoding& other) const {
    return field<uint64_t>(bytes, 0) == field<uint64_t>(other.bytes, 0) &&
           field<uint64_t>(bytes, 8) == field<uint64_t>(other.bytes, 8);
  }
};

/// What all instructions share that differ only in their displacement and immediate. What is read for each
/// instruction fills one cache line.
struct alignas(64) Form {
  ZydisMnemonic mnemonic = ZYDIS_MNEMONIC_INVALID;
  Flow flow = Flow::kNext;
  Effect effect = Effect::kOpaque;
  Operand first;
  Operand second;
  Operand third;
  MemoryOperand memory;

  // Masks by register number. Registers that only form an address are not inputs.
  uint32_t gprs_in = 0;
  uint32_t gprs_out = 0;
  uint16_t xmms_in = 0;
  uint16_t xmms_out = 0;
  FlagBits flags_in = 0;
  /// All the flags that change, and among them those that become zero or have no defined value.
  FlagBits flags_out = 0;
  FlagBits flags_cleared = 0;
  FlagBits flags_undefined = 0;
  /// When a branch is taken; zero if that does not depend on the flags alone.
  FlagSet condition = 0;
  /// The low nibble of the opcode, which is the condition of Jcc, CMOVcc and SETcc.
  uint8_t condition_code = 0;
  /// The bytes that a push, a pop or one round of a string instruction moves.
  uint8_t width = 0;
  /// ENTER's second operand.
  uint8_t nesting = 0;
  bool repeats = false;

  /// The immediate is the distance to a jump's or a call's target.
  bool is_direct = false;
  /// An operand is AH, BH, CH or DH.
  bool has_high_byte = false;
  /// Writes memory that no explicit operand names, as string instructions do.
  bool writes_hidden_memory = false;
  /// Ordinary programs never hold it, so meeting it suggests that data is being read as code.
  bool is_exotic = false;
  /// It is in one of APX's encodings. Its operands and masks may then name R16 to R31.
  bool is_apx = false;
  /// APX's NF: the stand-in changes flags that the instruction leaves alone.
  bool keeps_flags = false;

  /// What Unicorn runs in its place, less the immediate; empty if Unicorn cannot run it exactly.
  Encoding stand_in;
  uint8_t immediate_size = 0;
  /// If there is one, the instruction is executed by it, and not by `effect`.
  const apx::Recipe* recipe = nullptr;

  bool is_conditional() const {
    return effect == Effect::kConditionalCopy || effect == Effect::kSetOnCondition;
  }
};

struct Instruction {
  /// Null if the bytes are not an instruction.
  const Form* form = nullptr;
  int64_t immediate = 0;
  int32_t displacement = 0;
  Rva rva = 0;
  uint8_t length = 1;
  /// The form's, which is seldom in the processor's cache when an instruction has just been decoded.
  Flow flow = Flow::kNext;

  Rva next() const { return rva + length; }
  /// Of a direct jump, branch or call.
  Rva target() const { return next() + static_cast<Rva>(immediate); }
  /// What a RIP-relative operand refers to.
  Rva reference() const { return next() + static_cast<Rva>(displacement); }

  bool is(ZydisMnemonic mnemonic) const { return form != nullptr && form->mnemonic == mnemonic; }
  bool flows(Flow way) const { return form != nullptr && flow == way; }
  bool writes(Gpr reg) const { return form != nullptr && (form->gprs_out & (1U << reg)) != 0; }
  /// It jumps through a register, or through memory that may be a table.
  bool may_be_switch() const { return flows(Flow::kJump) && !form->is_direct && !form->memory.rip_relative; }
  bool is_nop() const { return is(ZYDIS_MNEMONIC_NOP); }
};

}  // namespace unspool
