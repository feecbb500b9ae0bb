#include "emu/check/conduct.h"

#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

/// The slots from RSP up that hold saves.
SlotSet saves_above_rsp(const State& state) {
  SlotSet saves = 0;
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.save != 0 && slot.area == state.rsp().term() && slot.offset >= state.rsp().offset) {
      saves |= SlotSet{1} << std::min<int64_t>((slot.offset - state.rsp().offset) / 8, 63);
    }
  }
  return saves;
}

uint16_t room_above(const Value& pointer, const State& state) {
  if (!pointer.is_known_stack_address()) {
    return UINT16_MAX;
  }
  int64_t room = UINT16_MAX;
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.area == 0 && slot.offset + 8 > pointer.offset && Stack::save_in(slot) != 0) {
      room = std::clamp<int64_t>(slot.offset - pointer.offset, 0, room);
    }
  }
  return static_cast<uint16_t>(room);
}

}  // namespace

void Conduct::note_call(const State& state, std::optional<Rva> target) {
  last_call_.reset();
  if (target) {
    last_call_ = {.callee = *target};
    std::ranges::transform(kArgumentGprs, last_call_->room.begin(),
                           [&](Gpr reg) { return room_above(state.gprs[reg], state); });
  }
}

void Conduct::note_return(const Path& path) {
  if (last_call_) {
    last_call_->restored = path.restored;
    last_call_->saves = saves_above_rsp(path.state);
    calls_.push_back(*std::exchange(last_call_, std::nullopt));
  }
}

void Conduct::note_exit(const Path& path, const Instruction& instruction, Exit exit, bool is_on_other_stack) {
  const Value& rsp = path.state.rsp();
  ++behaviour_.exits;
  if (path.guess != Guess::kNothing) {
    return;
  }
  if (exit == Exit::kInterruptReturn && rsp.is_fixed() && rsp.offset >= entry_rsp_.offset) {
    behaviour_.machine_frame = behaviour_.machine_frame.value_or(rsp.offset - entry_rsp_.offset);
  }
  const bool is_ret = exit == Exit::kReturn && instruction.flows(Flow::kReturn);
  behaviour_.returns += exit == Exit::kReturn ? 1 : 0;
  behaviour_.switches_stack = behaviour_.switches_stack || is_on_other_stack;
  behaviour_.is_unbalanced = behaviour_.is_unbalanced || rsp != Value::stack(kEntryOffset);
  behaviour_.pops_arguments = behaviour_.pops_arguments || (is_ret && instruction.immediate != 0);
  if (exit != Exit::kTailCall || rsp == entry_rsp_) {
    behaviour_.not_preserved |= path.state.changed_registers();
  }
}

Behaviour Conduct::behaviour(const Writes& writes) const {
  Behaviour whole = behaviour_;
  whole.slots_written = writes.slots;
  std::ranges::transform(writes.through_arguments, whole.reach.begin(), [](Interval offsets) {
    return static_cast<uint16_t>(std::clamp<int64_t>(offsets.high, -1, UINT16_MAX - 1) + 1);
  });
  return whole;
}

std::vector<Call> Conduct::take_calls() {
  std::ranges::sort(calls_, {}, &Call::callee);
  size_t count = 0;
  for (const Call call : calls_) {
    if (count != 0 && calls_[count - 1].callee == call.callee) {
      Call& first = calls_[count - 1];
      first.restored &= call.restored;
      first.saves |= call.saves;
      first.is_tail_call = first.is_tail_call || call.is_tail_call;
      std::ranges::transform(first.room, call.room, first.room.begin(), std::ranges::min);
    } else {
      calls_[count++] = call;
    }
  }
  return {calls_.begin(), calls_.begin() + static_cast<ptrdiff_t>(count)};
}

}  // namespace unspool
