#include "emu/explore/code_map.h"

namespace unspool {
namespace {

bool falls_through(const Instruction& instruction) {
  return instruction.flows(Flow::kNext) || instruction.flows(Flow::kBranch) || instruction.flows(Flow::kCall);
}

}  // namespace

void CodeMap::add_parts(const std::vector<Range>& ranges) {
  const size_t first_new = sites_.size();
  std::vector<Range> added;
  for (Range range : ranges) {
    // Entries of a bad table may overlap, or leave the code.
    range.end =
        static_cast<Rva>(std::min<uint64_t>(range.end, range.begin + module_.bytes_at(range.begin).size()));
    const auto next = parts_.upper_bound(range.begin);
    if (next != parts_.end()) {
      range.end = std::min(range.end, next->second.range.begin);
    }
    if (range.size() != 0) {
      parts_.emplace(range.end, Part{range, std::vector<Site*>(range.size())});
      added.push_back(range);
    }
  }
  for (const Range range : added) {
    sweep(range);
  }
  for (size_t index = first_new, end = sites_.size(); index < end; ++index) {
    note_references(sites_[index].instruction);
  }
  std::ranges::sort(references_);
  std::ranges::sort(arrays_);
}

void CodeMap::sweep(Range range) {
  bool follows = true;
  for (Rva rva = range.begin; range.contains(rva);) {
    Site& site = at(rva);
    site.is_swept = true;
    site.follows_previous = follows;
    // Padding after a jump is not a way in.
    follows = falls_through(site.instruction) && (follows || !site.instruction.is_nop());
    rva = site.instruction.next();
  }
}

void CodeMap::note_references(const Instruction& instruction) {
  if (instruction.form == nullptr) {
    return;
  }
  const MemoryOperand& memory = instruction.form->memory;
  if (instruction.form->is_direct && in_parts(instruction.target())) {
    Site& target = at(instruction.target());
    target.jumps_in = target.jumps_in == 0 ? 1 : 2;
  }
  // MSVC indexes its inline jump tables from the image base, so the displacement is their RVA.
  const bool may_be_rva = memory.index != MemoryOperand::kNoRegister && memory.reads;
  const Rva referenced =
      memory.rip_relative ? instruction.reference() : static_cast<Rva>(instruction.displacement);
  if ((memory.rip_relative || may_be_rva) && in_parts(referenced)) {
    Site& site = at(referenced);
    site.is_referenced = true;
    site.is_read = site.is_read || memory.reads;
    references_.push_back(referenced);
    if (may_be_rva || (instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.form->first.size == 8)) {
      arrays_.push_back(referenced);
    }
  }
}

const CodeMap::Part* CodeMap::part_at(Rva rva) const {
  if (last_part_ == nullptr || !last_part_->range.contains(rva)) {
    const auto part = parts_.upper_bound(rva);
    if (part == parts_.end() || !part->second.range.contains(rva)) {
      return nullptr;
    }
    last_part_ = &part->second;
  }
  return last_part_;
}

std::vector<Range> CodeMap::parts() const {
  std::vector<Range> ranges;
  ranges.reserve(parts_.size());
  for (const auto& [end, part] : parts_) {
    ranges.push_back(part.range);
  }
  return ranges;
}

Site& CodeMap::at(Rva rva) {
  const Part* part = part_at(rva);
  Site*& site = part != nullptr ? const_cast<Part*>(part)->sites[rva - part->range.begin] : outside_[rva];
  if (site == nullptr) {
    site = &sites_.emplace_back();
    site->instruction = decoder_.decode(module_, rva);
  }
  return *site;
}

const Site* CodeMap::find(Rva rva) const {
  if (const Part* part = part_at(rva)) {
    return part->sites[rva - part->range.begin];
  }
  const auto found = outside_.find(rva);
  return found != outside_.end() ? found->second : nullptr;
}

Rva CodeMap::next_reference(Rva rva) const {
  return first_after(references_, rva);
}

Rva CodeMap::next_array(Rva rva) const {
  return first_after(arrays_, rva);
}

bool CodeMap::looks_like_table(Rva rva) const {
  const Bytes bytes = module_.bytes_at(rva);
  return bytes.size() >= 8 && in_parts(field<Rva>(bytes, 0)) && in_parts(field<Rva>(bytes, 4));
}

bool CodeMap::looks_like_code(Rva rva) {
  constexpr int kLongestRun = 64;
  if (looks_like_table(rva)) {
    return false;
  }
  for (int count = 0; count < kLongestRun; ++count) {
    if (has_parts() && !in_parts(rva)) {
      return false;
    }
    const Instruction& instruction = at(rva).instruction;
    if (instruction.form == nullptr || instruction.form->is_exotic) {
      return false;
    }
    if (!instruction.flows(Flow::kNext)) {
      return !instruction.form->is_direct || module_.is_code(instruction.target()) ||
             module_.import_at(instruction.target()) != nullptr;
    }
    rva = instruction.next();
  }
  return true;
}

}  // namespace unspool
