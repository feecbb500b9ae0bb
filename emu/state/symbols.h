#pragma once

#include <functional>
#include <vector>

#include "decode/bytes.h"
#include "emu/state/entry_values.h"
#include "emu/state/scratch.h"

namespace unspool {

/// Some of a function's loops. Those whose numbers are 64 apart share a bit.
using LoopSet = uint64_t;

/// What is known of a symbol on every path.
struct Meaning {
  enum Kind : uint8_t {
    /// It depends on the inputs.
    kInput,
    /// It is `first` on some paths, and `second` on the others.
    kChoice,
    /// It was read from the constant array at the address `first`, at an index `second` within `indexes`.
    kTableEntry,
    /// It depends on the alignment of the caller's RSP, so each number in its range does occur.
    kPadding,
    /// Each path knows it, but merging them has lost it.
    kBlurred,
    /// Its low `size` bytes are those of `first`, as after `mov al, 1`.
    kLowBytes,
    /// How far away an RSP is that the code loaded from somewhere unknown.
    kOtherStack,
    /// It is `first`, rotated left by `size` bits. Valgrind's requests turn a register all the way round.
    kRotated,
  };

  Kind kind = kInput;
  /// No input plays a part in it.
  bool is_closed = false;
  /// On some path it is a known number, a stack address, or an address that a jump may go to.
  bool has_known = false;
  bool has_stack = false;
  bool has_target = false;
  /// On some path a choice has been added to, as a pointer is that walks.
  bool has_moved = false;
  /// In bytes.
  uint8_t size = 0;
  /// A comparison gave the indexes of a table entry.
  bool is_checked = false;
  /// For an input: which argument on the stack it is, counted from one, or which call has returned it.
  uint8_t stack_argument = 0;
  Rva returned_by = kNoRva;
  /// The counted loops that would have to run for it to be known.
  LoopSet loops = 0;
  Interval range;
  Interval indexes;
  int16_t stride = 0;
  /// For a choice: bounds on the numbers, and on the stack offsets, that it is known to be on some path.
  Interval known_numbers = Interval::none();
  Interval known_offsets = Interval::none();
  Value first;
  Value second;
};

/// The symbols of one exploration.
class Symbols {
 public:
  /// A number of which nothing is known.
  Value unknown(View view = {}) { return Value::of(++last_plain_, view); }

  Value add(const Meaning& meaning) {
    meanings_.push_back(meaning);
    return Value::of(kFirstDescribed + static_cast<SymbolId>(meanings_.size() - 1));
  }

  /// Two values that are a known distance from one of the caller's have been merged into one that is not.
  void note_if_blurring_argument(const Value& left, const Value& right) {
    has_blurred_argument_ |= left.symbol == right.symbol && entry_register_of(left).has_value();
  }
  bool has_blurred_argument() const { return has_blurred_argument_; }

  static bool is_plain(SymbolId symbol) { return symbol < kFirstDescribed; }

  /// The reference lasts until the next `add`.
  const Meaning& meaning(const Value& value) const {
    static constexpr Meaning kNothingKnown{};
    return is_plain(value.symbol) ? kNothingKnown : meanings_[value.symbol - kFirstDescribed];
  }

  bool is_closed(const Value& value) const {
    return !value.is_stale() && (value.is_fixed() || meaning(value).is_closed);
  }
  bool has_known(const Value& value) const { return value.is_fixed() || meaning(value).has_known; }
  bool has_stack(const Value& value) const {
    return value.is_on_stack() ? has_known(value) : meaning(value).has_stack;
  }

  /// Whether all that is known of it is bounds, or that it is some number on some path.
  bool is_mere_number(const Value& value) const {
    return !value.is_on_stack() &&
           (is_plain(value.symbol) || !(meaning(value).has_stack || meaning(value).has_target));
  }

  /// Bounds on what a value is on the paths that know it: on its numbers, and on its stack offsets.
  Interval known_numbers(const Value& value) const;
  Interval known_offsets(const Value& value) const;

  /// The values that this is one of, with every choice opened. Past a bound, a choice stands for itself.
  std::vector<Value> alternatives(const Value& value) const {
    return alternatives(value, kMostChoices, [](const Value& /*choice*/) { return true; });
  }
  /// The same, but at most `most` choices are opened, and only those that are worth it.
  std::vector<Value> alternatives(const Value& value, size_t most,
                                  const std::function<bool(const Value&)>& is_worth_opening) const;

 private:
  static constexpr SymbolId kFirstDescribed = SymbolId{1} << 31U;

  static constexpr size_t kMostChoices = 4096;

  /// Stands for an alternative that no value can express.
  static constexpr SymbolId kAnyNumber = kEntrySymbols;

  SymbolId last_plain_ = kAnyNumber;
  bool has_blurred_argument_ = false;
  Scratch<Meaning> meanings_;
};

/// Whether it is neither an address nor a value of the caller's, and its symbol has no meaning.
inline bool is_unknown(const Value& value) {
  return value.tags == 0 && value.symbol >= kEntrySymbols && Symbols::is_plain(value.symbol);
}

}  // namespace unspool
