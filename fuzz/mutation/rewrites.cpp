#include "fuzz/mutation/rewrites.h"

#include "decode/unwind/epilog.h"
#include "emu/machine/decoder.h"

namespace unspool {
namespace {

bool is_plain_primary(const DraftEntry& entry) {
  return !entry.raw && !entry.parent && entry.record.version == 1 &&
         entry.range.size() > entry.record.prolog_size;
}

/// The pops that version 2 assumes: those of one run of pushes, with nothing pushed before it.
std::optional<std::vector<uint8_t>> assumed_pops(const UnwindRecord& record) {
  std::vector<uint8_t> pops;
  for (const Operation& operation : record.operations) {
    if (operation.kind == Operation::kMachineFrame || (!pops.empty() && operation.kind != Operation::kPush)) {
      return std::nullopt;
    }
    if (operation.kind == Operation::kPush) {
      pops.insert(pops.end(), operation.info >= kR8 ? 1 : 0, 0x41);
      pops.push_back(static_cast<uint8_t>(0x58U | (operation.info & 7U)));
    }
  }
  return pops;
}

void lengthen_steps(std::vector<v3::Step>& steps) {
  for (v3::Step& step : steps) {
    step.size = step.kind == v3::Step::kPushPair ? 2 : static_cast<uint8_t>(step.shortest_size() + 2);
  }
}

void lengthen_version_3(UnwindRecord& record) {
  UnwindRecord longer = record;
  longer.flags |= v3::kFlagLarge;
  lengthen_steps(longer.body->prolog);
  for (v3::Epilog& epilog : longer.body->epilogs) {
    epilog.is_large = true;
    lengthen_steps(epilog.steps);
  }
  if (!encode(longer).empty()) {
    record = std::move(longer);
  }
}

}  // namespace

void lengthen_codes(DraftEntry& entry) {
  if (entry.record.body) {
    return lengthen_version_3(entry.record);
  }
  for (Operation& operation : entry.record.operations) {
    // A version 2 epilog takes only the one-slot form for pushed flags.
    const bool is_flags = operation.kind == Operation::kAllocate && operation.value == 8;
    const bool has_forms = operation.kind == Operation::kAllocate || operation.kind == Operation::kSave ||
                           operation.kind == Operation::kSaveXmm;
    if (has_forms && !is_flags && operation.slots < 3) {
      ++operation.slots;
      operation.info =
          operation.kind == Operation::kAllocate ? static_cast<uint8_t>(operation.slots - 2) : operation.info;
    }
  }
}

void convert_to_version_2(Draft& draft, size_t index) {
  DraftEntry& entry = draft.entries[index];
  const std::optional<std::vector<uint8_t>> pops = assumed_pops(entry.record);
  const bool has_fragments = std::ranges::count(draft.entries, index, &DraftEntry::parent) > 0;
  if (!is_plain_primary(entry) || !pops || has_fragments || entry.range.size() > 0xfff) {
    return;
  }
  const Module module = lower(draft);
  const UnwindResult<Link> link = first_link(module, module.table[index]);
  std::vector<uint32_t> distances;
  for (Rva rva = entry.range.begin; link && entry.range.contains(rva);
       rva += disassemble(module.bytes_at(rva), rva).length) {
    const std::optional<Epilog> epilog = match_epilog(module, *link, rva);
    if (!epilog || epilog->release.kind != EpilogStep::kOther || !epilog->pops.empty()) {
      continue;
    }
    const Rva start = rva - static_cast<Rva>(pops->size());
    const std::optional<Epilog> whole = match_epilog(module, *link, start);
    if (!whole || !std::ranges::equal(whole->pops, *pops)) {
      return;
    }
    distances.push_back(entry.range.end - start);
  }
  // Flags that were pushed are popped too, and their code is not one that version 2 finds on its own.
  const bool allocates_8 = std::ranges::count(entry.record.operations, 8U, &Operation::value) > 0;
  if (!distances.empty() && !allocates_8) {
    const std::vector<Operation> list = epilog_operations(static_cast<uint8_t>(pops->size() + 1), distances);
    entry.record.operations.insert(entry.record.operations.begin(), list.begin(), list.end());
    entry.record.version = 2;
  }
}

void split_into_chain(Draft& draft, size_t index) {
  DraftEntry& entry = draft.entries[index];
  if (!is_plain_primary(entry) || entry.record.prolog_size == 0) {
    return;
  }
  DraftEntry rest{.range = {entry.range.begin + entry.record.prolog_size, entry.range.end}, .parent = index};
  rest.record.flags = kFlagChained;
  rest.record.frame_register = entry.record.frame_register;
  rest.record.frame_offset = entry.record.frame_offset;
  entry.range.end = rest.range.begin;
  for (DraftEntry& other : draft.entries) {
    other.parent = other.parent > index ? std::optional(other.parent.value_or(0) + 1) : other.parent;
  }
  draft.entries.insert(draft.entries.begin() + static_cast<ptrdiff_t>(index) + 1, std::move(rest));
}

}  // namespace unspool
