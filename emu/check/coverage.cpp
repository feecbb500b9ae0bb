#include "emu/check/coverage.h"

#include <utility>

namespace unspool {

Coverage::Coverage(const Module& module) : module_(module) {
  size_t bits = 0;
  for (const Section& section : module.sections) {
    starts_.push_back(bits);
    bits += section.executable ? section.data.size() : 0;
  }
  words_ = std::vector<std::atomic<uint64_t>>((bits / 64) + 1);
}

std::optional<size_t> Coverage::position(Rva rva) const {
  const Section* section = module_.section_at(rva);
  if (section == nullptr || !section->executable || rva - section->range.begin >= section->data.size()) {
    return std::nullopt;
  }
  return starts_[static_cast<size_t>(section - module_.sections.data())] + (rva - section->range.begin);
}

void Coverage::add(std::span<const Rva> addresses) {
  // Addresses come mostly in order, so one atomic operation serves a run of them.
  size_t word = 0;
  uint64_t bits = 0;
  for (const Rva rva : addresses) {
    const std::optional<size_t> at = position(rva);
    if (!at) {
      continue;
    }
    if (*at / 64 != word) {
      words_[word].fetch_or(std::exchange(bits, 0), std::memory_order_relaxed);
      word = *at / 64;
    }
    bits |= uint64_t{1} << (*at % 64);
  }
  words_[word].fetch_or(bits, std::memory_order_relaxed);
}

bool Coverage::contains(Rva rva) const {
  const std::optional<size_t> at = position(rva);
  return at && ((words_[*at / 64].load(std::memory_order_relaxed) >> (*at % 64)) & 1U) != 0;
}

uint64_t Coverage::count() const {
  uint64_t total = 0;
  for (const std::atomic<uint64_t>& word : words_) {
    total += static_cast<uint64_t>(std::popcount(word.load(std::memory_order_relaxed)));
  }
  return total;
}

}  // namespace unspool
