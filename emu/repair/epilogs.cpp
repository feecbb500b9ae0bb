#include "emu/repair/epilogs.h"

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

/// The epilog goes back from the exit to the last instruction that is unwound rightly as body.
std::optional<v3::Epilog> epilog_before(const Territory& territory, size_t exit,
                                        const std::function<bool(const Stop&)>& fits) {
  const std::vector<Stop>& stops = territory.stops;
  if (stops[exit].frame->pointer(kRsp) != kEntryOffset || fits(stops[exit])) {
    return std::nullopt;
  }
  size_t first = exit;
  while (first > 0 && !fits(stops[first])) {
    const Stop& earlier = stops[first - 1];
    const std::optional<int64_t> rsp = earlier.frame->pointer(kRsp);
    if (earlier.end() != stops[first].rva || earlier.is_exit || !rsp ||
        rsp > stops[first].frame->pointer(kRsp) || stops[exit].rva - earlier.rva > UINT16_MAX) {
      break;
    }
    --first;
  }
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

Record for_version_3(Record record, const Territory& territory,
                     const std::function<bool(const Stop&)>& fits) {
  const std::vector<Stop>& stops = territory.stops;
  for (Step& step : record.steps) {
    const auto next = std::ranges::lower_bound(stops, territory.entry + step.at, {}, &Stop::rva);
    if (next != stops.begin() && std::prev(next)->rva >= territory.entry) {
      step.at = std::prev(next)->rva - territory.entry + 1;
    }
  }
  for (size_t index = 0; index < stops.size() && record.epilogs.size() < v3::kMostEpilogs; ++index) {
    if (std::optional<v3::Epilog> epilog =
            stops[index].is_exit ? epilog_before(territory, index, fits) : std::nullopt) {
      record.epilogs.push_back(std::move(*epilog));
    }
  }
  return record;
}

}  // namespace unspool::repair
