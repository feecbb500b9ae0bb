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
  if (!pointer.is_on_stack() || !pointer.is_fixed()) {
    return UINT16_MAX;
  }
  int64_t room = kFurthest - 1;
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.area == 0 && slot.offset + 8 > pointer.offset && Stack::save_in(slot) != 0) {
      room = std::clamp<int64_t>(slot.offset - pointer.offset, 0, room);
    }
  }
  return static_cast<uint16_t>(room);
}

Extents room_above_arguments(const State& state) {
  Extents room = Call().room;
  std::ranges::transform(kArgumentGprs, room.begin(),
                         [&](Gpr reg) { return room_above(state.gprs[reg], state); });
  constexpr Interval kOffsetsOfArguments = {kHomeAreaSize, kHomeAreaSize + (8 * kStackArguments) - 1};
  for (const Stack::Slot& slot : state.has_leaked ? state.stack.slots() : std::span<const Stack::Slot>()) {
    if (slot.value.is_on_stack() && slot.area == state.rsp().term() &&
        kOffsetsOfArguments.contains(wrapping_subtract(slot.offset, state.rsp().offset))) {
      room.back() = std::min(room.back(), room_above(slot.value, state));
    }
  }
  return room;
}

/// What lies below a pointer is not measured, so a negative offset reaches furthest.
uint16_t extent_to(Interval offsets) {
  return static_cast<uint16_t>(offsets.low < 0 ? kFurthest : std::min(offsets.high, kFurthest - 1) + 1);
}

}  // namespace

Extents reach_of(const Writes& writes) {
  Extents reach{};
  for_each_bit(writes.pointers, [&](unsigned place) {
    const auto argument =
        static_cast<size_t>(std::ranges::find(kArgumentGprs, place) - kArgumentGprs.begin());
    if (argument < kArgumentGprs.size() || place >= kRegisterCount) {
      reach[argument] = std::max(reach[argument], extent_to(writes.offsets[place]));
    }
  });
  return reach;
}

Forwarding forwarding_in(const State& state) {
  constexpr uint64_t kOffsets = 1U << 13U;
  Forwarding forwarding{};
  for (size_t argument = 0; argument < forwarding.size(); ++argument) {
    const Value& value = state.gprs[kArgumentGprs[argument]];
    const std::optional<unsigned> reg = entry_register_of(value);
    if (reg && (gpr_bit(*reg) & kArgumentGprMask) != 0 && static_cast<uint64_t>(value.offset) < kOffsets) {
      const auto source =
          static_cast<unsigned>(std::ranges::find(kArgumentGprs, *reg) - kArgumentGprs.begin());
      forwarding[argument].source = (source + 1) & 7U;
      forwarding[argument].offset = static_cast<uint64_t>(value.offset) & (kOffsets - 1);
    }
  }
  return forwarding;
}

void Conduct::note_call(const State& state, const Symbols& symbols, Rva rva, Rva target) {
  Call call{.callee = target, .room = room_above_arguments(state), .forwarding = forwarding_in(state)};
  if (call.forwarding != Forwarding() && !Callees::is_short(index_, target)) {
    call.forwarding = {};
  }
  const auto is_counted = [&](Gpr reg) { return symbols.meaning(state.gprs[reg]).loops != 0; };
  call.has_counted_pointer = std::ranges::any_of(
      kArgumentGprs, [&](Gpr reg) { return state.gprs[reg].is_on_stack() && is_counted(reg); });
  if (call.room != Call().room) {
    call.arguments = Arguments::in(state);
    call.has_counted_argument = std::ranges::any_of(kArgumentGprs, is_counted);
  }
  calls_.push_back({call, rva});
}

void Conduct::note_return(const Path& path) {
  for (; returned_ < calls_.size(); ++returned_) {
    calls_[returned_].call.restored = path.restored;
    calls_[returned_].call.saves = saves_above_rsp(path.state);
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
  if (const Value& result = path.state.gprs[kRax];
      is_ret && (gpr_bit(entry_register_of(result).value_or(kRax)) & kArgumentGprMask) != 0) {
    const auto offset = static_cast<uint16_t>(extent_to({result.offset, result.offset}) - 1);
    behaviour_.result_offset = std::max(behaviour_.result_offset.value_or(0), offset);
  }
  if (exit != Exit::kTailCall || rsp == entry_rsp_) {
    behaviour_.not_preserved |= path.state.changed_registers();
  }
}

Behaviour Conduct::behaviour(const Exploration& exploration, const FlowGraph& graph) const {
  const Writes& writes = exploration.accesses.writes;
  const bool is_small = graph.sites().size() <= Callees::kSmallCallee;
  Behaviour whole = behaviour_;
  const bool may_walk = writes.has_wild_stores && !graph.ordering().loops.empty();
  whole.may_fill_buffer = is_small && (writes.has_indexed_stores || may_walk);
  whole.may_hide_stores = is_small && exploration.may_hide_stores();
  whole.slots_written = writes.slots;
  whole.reach = reach_of(writes);
  whole.has_other_pointers = (writes.pointers & UINT16_MAX & ~kArgumentGprMask) != 0;
  return whole;
}

std::vector<Call> Conduct::take_calls(const Accesses& accesses) {
  const auto key_of = [](const Call& call) {
    return std::tuple(call.callee, std::bit_cast<uint64_t>(call.forwarding), call.arguments);
  };
  std::ranges::sort(calls_, {}, [&](const NotedCall& noted) { return key_of(noted.call); });
  Scratch<Call> merged;
  for (auto [call, rva] : calls_) {
    if (const auto stores = accesses.stores_through_results.find(rva);
        stores != accesses.stores_through_results.end()) {
      call.reach_of_result = extent_to(stores->second);
    }
    if (merged.empty() || key_of(merged.back()) != key_of(call)) {
      merged.push_back(call);
      continue;
    }
    Call& first = merged.back();
    first.restored &= call.restored;
    first.saves |= call.saves;
    first.is_tail_call = first.is_tail_call || call.is_tail_call;
    first.has_counted_argument = first.has_counted_argument || call.has_counted_argument;
    first.has_counted_pointer = first.has_counted_pointer || call.has_counted_pointer;
    first.reach_of_result = std::max(first.reach_of_result, call.reach_of_result);
    std::ranges::transform(first.room, call.room, first.room.begin(), std::ranges::min);
  }
  return {merged.begin(), merged.end()};
}

}  // namespace unspool
