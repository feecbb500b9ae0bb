#include "emu/check/byte_set.h"

#include <utility>

namespace unspool {

std::vector<Range> executable_ranges(const Module& module) {
  std::vector<Range> ranges;
  Rva covered = 0;
  for (const Section& section : module.sections) {
    // The sections of a bad file may overlap.
    const auto size = static_cast<Rva>(std::min<uint64_t>(section.data.size(), section.range.size()));
    const Range range{std::max(section.range.begin, covered), section.range.begin + size};
    if (section.executable && range.size() != 0 && module.section_at(range.begin) == &section &&
        module.section_at(range.end - 1) == &section) {
      ranges.push_back(range);
    }
    covered = std::max(covered, section.range.end);
  }
  return ranges;
}

ByteSet::ByteSet(const Module& module) : module_(module) {
  size_t bits = 0;
  for (const Section& section : module.sections) {
    starts_.push_back(bits);
    bits += section.executable ? section.data.size() : 0;
  }
  words_ = std::vector<std::atomic<uint64_t>>((bits / 64) + 1);
}

std::optional<size_t> ByteSet::position(Rva rva) const {
  const Section* section = module_.section_at(rva);
  if (section == nullptr || !section->executable || rva - section->range.begin >= section->data.size()) {
    return std::nullopt;
  }
  return starts_[static_cast<size_t>(section - module_.sections.data())] + (rva - section->range.begin);
}

void ByteSet::add(Range range) {
  while (const std::optional<size_t> first = range.size() != 0 ? position(range.begin) : std::nullopt) {
    const size_t size = head(module_.bytes_at(range.begin), range.size()).size();
    for (size_t at = *first; at < *first + size; at = (at | 63U) + 1) {
      const size_t count = std::min(64 - (at % 64), *first + size - at);
      words_[at / 64].fetch_or((UINT64_MAX >> (64 - count)) << (at % 64), std::memory_order_relaxed);
    }
    range.begin += static_cast<Rva>(size);
  }
}

void ByteSet::add(std::span<const Rva> addresses) {
  // Addresses come mostly in order, so one atomic operation serves a run of them.
  size_t word = 0;
  uint64_t bits = 0;
  Range stretch;
  size_t start = 0;
  for (const Rva rva : addresses) {
    if (!stretch.contains(rva)) {
      const std::optional<size_t> first = position(rva);
      if (!first) {
        continue;
      }
      start = *first;
      stretch = {rva,
                 rva + static_cast<Rva>(
                           head(module_.bytes_at(rva), module_.section_at(rva)->range.end - rva).size())};
    }
    const size_t at = start + (rva - stretch.begin);
    if (at / 64 != word) {
      words_[word].fetch_or(std::exchange(bits, 0), std::memory_order_relaxed);
      word = at / 64;
    }
    bits |= uint64_t{1} << (at % 64);
  }
  words_[word].fetch_or(bits, std::memory_order_relaxed);
}

bool ByteSet::contains(Rva rva) const {
  const std::optional<size_t> at = position(rva);
  return at && ((words_[*at / 64].load(std::memory_order_relaxed) >> (*at % 64)) & 1U) != 0;
}

uint64_t ByteSet::count() const {
  uint64_t total = 0;
  for (const std::atomic<uint64_t>& word : words_) {
    total += static_cast<uint64_t>(std::popcount(word.load(std::memory_order_relaxed)));
  }
  return total;
}

Rva ByteSet::find(Range range, bool is_member) const {
  const std::optional<size_t> first = position(range.begin);
  const size_t size = head(module_.bytes_at(range.begin), range.size()).size();
  for (size_t at = first.value_or(0); first && at < *first + size; at = (at | 63U) + 1) {
    const uint64_t word = words_[at / 64].load(std::memory_order_relaxed);
    if (const uint64_t bits = (is_member ? word : ~word) >> (at % 64); bits != 0) {
      return range.begin +
             static_cast<Rva>(std::min<size_t>(at + std::countr_zero(bits) - *first, range.size()));
    }
  }
  return range.end;
}

}  // namespace unspool
