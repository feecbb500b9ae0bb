// Recognises version 1 epilogs from code bytes, accepting exactly the encodings that Windows accepts.
#pragma once

#include "decode/tables/chain.h"

namespace unspool {

/// One instruction of an epilog.
struct EpilogStep {
  enum Kind : uint8_t {
    /// Not an instruction that an epilog may hold.
    kOther,
    /// `add rsp, amount`.
    kAdd,
    /// `lea rsp, [reg + amount]`.
    kLea,
    kPop,
    /// A return, or an indirect jump that is marked as a tail call.
    kLeave,
    /// A direct jump by `amount` bytes. Whether it is a tail call depends on its target.
    kJump,
  };

  Kind kind = kOther;
  uint8_t length = 0;
  uint8_t reg = 0;
  int64_t amount = 0;
};

/// Classifies the instruction at the start of `code`.
EpilogStep decode_epilog_step(Bytes code);

/// What is left of an epilog at some instruction.
struct Epilog {
  /// Releases the stack; `kOther` if that has happened already.
  EpilogStep release;
  /// Whole pop instructions, to be read with `decode_epilog_step`.
  Bytes pops;
  /// The return or the jump.
  EpilogStep ending;
};

/// Matches the code from `rva` on, which `link` describes. The match may run past the end of the entry.
std::optional<Epilog> match_epilog(const Module& module, const Link& link, Rva rva);

}  // namespace unspool
