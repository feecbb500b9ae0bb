#pragma once

#include "emu/state/join.h"

namespace unspool {

/// A guess at the state at the head of a loop in all its later rounds: some numbers go on by a fixed step,
/// and whatever else changes is not known. One round in which the round's number is a symbol can prove it.
class Progression {
 public:
  /// From three rounds in a row, which must have one frame. `loop` is for the values that become blurred.
  Progression(Joiner joiner, const State& first, const State& second, const State& third, LoopSet loop);

  /// Stands for the state in any of the next `rounds` rounds.
  const State& suppose(int64_t rounds);
  /// Whether running one round from that has led to the same, one step on.
  bool is_continued_by(State state);
  /// Passes the rounds that were supposed.
  void advance();
  const State& current() const { return current_; }

 private:
  /// A register, or a slot.
  struct Counter {
    std::optional<unsigned> reg;
    uint64_t area = 0;
    int64_t offset = 0;
    int16_t step = 0;
  };

  static std::optional<Value> read(const State& state, const Counter& counter);
  static void write(State& state, const Counter& counter, const Value& value);
  void add_if_steady(Counter counter, const State& first, const State& second, const State& third);

  Joiner joiner_;
  LoopSet loop_;
  State current_;
  State supposed_;
  int64_t rounds_ = 0;
  std::vector<Counter> counters_;
};

}  // namespace unspool
