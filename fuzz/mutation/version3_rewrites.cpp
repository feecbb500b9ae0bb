// Between version 1, whose epilogs are read from the code, and version 3, which describes them.
#include "decode/unwind/epilog.h"
#include "decode/unwind/version3_unwinder.h"
#include "emu/machine/decoder.h"
#include "fuzz/mutation/rewrites.h"

namespace unspool {
namespace {

/// Where each instruction starts, and then where the last one ends.
std::vector<Rva> instruction_starts(const Module& module, Range range) {
  std::vector<Rva> starts = {range.begin};
  while (starts.back() < range.end) {
    starts.push_back(starts.back() + disassemble(module.bytes_at(starts.back()), 0).length);
  }
  return starts;
}

/// An indirect row takes its epilogs from the code only if its record is of version 1.
bool can_change_version(const Draft& draft, size_t index, uint8_t version) {
  const DraftEntry& entry = draft.entries[index];
  const auto borrows = [index](const DraftEntry& other) {
    return other.is_indirect && other.parent == index;
  };
  return !entry.raw && !entry.is_indirect && entry.is_listed && entry.record.version == version &&
         std::ranges::none_of(draft.entries, borrows);
}

/// Nothing for a release that goes below the frame base.
std::optional<v3::Epilog> described(const Epilog& matched, const UnwindHeader& header, uint32_t position) {
  v3::Epilog epilog{{.position = static_cast<int32_t>(position), .last = matched.release.length}};
  int64_t released = matched.release.amount;
  if (matched.release.kind == EpilogStep::kLea) {
    epilog.steps.push_back(
        {.kind = v3::Step::kSetFrame, .reg = header.frame_register, .value = header.frame_offset});
    released += header.frame_offset;
  }
  if (released != 0 || matched.pops.empty()) {
    epilog.steps.push_back({.kind = v3::Step::kAllocate, .value = static_cast<uint32_t>(released)});
  }
  for (Bytes pops = matched.pops; !pops.empty();) {
    const EpilogStep pop = decode_epilog_step(pops);
    epilog.steps.push_back({.kind = v3::Step::kPush, .reg = pop.reg, .at = epilog.last});
    epilog.last += pop.length;
    pops = pops.subspan(pop.length);
  }
  return released >= 0 ? std::optional(std::move(epilog)) : std::nullopt;
}

/// Whether the two versions take the same instructions for the rest of an epilog.
bool match_alike(const Module& module, const Link& old, const Link& candidate) {
  const v3::Payload payload(old.info.version_3);
  for (const Rva rva : instruction_starts(module, old.entry.range())) {
    const v3::EpilogView* epilog = payload.epilog_at(old.entry.range(), rva);
    bool has_released = false;
    for (const v3::Step step : epilog != nullptr ? epilog->steps : v3::Steps()) {
      has_released =
          has_released || (step.depth() != 0 && epilog->range_in(old.entry.range()).begin + step.at < rva);
    }
    const bool is_matched = rva < old.entry.end && match_epilog(module, candidate, rva);
    if (is_matched ? epilog == nullptr : has_released) {
      return false;
    }
  }
  return true;
}

}  // namespace

void convert_to_version_3(Draft& draft, size_t index) {
  if (!can_change_version(draft, index, 1)) {
    return;
  }
  DraftEntry& entry = draft.entries[index];
  const Module module = lower(draft);
  const UnwindResult<Link> link = first_link(module, module.table[index]);
  const std::vector<Rva> starts = instruction_starts(module, entry.range);
  v3::Body body;
  for (const Operation& operation : entry.record.operations) {
    std::optional<v3::Step> step = step_for(operation, entry.record);
    if (!step || operation.code_offset > entry.record.prolog_size ||
        (operation.code_offset == 0 && entry.record.prolog_size != 0 &&
         step->kind != v3::Step::kMachineFrame)) {
      return;
    }
    const auto next = std::ranges::lower_bound(starts, entry.range.begin + operation.code_offset);
    step->at = static_cast<uint16_t>(next != starts.begin() ? *std::prev(next) - entry.range.begin : 0);
    body.prolog.push_back(*step);
  }
  Rva described_up_to = 0;
  for (const Rva rva : std::span(starts).first(link ? starts.size() - 1 : 0)) {
    const std::optional<Epilog> matched =
        rva >= described_up_to ? match_epilog(module, *link, rva) : std::nullopt;
    if (const auto epilog =
            matched ? described(*matched, entry.record, rva - entry.range.begin) : std::nullopt) {
      body.epilogs.push_back(*epilog);
      described_up_to = rva + epilog->last + 1;
    }
  }
  const std::optional<std::vector<uint8_t>> bytes = v3::encode(body, 0, entry.record.prolog_size);
  if (link && bytes && described_up_to <= entry.range.end &&
      !v3::has_displaced_save(v3::Payload(*bytes).prolog())) {
    entry.record.version = 3;
    entry.record.operations.clear();
    entry.record.body = std::move(body);
  }
}

void convert_to_version_1(Draft& draft, size_t index) {
  const bool has_fragments = std::ranges::count(draft.entries, index, &DraftEntry::parent) > 0;
  if (!can_change_version(draft, index, 3) || draft.entries[index].parent || has_fragments) {
    return;
  }
  const Module module = lower(draft);
  const UnwindResult<Link> old = first_link(module, module.table[index]);
  if (!old || old->info.prolog_length() > UINT8_MAX) {
    return;
  }
  const std::vector<Rva> starts = instruction_starts(module, old->entry.range());
  UnwindRecord record{old->info, {}};
  record.version = 1;
  record.flags &= kFlagAnyHandler;
  for (Operation operation : old->info.operations()) {
    const auto end = std::ranges::lower_bound(starts, old->entry.begin + operation.code_offset);
    if (operation.info >= kR16 || operation.kind == Operation::kMachineFrame || end == starts.end()) {
      return;
    }
    operation.code_offset = static_cast<uint8_t>(*end - old->entry.begin);
    record.operations.push_back(operation);
  }
  Link candidate = *old;
  static_cast<UnwindHeader&>(candidate.info) = record;
  if (match_alike(module, *old, candidate)) {
    draft.entries[index].record = std::move(record);
  }
}

}  // namespace unspool
