// What the branches of a path have shown about its unknown values.
#pragma once

#include <optional>
#include <vector>

#include "emu/machine/flags.h"
#include "emu/state/rare_list.h"
#include "emu/state/symbols.h"

namespace unspool {

/// The operation that last set the flags.
struct Comparison {
  enum Kind : uint8_t {
    kNone,
    /// CMP or SUB.
    kSubtract,
    /// TEST or AND.
    kMask,
    /// BT or a shift: the carry flag is the bit of `left` that `right` masks.
    kCarryBit,
    /// Anything else: only the zero and sign flags say something, about `left`.
    kResult,
  };

  Value left;
  Value right;
  Kind kind = kNone;
  uint8_t size = 0;

  bool operator==(const Comparison&) const = default;
};

/// A view of a symbol lies in a range.
struct Bound {
  SymbolId symbol = kNoSymbol;
  View view;
  Interval range;

  bool operator==(const Bound&) const = default;
};

/// Some bits of a symbol.
struct Bits {
  SymbolId symbol = kNoSymbol;
  uint64_t zeros = 0;
  uint64_t ones = 0;

  bool operator==(const Bits&) const = default;
};

/// A load from memory that is not tracked, or an operation, by what its result depends on.
struct Source {
  uint64_t hash = 0;
  std::array<SymbolId, 2> symbols{};
  bool is_memory = false;

  bool operator==(const Source&) const = default;
};

class Facts {
 public:
  /// One way for a branch to go, and what that would show.
  struct Side {
    FlagSet flags = 0;
    Bound bound;
    Bits bits;

    bool is_possible() const { return flags != 0; }
  };

  /// How many facts are kept. They are forgotten oldest first.
  enum class Care : uint8_t {
    /// None, and numbers that differ between paths are forgotten too.
    kRough,
    /// A few, which serve to bound a switch.
    kUsual,
    /// Many, to tell which paths exist.
    kThorough,
  };

  void set_care(Care care) { care_ = care; }
  bool is_rough() const { return care_ == Care::kRough; }
  bool is_thorough() const { return care_ == Care::kThorough; }

  FlagSet flags() const { return flags_; }
  const Comparison& comparison() const { return comparison_; }
  /// Identifies the known numbers that the flags came from. Zero if they came from others.
  uint64_t signature() const { return signature_; }

  void set_flags(FlagSet flags, uint64_t signature = 0) {
    flags_ = flags;
    signature_ = signature;
    comparison_.kind = Comparison::kNone;
  }
  void compare(const Comparison& comparison, FlagSet flags);

  /// `code` is the low nibble of a Jcc opcode.
  Side side(unsigned code, const Symbols& symbols) const {
    Side side{.flags = flags_ & where_true(code)};
    if (side.is_possible() && comparison_.kind != Comparison::kNone && !restrict(side, code, symbols)) {
      side.flags = 0;
    }
    return side;
  }
  void take(const Side& side) {
    flags_ = side.flags;
    if (comparison_.kind != Comparison::kNone) {
      learn(side);
    }
  }
  /// For a value that is new. Only a thorough state keeps them.
  void note_bits(const Value& value, Bits bits) {
    if (is_thorough() && (bits.zeros | bits.ones) != 0 && value.is_bare() && !mentions_bits(value.symbol)) {
      bits.symbol = value.symbol;
      append_bits(bits);
    }
  }

  Interval range_of(const Value& value, const Symbols& symbols) const {
    if (value.is_known_number()) {
      return {value.offset, value.offset};
    }
    const bool is_free = value.is_bare() && Symbols::is_plain(value.symbol) && !has_bound_on(value.symbol);
    return is_free ? value.view.range() : compute_range(value, symbols);
  }
  /// The range of the value's symbol in its view, before scale and offset.
  Interval range_of_term(const Value& value, const Symbols& symbols) const;
  /// The low bytes of a value, unless their relation to its symbol is lost.
  std::optional<Value> narrow(const Value& value, View view, const Symbols& symbols) const {
    if (view == View()) {
      return value;
    }
    const bool is_plain_copy =
        value.is_bare() && Symbols::is_plain(value.symbol) && value.view.bytes() >= view.bytes();
    return is_plain_copy ? Value::of(value.symbol, view) : narrow_any(value, view, symbols);
  }

  /// A source gives the same value twice; memory does until something may have written it.
  std::optional<Value> recall(const Source& source) const;
  void remember(const Source& source, const Value& value);
  bool remembers_anything() const { return !results_.empty(); }
  void forget_memory() {
    std::erase_if(results_, [](const Result& result) { return result.source.is_memory; });
  }

  bool has_bound_on(SymbolId symbol) const {
    return std::ranges::any_of(bounds_, [symbol](const Bound& bound) { return bound.symbol == symbol; });
  }
  /// Whether another fact may cost the oldest.
  bool is_full() const {
    return is_thorough() &&
           std::max({bounds_.size(), outcomes_.size(), bits_.size(), results_.size()}) >= kThoroughCount;
  }
  /// Spares the facts about the symbols that registers and slots hold, at the cost of the others.
  void make_room(const std::vector<SymbolId>& held);
  /// Whether any fact is about this symbol.
  bool mentions(SymbolId symbol) const;
  /// Keeps what holds for both. Returns whether anything was lost.
  bool merge(const Facts& other);
  /// The same at the head of a loop, where a bound that grows is given up.
  bool widen(const Facts& other);

  bool operator==(const Facts& other) const;

 private:
  static constexpr size_t kThoroughCount = 48;

  struct Outcome {
    Comparison comparison;
    FlagSet flags;

    bool operator==(const Outcome&) const = default;
  };
  struct Result {
    Source source;
    Value value;

    bool operator==(const Result&) const = default;
  };

  template <class Fact>
  void append(std::vector<Fact>& facts, const Fact& fact, size_t usual_count) const;
  std::optional<Value> narrow_any(const Value& value, View view, const Symbols& symbols) const;
  Interval compute_range(const Value& value, const Symbols& symbols) const;
  void learn(const Side& side);
  bool restrict(Side& side, unsigned code, const Symbols& symbols) const;
  bool restrict_bits(Side& side, unsigned code, const Symbols& symbols) const;
  bool mentions_bits(SymbolId symbol) const;
  void append_bits(const Bits& bits);
  bool may_equal(const Value& value, int64_t number) const;
  void forget_unreachable(std::vector<SymbolId> held);
  bool merge_rest(const Facts& other);

  FlagSet flags_ = kAnyFlags;
  Care care_ = Care::kUsual;
  uint64_t signature_ = 0;
  Comparison comparison_;
  RareList<Bound> bounds_;
  RareList<Outcome> outcomes_;
  RareList<Bits> bits_;
  RareList<Result> results_;
};

}  // namespace unspool
