#include "emu/explore/parts.h"

#include <utility>

#include "emu/state/scratch.h"

namespace unspool {

void Parts::add(const Function& function) {
  Scratch<Range> ranges;
  for (const uint32_t row : function.rows) {
    ranges.push_back(module_.table[row].range());
  }
  add(ranges);
}

void Parts::add(std::span<const Range> ranges) {
  for (Range range : ranges) {
    // Entries of a bad table may leave the code, or overlap.
    range.end =
        static_cast<Rva>(std::min<uint64_t>(range.end, range.begin + module_.bytes_at(range.begin).size()));
    ranges_.push_back(range);
  }
  std::ranges::sort(ranges_);
  Rva covered = 0;
  for (Range& range : ranges_) {
    range.begin = std::max(range.begin, covered);
    covered = std::max(covered, range.end);
  }
  std::erase_if(ranges_, [](Range range) { return range.size() == 0; });
  is_swept_ = false;
}

void Parts::sweep() const {
  if (std::exchange(is_swept_, true)) {
    return;
  }
  starts_.clear();
  targets_.clear();
  arrays_.clear();
  for (const Range range : ranges_) {
    for (Rva rva = range.begin; range.contains(rva);) {
      const Instruction instruction = decode(rva);
      starts_.push_back(rva);
      if (instruction.form != nullptr && instruction.form->is_direct) {
        targets_.push_back(instruction.target());
      }
      if (instruction.form != nullptr && instruction.form->memory.reads &&
          instruction.form->memory.index != MemoryOperand::kNoRegister &&
          module_.section_at(static_cast<Rva>(instruction.displacement)) != nullptr) {
        arrays_.push_back(static_cast<Rva>(instruction.displacement));
      }
      rva = instruction.next();
    }
  }
  sort_unique(targets_);
  sort_unique(arrays_);
}

bool Parts::is_jumped_into(Range stretch) const {
  sweep();
  return first_after(targets_, stretch.begin - 1) < stretch.end;
}

bool Parts::starts_instruction(Rva rva) const {
  sweep();
  return std::ranges::binary_search(starts_, rva);
}

Rva Parts::next_array(Rva rva) const {
  sweep();
  return first_after(arrays_, rva);
}

bool Parts::looks_like_code(Rva rva) const {
  constexpr int kLongestRun = 64;
  // Two RVAs of the function often read as ordinary instructions too.
  const Bytes bytes = module_.bytes_at(rva);
  if (bytes.size() >= 8 && contains(field<Rva>(bytes, 0)) && contains(field<Rva>(bytes, 4))) {
    return false;
  }
  for (int count = 0; count < kLongestRun; ++count) {
    const Instruction instruction = decode(rva);
    if ((!is_empty() && !contains(rva)) || instruction.form == nullptr || instruction.form->is_exotic) {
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

Rva skip_padding(const Module& module, Decoder& decoder, Range range) {
  const Bytes bytes = head(module.bytes_at(range.begin), range.size());
  size_t offset = 0;
  while (offset < bytes.size()) {
    if (bytes[offset] == 0xcc || bytes[offset] == 0) {
      ++offset;
    } else if (const Instruction instruction = decoder.decode(module, range.begin + static_cast<Rva>(offset));
               instruction.is_nop() || instruction.flows(Flow::kTrap)) {
      offset += instruction.length;
    } else {
      return range.begin + static_cast<Rva>(offset);
    }
  }
  return range.end;
}

}  // namespace unspool
