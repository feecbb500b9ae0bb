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

std::array<uint16_t, 4> reach_of(const Writes& writes) {
  std::array<uint16_t, 4> reach{};
  std::ranges::transform(writes.through_arguments, reach.begin(), [](Interval offsets) {
    return static_cast<uint16_t>(std::clamp<int64_t>(offsets.high, -1, UINT16_MAX - 1) + 1);
  });
  return reach;
}

void Conduct::note_call(const State& state, std::optional<Rva> target) {
  last_call_.reset();
  if (target) {
    last_call_ = {.callee = *target};
    std::ranges::transform(kArgumentGprs, last_call_->room.begin(),
                           [&](Gpr reg) { return room_above(state.gprs[reg], state); });
    last_call_->arguments = last_call_->room != Call().room ? Arguments::in(state) : Arguments();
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

Behaviour Conduct::behaviour(const Writes& writes, const FlowGraph& graph) const {
  Behaviour whole = behaviour_;
  const bool may_walk = writes.has_wild_stores && !graph.ordering().loops.empty();
  whole.may_fill_buffer =
      graph.sites().size() <= Callees::kSmallCallee && (writes.has_indexed_stores || may_walk);
  whole.slots_written = writes.slots;
  whole.reach = reach_of(writes);
  return whole;
}

std::vector<Call> Conduct::take_calls() {
  const auto key_of = [](const Call& call) { return std::tie(call.callee, call.arguments); };
  std::ranges::sort(calls_, {}, key_of);
  size_t count = 0;
  for (const Call call : calls_) {
    if (count != 0 && key_of(calls_[count - 1]) == key_of(call)) {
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
