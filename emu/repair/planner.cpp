#include "emu/repair/planner.h"

#include <ranges>

#include "decode/unwind/epilog.h"
#include "emu/check/comparison.h"
#include "emu/explore/entry_state.h"
#include "emu/repair/epilogs.h"

namespace unspool::repair {
namespace {

Fragment primary_again(const Record& primary) {
  return {{Record{.base = primary.base}}, true};
}

Fragment without_epilogs(Fragment fragment) {
  fragment.records.front().has_epilogs = false;
  return fragment;
}

/// Adds the code up to `end`, to the last piece if that is described alike.
void add_piece(Plan& plan, Range range, std::optional<Fragment> fragment) {
  if (range.size() == 0) {
    return;
  }
  if (!plan.pieces.empty() && plan.pieces.back().range.end == range.begin &&
      plan.pieces.back().fragment == fragment) {
    plan.pieces.back().range.end = range.end;
  } else {
    plan.pieces.push_back({range, std::move(fragment)});
  }
}

bool may_be_in_epilog(const Module& module, Decoder& decoder, Rva rva) {
  const Bytes code = module.bytes_at(rva);
  const Form* form = decoder.decode(code, rva).form;
  return decode_epilog_step(code).kind != EpilogStep::kOther ||
         (form != nullptr && form->is_apx && (form->effect == Effect::kPop || form->flow == Flow::kJump));
}

/// Another row has the code of those that start beyond the primary's own.
void drop_foreign_epilogs(Plan& plan) {
  const auto own = std::ranges::find_if(plan.pieces, [](const Piece& piece) { return !piece.fragment; });
  std::erase_if(plan.primary.epilogs, [&](const v3::Epilog& epilog) {
    return own == plan.pieces.end() || !own->range.contains(plan.entry + static_cast<Rva>(epilog.position));
  });
}

bool imports(const Module& module, std::string_view name) {
  return std::ranges::any_of(module.imports,
                             [&](const Import& import) { return import.name.ends_with(name); });
}

}  // namespace

Planner::Planner(const Module& module, Decoder& decoder, const Territory& territory, Rva origin)
    : module_(module),
      decoder_(decoder),
      territory_(territory),
      fitting_(module, territory, origin),
      is_version_3_(needs_version_3(territory)) {
  if (territory.old_primary && territory.old_primary->info.has_handler()) {
    handler_ = territory.old_primary->info;
    handler_data_ = read_handler_data(module, *territory.old_primary);
  }
  choose_probes();
  limit_to_exits();
}

const std::vector<WholeFrame>& Planner::ways_for(const TrueFrame& frame) {
  const auto [known, is_new] = ways_.try_emplace(&frame);
  if (is_new) {
    known->second = describe_whole(frame);
  }
  return known->second;
}

bool Planner::needs_handler(const Stop& stop) const {
  const auto guards = [&](const HandlerData::Guard& guard) { return guard.range.contains(stop.rva); };
  // The ranges of C++ run on over code that cannot throw, such as epilogs.
  const bool catches_faults =
      handler_data_.format == HandlerData::kScopeTable || handler_data_.format == HandlerData::kPascal;
  if (!handler_ ||
      (!stop.is_return_address && !(catches_faults && std::ranges::any_of(handler_data_.guards, guards)))) {
    return false;
  }
  const ApxContext caller = callers_context();
  const FrameSample sample(*stop.frame, caller, module_.image_base + stop.rva);
  const UnwindResult<Frame> frame = unwind_frame(module_, sample.registers(), sample);
  return frame && frame->handler && frame->handler->data == handler_->handler_data();
}

void Planner::choose_probes() {
  auto range = territory_.ranges.begin();
  for (const Stop& stop : territory_.stops) {
    const bool starts_range = stop.rva >= range->end;
    while (stop.rva >= range->end && std::next(range) != territory_.ranges.end()) {
      ++range;
    }
    Probe probe{.stop = &stop,
                .may_be_epilog = may_be_in_epilog(module_, decoder_, stop.rva),
                .needs_handler = needs_handler(stop)};
    Probe* last = probes_.empty() || starts_range || stop.rva == territory_.entry ? nullptr : &probes_.back();
    const bool has_same_frame = last != nullptr && last->stop->frame == stop.frame;
    if (has_same_frame && last->stop->rva - territory_.entry > kLongestProlog && !last->may_be_epilog &&
        !probe.may_be_epilog && !stop.is_exit && last->needs_handler == probe.needs_handler) {
      ++last->weight;
      continue;
    }
    const std::vector<WholeFrame>& ways = ways_for(*stop.frame);
    probe.recoverable = ways.empty() ? 0 : ways.front().recovered & territory_.owed;
    probes_.push_back(probe);
  }
}

/// What the caller really gets is settled by the exit, so tables that found more would only hide a broken
/// epilog.
void Planner::limit_to_exits() {
  RegisterSet limit = ~0U;
  Rva next = kNoRva;
  for (Probe& probe : std::views::reverse(probes_)) {
    if (probe.stop->is_exit && !territory_.is_interrupt) {
      limit = probe.frame().pointer(kRsp) == kEntryOffset ? probe.frame().in_place | kRspBit | kRipBit : 0;
    } else if (!probe.may_be_epilog || probe.stop->end() != next ||
               !decoder_.decode(module_, probe.stop->rva).flows(Flow::kNext)) {
      limit = ~0U;
    }
    probe.recoverable &= limit;
    next = probe.stop->rva;
  }
}

bool Planner::is_described() const {
  return std::ranges::all_of(probes_, [this](Probe probe) {
    // Old rows may change anywhere, so every stop has to be tried.
    for (uint32_t count = 0; count < probe.weight; ++count, ++probe.stop) {
      if (!tables_fit(module_, territory_.is_interrupt, probe)) {
        return false;
      }
    }
    return true;
  });
}

Result<void> Planner::require_movable_handler() const {
  // OpenSSL's handlers restore the registers, and then unwind once more to pop the return address.
  if (handler_ && handler_data_.format == HandlerData::kUnknown && describe_record(*handler_).is_empty &&
      imports(module_, "RtlVirtualUnwind")) {
    return fail(
        "its handler may undo the frame and then call RtlVirtualUnwind, and codes would undo it a second "
        "time: "
        "remove the handler");
  }
  return {};
}

std::vector<Record> Planner::candidates() const {
  std::vector<Record> records = propose_prologs(territory_, probes_);
  // Version 3 has room for fewer steps. Fragments describe the rest.
  for (Record& record : is_version_3_ ? std::span(records) : std::span<Record>()) {
    if (record.steps.size() > v3::kMostSteps) {
      record = {};
    }
  }
  const std::optional<Record> old =
      territory_.old_primary ? record_from(territory_.old_primary->info) : std::nullopt;
  if (!old) {
    return records;
  }
  // Funclets and filters find the locals through the establisher frame. GCC's landing pads do not.
  if (handler_ && handler_data_.format != HandlerData::kLsda && !old->steps.empty()) {
    std::erase_if(records, [&](const Record& record) { return record.base != old->base; });
  }
  for (Record& record : handler_ ? std::span(records) : std::span<Record>()) {
    record.prolog_size = std::max(record.prolog_size, old->prolog_size);
  }
  std::erase(records, *old);
  records.insert(records.begin(), *old);
  return records;
}

Plan Planner::bare_plan(Record primary) const {
  const HandlerData::Format format = handler_data_.format;
  return {
      .entry = territory_.entry,
      .is_interrupt = territory_.is_interrupt,
      .primary = std::move(primary),
      .handler = handler_,
      .counts_from_entry = handler_ && format != HandlerData::kScopeTable && format != HandlerData::kPascal,
      .is_version_3 = is_version_3_};
}

Record Planner::with_epilogs(const Record& record) {
  fitting_.wear(bare_plan(record), std::nullopt);
  return for_version_3(record, module_, decoder_, territory_, [this](const Stop& stop) {
    const std::vector<WholeFrame>& ways = ways_for(*stop.frame);
    return fitting_.misfit({.stop = &stop,
                            .recoverable = ways.empty() ? 0 : ways.front().recovered & territory_.owed}) == 0;
  });
}

size_t Planner::end_of_fit(const Plan& plan, const std::optional<Fragment>& fragment, size_t first,
                           size_t end) {
  fitting_.wear(plan, fragment);
  while (first < end && fitting_.misfit(probes_[first]) == 0) {
    ++first;
  }
  return first;
}

/// The plainest kind that fits at `first` wins, and of that kind the one that goes furthest.
std::pair<Fragment, size_t> Planner::longest_fragment(const Plan& plan, size_t first, size_t end) {
  const TrueFrame& frame = probes_[first].frame();
  std::vector<std::vector<Fragment>> kinds = {
      {primary_again(plan.primary)}, {extend_primary(plan.primary, frame)}, {}, {}};
  for (const WholeFrame& way : ways_for(frame)) {
    kinds[2].push_back(way.fragment);
  }
  for (size_t kind = 0; kind < 3 && probes_[first].may_be_epilog; ++kind) {
    std::ranges::transform(kinds[kind], std::back_inserter(kinds[3]), without_epilogs);
  }
  std::pair<Fragment, size_t> best{{}, first};
  for (size_t kind = 0; kind < kinds.size() && best.second == first; ++kind) {
    for (Fragment& fragment : kinds[kind]) {
      // A record without epilogs is kept to the jump that needs it.
      const size_t reach = end_of_fit(plan, fragment, first, kind == 3 ? first + 1 : end);
      if (reach > best.second) {
        best = {std::move(fragment), reach};
      }
    }
  }
  return best;
}

/// Nothing if it takes too many pieces, or if some probe cannot keep its handler.
std::optional<Plan> Planner::cover(Record primary, size_t most_pieces) {
  Plan plan = bare_plan(std::move(primary));
  const Fragment body = primary_again(plan.primary);
  const auto probe_from = [this](Rva rva) {
    const auto address = [](const Probe& probe) { return probe.stop->rva; };
    return static_cast<size_t>(std::ranges::lower_bound(probes_, rva, {}, address) - probes_.begin());
  };
  for (const Range range : territory_.ranges) {
    const size_t range_end = probe_from(range.end);
    Rva begin = range.begin;
    for (size_t first = probe_from(range.begin); first < range_end;) {
      const size_t end =
          begin < plan.entry ? std::min(std::max(probe_from(plan.entry), first + 1), range_end) : range_end;
      std::optional<Fragment> fragment;
      size_t reach = begin == plan.entry ? end_of_fit(plan, fragment, first, end) : first;
      if (reach == first) {
        std::tie(fragment, reach) = longest_fragment(plan, first, end);
      }
      if (reach == first || plan.pieces.size() >= most_pieces) {
        return std::nullopt;
      }
      const Rva next = reach < range_end ? probes_[reach].stop->rva : range.end;
      // Code that no path was seen to reach is likeliest to have the frame of the body.
      const Probe& last = probes_[reach - 1];
      const Range unreached{std::min(last.stop[last.weight - 1].end(), next), next};
      const bool leaves_to_body = fragment && skip_padding(module_, decoder_, unreached) < next;
      add_piece(plan, {begin, leaves_to_body ? unreached.begin : next}, std::move(fragment));
      add_piece(plan, leaves_to_body ? unreached : Range(), body);
      begin = next;
      first = reach;
    }
  }
  drop_foreign_epilogs(plan);
  return plan;
}

Result<Plan> Planner::plan() {
  if (const Result<void> movable = require_movable_handler(); !movable) {
    return fail(movable.error());
  }
  std::vector<Record> records = candidates();
  for (Record& record : is_version_3_ ? std::span(records) : std::span<Record>()) {
    record = with_epilogs(record);
  }
  // A part that is jumped to and from, such as GCC's cold code, may need no epilog at all.
  const bool starts_with_frame = !probes_.empty() && !probes_.front().frame().is_empty();
  for (size_t index = 0, count = records.size(); index < count && starts_with_frame && handler_; ++index) {
    records.push_back(records[index]);
    records.back().has_epilogs = false;
  }
  for (const Record& record : records) {
    if (std::optional<Plan> plain = cover(record, 1); plain && plain->form() == Shape::kOneRecord) {
      return std::move(*plain);
    }
  }
  std::optional<Plan> best;
  for (const Record& record : records) {
    std::optional<Plan> plan = cover(record, SIZE_MAX);
    const auto cost = [](const Plan& one) { return std::pair(one.form(), one.pieces.size()); };
    if (plan && (!best || cost(*plan) < cost(*best))) {
      best = std::move(plan);
    }
  }
  if (!best) {
    return fail(
        "tables that describe its frames would change where its handler is called, or the frame that it is "
        "given: keep one frame wherever the handler applies");
  }
  return std::move(*best);
}

std::vector<RegisterSet> Planner::misfits_of(const Record& record) {
  fitting_.wear(bare_plan(record), std::nullopt);
  std::vector<RegisterSet> misfits;
  misfits.reserve(probes_.size());
  for (const Probe& probe : probes_) {
    misfits.push_back(fitting_.misfit(probe));
  }
  return misfits;
}

Record Planner::best_single_record() {
  // Finding the caller at all counts for more than any register.
  using Cost = std::pair<uint64_t, uint64_t>;
  Record best;
  std::optional<Cost> lowest;
  for (Record& record : candidates()) {
    const std::vector<RegisterSet> misfits = misfits_of(record);
    Cost cost;
    for (size_t index = 0; index < misfits.size(); ++index) {
      cost.first += (misfits[index] & kRspBit) != 0 ? probes_[index].weight : 0;
      cost.second += uint64_t{probes_[index].weight} * static_cast<unsigned>(std::popcount(misfits[index]));
    }
    if (!lowest || cost < *lowest) {
      lowest = cost;
      best = std::move(record);
    }
  }
  return best;
}

}  // namespace unspool::repair
