// A generated function, with the inputs that lead along each of its paths.
#pragma once

#include "decode/image/module.h"
#include "decode/result.h"
#include "fuzz/paths/slips.h"

namespace unspool::paths {

// Where the parts of every generated module lie.
inline constexpr uint64_t kModuleBase = 0x180000000;
inline constexpr Rva kTextRva = 0x1000;
inline constexpr Rva kConstantsRva = 0x4000;
/// The import slots of a callee that is not at hand, and of the language handler.
inline constexpr Rva kCalleeSlot = 0x5000;
inline constexpr Rva kHandlerSlot = 0x5008;

// The function is f(bits, number, array). The array starts with a pointer to a callee that is not at hand.
// Then come a word that the function may write, and the words that it reads.
inline constexpr uint32_t kOutputWord = 8;
inline constexpr uint32_t kFirstInputWord = 16;

/// Something outside the function that steers it. Each is independent of all others.
struct Unknown {
  enum Source : uint8_t {
    /// Bits of RCX, from `position` up.
    kBits,
    /// RDX.
    kNumber,
    /// Four bytes of the array, at `position`.
    kWord,
    /// How many words from `position` on are not zero.
    kListLength,
    /// How far below a fixed place RSP starts.
    kAlignment,
    /// What the call that returns to `position` gives back.
    kResult,
    /// Which time that call raises an exception; zero for never.
    kException,
  };

  Source source = kBits;
  uint32_t position = 0;
  /// One for each way in which the function can react.
  std::vector<uint32_t> values;
  /// A path depends on it only from one of these addresses on.
  std::vector<Rva> read_at;
  /// For an exception, where the handler's data makes the function resume.
  Rva landing_pad = 0;
};

struct Subject {
  Module module;
  /// All the code of f, whatever the tables say. It is entered at the start.
  Range code;
  std::vector<Unknown> unknowns;
  /// Only for reports. A slip may do no harm, so it says nothing about the truth.
  Slip slip = Slip::kNone;
};

/// How many bytes `generate_subject` reads. No stored input is longer, and zero is the plainest choice. So a
/// later release can take its new choices from the bytes after these, and old inputs keep their meaning.
inline constexpr size_t kSubjectRecipeSize = 256;

/// Takes any bytes. After `kVersion3Mark`, the tables are rewritten in version 3.
/// A failure is a bug in the generator.
Result<Subject> generate_subject(Bytes recipe);

}  // namespace unspool::paths
