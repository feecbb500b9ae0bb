#include "emu/repair/epilogs.h"

#include "emu/check/handlers/described_epilogs.h"
#include "emu/check/handlers/handled_code.h"
#include "emu/explore/entry_state.h"

namespace unspool::repair {
namespace {

/// Adds the steps that the instruction at `stop` undoes. RSP is known before it and after it.
void add_undone(const Stop& stop, const TrueFrame& after, uint16_t at, std::vector<v3::Step>& steps) {
  const TrueFrame& before = *stop.frame;
  const int64_t end = *after.pointer(kRsp);
  int64_t rsp = *before.pointer(kRsp);
  RegisterSet restored = after.in_place & ~before.in_place;
  // A pop also counts if the body has left its register alone.
  const bool may_be_pop = end - rsp <= 16;
  const auto release_up_to = [&](int64_t address) {
    if (address > rsp) {
      steps.push_back({.kind = v3::Step::kAllocate, .value = static_cast<uint32_t>(address - rsp), .at = at});
    }
  };
  for (const auto& [place, value, address] : before.holdings) {
    const bool is_popped = may_be_pop && place.offset < end && (value & after.in_place & kGprBits) != 0;
    if (place.base != Place::kTop || ((value & restored) == 0 && !is_popped) || place.offset < rsp) {
      continue;
    }
    restored &= ~value;
    const uint8_t reg = register_number(value);
    if (place.offset >= end || (value & kXmmBits) != 0) {
      const v3::Step::Kind kind = (value & kXmmBits) != 0 ? v3::Step::kSaveXmm : v3::Step::kSave;
      steps.push_back(
          {.kind = kind, .reg = reg, .value = static_cast<uint32_t>(place.offset - rsp), .at = at});
    } else {
      release_up_to(place.offset);
      steps.push_back({.kind = v3::Step::kPush, .reg = reg, .at = at});
      rsp = place.offset + 8;
    }
  }
  release_up_to(end);
}

bool undoes_something(const Stop& stop, const Stop& next) {
  std::vector<v3::Step> steps;
  add_undone(stop, *next.frame, 0, steps);
  return !steps.empty();
}

/// Whether it may stand among those that take the frame down, where no handler is called.
bool may_join_epilog(const Module& module, Decoder& decoder, const Territory& territory, Rva rva) {
  const Instruction instruction = decoder.decode(module, rva);
  if (instruction.flows(Flow::kNext) && !may_fault(instruction, 0)) {
    return true;
  }
  return territory.old_primary && is_in_described_epilog(module, territory.old_primary->entry, rva);
}

/// An epilog goes back from the exit to the last instruction that is unwound rightly as body. Nothing if it
/// would have to take in some of the body for that: then it is the prolog's steps that are wrong.
std::optional<size_t> start_of_epilog(const Module& module, Decoder& decoder, const Territory& territory,
                                      size_t exit, const std::function<bool(const Stop&)>& fits) {
  const std::vector<Stop>& stops = territory.stops;
  size_t first = exit;
  bool starts_with_body = false;
  for (; first > 0 && !fits(stops[first]); --first) {
    const Stop& earlier = stops[first - 1];
    const std::optional<int64_t> rsp = earlier.frame->pointer(kRsp);
    if (earlier.end() != stops[first].rva || earlier.is_exit || rsp > stops[first].frame->pointer(kRsp) ||
        stops[exit].rva - earlier.rva > UINT16_MAX) {
      break;
    }
    // RSP has just come back from a frame register, so all that follows is epilog.
    if (!rsp) {
      return first;
    }
    starts_with_body = !undoes_something(earlier, stops[first]);
    if (starts_with_body && !may_join_epilog(module, decoder, territory, earlier.rva)) {
      return std::nullopt;
    }
  }
  return starts_with_body ? std::nullopt : std::optional(first);
}

std::optional<v3::Epilog> epilog_between(const Territory& territory, size_t first, size_t exit) {
  const std::vector<Stop>& stops = territory.stops;
  const Rva start = stops[first].rva;
  v3::Epilog epilog{{.position = static_cast<int32_t>(start - territory.entry),
                     .last = static_cast<uint16_t>(stops[exit].rva - start)}};
  for (size_t index = first; index < exit; ++index) {
    add_undone(stops[index], *stops[index + 1].frame, static_cast<uint16_t>(stops[index].rva - start),
               epilog.steps);
  }
  // A descriptor with no operations would inherit.
  if (epilog.steps.empty()) {
    epilog.steps.push_back({.kind = v3::Step::kAllocate});
  }
  return epilog.position >= 0 ? std::optional(std::move(epilog)) : std::nullopt;
}

}  // namespace

bool needs_version_3(const Territory& territory) {
  return (territory.old_primary && territory.old_primary->info.version == 3) ||
         std::ranges::any_of(territory.stops, [](const Stop& stop) {
           return (stop.frame->in_place & kApxBits) != kApxBits && (stop.frame->saved() & kApxBits) != 0;
         });
}

bool has_apx(const Module& module, Decoder& decoder, const Territory& territory) {
  return std::ranges::any_of(territory.stops, [&](const Stop& stop) {
    const Form* form = decoder.decode(module, stop.rva).form;
    return (form != nullptr && form->is_apx) || (~stop.frame->in_place & kApxBits) != 0;
  });
}

Record for_version_3(Record record, const Module& module, Decoder& decoder, const Territory& territory,
                     const std::function<bool(const Stop&)>& fits) {
  const std::vector<Stop>& stops = territory.stops;
  for (Step& step : record.steps) {
    const auto next = std::ranges::lower_bound(stops, territory.entry + step.at, {}, &Stop::rva);
    if (next != stops.begin() && std::prev(next)->rva >= territory.entry) {
      step.at = std::prev(next)->rva - territory.entry + 1;
    }
  }
  for (size_t index = 0; index < stops.size() && record.epilogs.size() < v3::kMostEpilogs; ++index) {
    const Stop& stop = stops[index];
    if (!stop.is_exit || stop.frame->pointer(kRsp) != kEntryOffset || fits(stop)) {
      continue;
    }
    const std::optional<size_t> first = start_of_epilog(module, decoder, territory, index, fits);
    if (std::optional<v3::Epilog> epilog = first ? epilog_between(territory, *first, index) : std::nullopt) {
      record.epilogs.push_back(std::move(*epilog));
    }
  }
  return record;
}

}  // namespace unspool::repair
