// The join rule: which states may become one, and what that one still knows.
#pragma once

#include "decode/image/module.h"
#include "emu/state/state.h"

namespace unspool {

/// Whether RSP is the same, and each of the caller's values has a place in common or is lost in both.
bool have_same_frame(const State& left, const State& right);

/// Whether the two know exactly the same.
bool are_equal(const State& left, const State& right);

/// Whether an indirect jump could find out where this value leads.
bool may_be_target(const Module& module, const Symbols& symbols, const Value& value);

/// Makes one state stand for the paths of another as well.
class Joiner {
 public:
  Joiner(const Module& module, Symbols& symbols) : module_(module), symbols_(symbols) {}

  Symbols& symbols() { return symbols_; }

  /// Where paths meet, a value that differs becomes a choice of the two.
  /// Returns the caller's values of which only one of the states had some copy.
  ValueSet merge(State& state, const State& other);

  struct Widening {
    /// The state knows less than it did, so the loop must go round again.
    bool has_changed = false;
    ValueSet blurred = 0;
  };
  /// At the head of a loop, a value that differs becomes unknown. `counted` is the loop if running it would
  /// tell the values, and empty if the inputs decide.
  Widening widen(State& state, const State& other, LoopSet counted);

  /// A value that is one of two, each as its own state knows it.
  Value choose(const Value& left, const Facts& left_facts, const Value& right, const Facts& right_facts);

 private:
  template <class JoinValues>
  ValueSet join(State& state, const State& other, uint32_t differing, JoinValues join_values,
                bool& has_changed);
  bool is_forgettable(const Value& value) const;
  bool is_as_good_as_empty(const State& state, const Stack::Slot& slot) const;
  bool includes(const Value& choice, const Value& value) const;
  Value generalise(const Value& old, const Value& other, const Facts& facts, LoopSet counted);
  bool covers(const Value& old, const Value& other, const Facts& facts) const;

  const Module& module_;
  Symbols& symbols_;
};

}  // namespace unspool
