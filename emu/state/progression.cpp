#include "emu/state/progression.h"

namespace unspool {

Progression::Progression(Joiner joiner, const State& first, const State& second, const State& third,
                         LoopSet loop)
    : joiner_(joiner), loop_(loop), current_(third) {
  joiner_.widen(current_, second, loop);
  current_.facts.set_flags(kAnyFlags);
  for (unsigned reg = 0; reg < kRegisterCount + third.apx.size(); ++reg) {
    add_if_steady({.reg = reg}, first, second, third);
  }
  for (const Stack::Slot& slot : third.stack.slots()) {
    add_if_steady({.area = slot.area, .offset = slot.offset}, first, second, third);
  }
}

std::optional<Value> Progression::read(const State& state, const Counter& counter) {
  if (counter.reg) {
    return state.any_gpr(*counter.reg);
  }
  const auto slot = std::ranges::find_if(state.stack.slots(), [&](const Stack::Slot& one) {
    return one.area == counter.area && one.offset == counter.offset;
  });
  return slot != state.stack.slots().end() ? std::optional(slot->value) : std::nullopt;
}

void Progression::write(State& state, const Counter& counter, const Value& value) {
  if (counter.reg >= kR16) {
    state.open_apx();
    state.apx[*counter.reg - kR16] = value;
    state.written |= gpr_bit(*counter.reg) & kApxBits;
    return;
  }
  if (counter.reg) {
    return state.set_gpr(*counter.reg, value);
  }
  state.stack.filter([&](Stack::Slot& slot) {
    slot.value = slot.area == counter.area && slot.offset == counter.offset ? value : slot.value;
    return true;
  });
}

void Progression::add_if_steady(Counter counter, const State& first, const State& second,
                                const State& third) {
  const std::optional<Value> before = read(second, counter);
  const std::optional<Value> now = read(third, counter);
  if (!before || !now || !now->is_fixed() || now->is_stale() || !read(current_, counter)) {
    return;
  }
  counter.step = static_cast<int16_t>(wrapping_subtract(now->offset, before->offset));
  if (counter.step != 0 && before->plus(counter.step) == *now &&
      read(first, counter) == before->plus(-counter.step)) {
    counters_.push_back(counter);
    write(current_, counter, *now);
  }
}

const State& Progression::suppose(int64_t rounds) {
  rounds_ = rounds;
  supposed_ = current_;
  const Value round = joiner_.symbols().add({.kind = Meaning::kBlurred,
                                             .is_closed = true,
                                             .has_known = true,
                                             .loops = loop_,
                                             .range = {0, rounds - 1}});
  for (const Counter& counter : counters_) {
    Value value = read(current_, counter).value_or(Value());
    value.symbol = round.symbol;
    value.scale = counter.step;
    write(supposed_, counter, value);
  }
  return supposed_;
}

bool Progression::is_continued_by(State state) {
  for (const Counter& counter : counters_) {
    const Value supposed = read(supposed_, counter).value_or(Value());
    if (read(state, counter) != supposed.plus(counter.step)) {
      return false;
    }
    write(state, counter, supposed);
  }
  State both = supposed_;
  return have_same_frame(both, state) && !joiner_.widen(both, state, loop_).has_changed;
}

void Progression::advance() {
  for (const Counter& counter : counters_) {
    write(current_, counter,
          read(current_, counter).value_or(Value()).plus(wrapping_multiply(counter.step, rounds_)));
  }
}

}  // namespace unspool
