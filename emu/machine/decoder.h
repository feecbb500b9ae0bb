#pragma once

#include <deque>
#include <memory>
#include <string>

#include "decode/image/module.h"
#include "emu/machine/apx/recipe.h"
#include "emu/machine/encoding_map.h"

namespace unspool {

/// Decodes instructions, and remembers their forms: a large binary has only a few thousand.
/// An instruction is valid while its decoder lives. Not for use by two threads at once.
class Decoder {
 public:
  /// Decodes the instruction at the start of `code`, which is at `rva`.
  Instruction decode(Bytes code, Rva rva);
  Instruction decode(const Module& module, Rva rva) { return decode(module.bytes_at(rva), rva); }

  /// Drops the forms if hostile input has piled them up. No instruction may be in use.
  void trim();

 private:
  /// How to decode the instructions that start with some bytes: those up to the displacement.
  struct Shortcut {
    /// The bytes, with their count in the top byte.
    uint64_t key = 0;
    const Form* form = nullptr;
    uint8_t displacement_size = 0;
    uint8_t displacement_shift = 0;
    uint8_t immediate_size = 0;
    bool immediate_is_signed = false;
    Flow flow = Flow::kNext;
  };

  Instruction decode_with_zydis(Bytes code, Rva rva);
  /// For the bytes that Zydis refuses.
  Instruction decode_apx(Bytes code, Rva rva);
  Shortcut& shortcut_for(uint64_t key);
  void add_shortcut(const Shortcut& shortcut);

  /// Direct-mapped. It spares most instructions the call to Zydis, which would be a third of all time.
  std::vector<Shortcut> shortcuts_ = std::vector<Shortcut>(size_t{1} << 12U);
  /// For an instruction's first two bytes, a bit for each length that a key with them has had.
  std::vector<uint8_t> key_lengths_ = std::vector<uint8_t>(size_t{1} << 16U);
  EncodingMap<Form> forms_;
  EncodingMap<Form> apx_forms_;
  std::deque<apx::Recipe> recipes_;
};

/// What can be said of an instruction without its operands.
struct Outline {
  uint8_t length = 1;
  /// The bytes ahead of its displacement and immediate, which a linker may change.
  uint8_t opcode_length = 1;
  /// It is no jump and no return.
  bool runs_on = false;
};

Outline outline(Bytes code);

struct Disassembly {
  /// Intel syntax, with targets as RVAs. "(bad)" if the bytes are not an instruction.
  std::string text;
  uint8_t length = 1;
};

Disassembly disassemble(Bytes code, Rva rva);

}  // namespace unspool
