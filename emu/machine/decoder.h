#pragma once

#include <memory>
#include <string>
#include <unordered_map>

#include "decode/image/module.h"
#include "emu/machine/instruction.h"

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
  std::unordered_map<Encoding, Form, EncodingHash> forms_;
};

struct Disassembly {
  /// Intel syntax, with targets as RVAs. "(bad)" if the bytes are not an instruction.
  std::string text;
  uint8_t length = 1;
};

Disassembly disassemble(Bytes code, Rva rva);

}  // namespace unspool
