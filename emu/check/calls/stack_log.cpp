#include "emu/check/calls/stack_log.h"

#include "emu/execute/data_memory.h"

namespace unspool {

void StackLog::visit(const Path& path, const Instruction& instruction) {
  const State& state = path.state;
  if (instruction.form == nullptr || path.guess != Guess::kNothing) {
    return;
  }
  if (state.rsp().term() != last_area_) {
    note_area(state);
  }
  // A block that follows a call is shown again if the call returns.
  const SiteId site = path.at_return_address ? graph_.sites()[path.site].next : path.site;
  if (site == kNoIndex || (path.at_return_address && graph_.sites()[site].starts_block)) {
    return;
  }
  const std::optional<StackAccess> access = stack_access_of(instruction, state, symbols_);
  const bool is_call = instruction.flows(Flow::kCall);
  if (!access && !is_call && !instruction.writes(kRsp)) {
    return;
  }
  if (site >= uses_.size()) {
    uses_.resize(graph_.sites().size());
  }
  StackUse& use = uses_[site];
  if (is_call) {
    note_call(site, instruction, state, !use.is_noted);
  }
  const Place rsp = Place::of(state.rsp());
  if (use.is_noted) {
    use.rsp_varies = use.rsp_varies || use.rsp != rsp;
    use.wanders = use.wanders ||
                  (access ? access->wanders || use.address != Place::of(access->address) : use.size != 0);
  } else if (access) {
    const uint16_t size = access->address.is_on_stack() ? access->size : 0;
    use = {rsp, Place::of(access->address), size, true, access->reads, access->writes, access->wanders};
  } else {
    use = {.rsp = rsp, .is_noted = true};
  }
}

void StackLog::note_call(SiteId site, const Instruction& call, const State& state, bool is_first) {
  const unsigned misalignment = misalignment_of(state.rsp()).value_or(0);
  if (!is_first) {
    unsigned& known = calls_[call_numbers_[site]].misalignment;
    known = known == misalignment ? known : 0;
    return;
  }
  call_numbers_.resize(uses_.size(), kNoIndex);
  call_numbers_[site] = static_cast<uint32_t>(calls_.size());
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
  }
}

const CallSite* StackLog::call_at(SiteId site) const {
  return site < call_numbers_.size() && call_numbers_[site] != kNoIndex ? &calls_[call_numbers_[site]]
                                                                        : nullptr;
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
