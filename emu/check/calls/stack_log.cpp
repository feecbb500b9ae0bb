#include "emu/check/calls/stack_log.h"

#include "emu/execute/data_memory.h"

namespace unspool {

void StackLog::note(const Path& path, const Instruction& instruction) {
  const State& state = path.state;
  // A block that follows a call is shown again if the call returns.
  const SiteId site = path.at_return_address ? graph_.sites()[path.site].next : path.site;
  if (path.guess != Guess::kNothing || site == kNoIndex ||
      (path.at_return_address && graph_.sites()[site].starts_block)) {
    return;
  }
  if (state.rsp().term() != last_area_) {
    note_area(state);
  }
  if (site >= numbers_.size()) {
    numbers_.resize(graph_.sites().size(), kNoIndex);
  }
  if (numbers_[site] != kNoIndex) {
    return note_again(uses_[numbers_[site]], instruction, state);
  }
  const std::optional<StackAccess> access = stack_access_of(instruction, state, symbols_);
  const bool is_call = instruction.flows(Flow::kCall);
  if (!access && !is_call && !instruction.writes(kRsp)) {
    return;
  }
  numbers_[site] = static_cast<uint32_t>(uses_.size());
  StackUse& use = uses_.emplace_back();
  use.rsp = Place::of(state.rsp());
  use.site = site;
  if (access) {
    use.address = Place::of(access->address);
    use.size = access->address.is_on_stack() ? access->size : uint16_t{0};
    use.reads = access->reads;
    use.writes = access->writes;
    use.wanders = access->wanders;
  }
  if (is_call) {
    use.call = static_cast<uint32_t>(calls_.size());
    note_call(site, instruction, state);
  }
}

void StackLog::note_again(StackUse& use, const Instruction& instruction, const State& state) {
  const bool has_same_rsp = use.rsp == Place::of(state.rsp());
  use.rsp_varies = use.rsp_varies || !has_same_rsp;
  if (use.call != kNoIndex && calls_[use.call].misalignment != misalignment_of(state.rsp())) {
    calls_[use.call].misalignment = 0;
    calls_[use.call].alignment_varies = calls_[use.call].alignment_varies || !has_same_rsp;
  }
  const MemoryOperand& memory = instruction.form->memory;
  if (use.wanders || use.size == 0 ||
      (has_same_rsp && memory.base == kRsp && memory.index == MemoryOperand::kNoRegister)) {
    return;
  }
  const std::optional<StackAccess> access = stack_access_of(instruction, state, symbols_);
  use.wanders = !access || access->wanders || use.address != Place::of(access->address);
}

void StackLog::note_call(SiteId site, const Instruction& call, const State& state) {
  const unsigned misalignment = misalignment_of(state.rsp()).value_or(0);
  CallSite& noted = calls_.emplace_back(
      CallSite{.site = site, .target = target_of(call, state), .misalignment = misalignment});
  const Place rsp = Place::of(state.rsp());
  for (const Gpr reg : kArgumentGprs) {
    const Value& argument = state.gprs[reg];
    noted.arguments |= argument.tags == Value::kOnStack ? home_bytes(rsp, Place::of(argument), 1) : 0;
  }
  if (state.gprs[kRax].is_known_number()) {
    noted.rax = state.gprs[kRax].offset;
  }
  for (const Gpr reg : {kRax, kRcx, kR10, kR11}) {
    const Value& value = state.gprs[reg];
    noted.points_below_rsp =
        noted.points_below_rsp || (value.is_on_stack() && Place::of(value).above(rsp).value_or(0) < 0);
  }
}

std::optional<Rva> StackLog::target_of(const Instruction& call, const State& state) const {
  if (call.form->is_direct) {
    return call.target();
  }
  const Operand& callee = call.form->first;
  const bool is_known = callee.kind == Operand::kGpr && state.gprs[callee.reg].is_known_number();
  return is_known ? module_.to_rva(state.gprs[callee.reg].offset) : std::nullopt;
}

void StackLog::note_area(const State& state) {
  const Value& rsp = state.rsp();
  last_area_ = rsp.term();
  if (symbols_.meaning(rsp).kind == Meaning::kPadding) {
    const Value padding = rsp.tagged(0).plus(wrapping_subtract(0, rsp.offset));
    const Interval range = state.facts.range_of(padding, symbols_);
    const uint64_t alignment = std::bit_floor(std::min<uint64_t>(range.width(), kStackPageSize - 16) + 16);
    areas_.try_emplace(last_area_, AlignedArea{range.high, rsp.offset, static_cast<int64_t>(alignment)});
  } else if (!rsp.is_fixed()) {
    has_open_area_ = true;
    has_other_stack_ = has_other_stack_ || symbols_.meaning(rsp).kind == Meaning::kOtherStack;
  }
}

const CallSite* StackLog::call_at(SiteId site) const {
  const uint32_t number = use(site).call;
  return number != kNoIndex ? &calls_[number] : nullptr;
}

std::optional<int64_t> StackLog::height_of(const Place& place) const {
  if (place.area == 0) {
    return place.offset;
  }
  const auto area = areas_.find(place.area);
  return area != areas_.end() ? std::optional(wrapping_add(area->second.height, place.offset)) : std::nullopt;
}

std::optional<int64_t> StackLog::page_height_of(const Place& place) const {
  const auto found = areas_.find(place.area);
  const AlignedArea area = found != areas_.end() ? found->second : AlignedArea{0, 0, 16};
  const int64_t excess = wrapping_subtract(place.offset, area.origin) & (area.alignment - 1);
  return height_of({place.area, wrapping_subtract(place.offset, excess)});
}

}  // namespace unspool
