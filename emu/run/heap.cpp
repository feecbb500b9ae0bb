#include "emu/run/heap.h"

namespace unspool {
namespace {

/// VirtualAlloc's addresses are multiples of this.
constexpr uint64_t kGranularity = 0x10000;

std::optional<uint64_t> take(std::multimap<uint64_t, uint64_t>& free_list, uint64_t size) {
  const auto found = free_list.find(size);
  return found != free_list.end() ? std::optional(free_list.extract(found).mapped()) : std::nullopt;
}

}  // namespace

std::span<uint8_t> Heap::bytes() {
  if (bytes_.empty()) {
    bytes_ = memory_.map(address_, kSize, 0);
  }
  return bytes_;
}

uint64_t Heap::allocate_pages(uint64_t size, GuestMemory::Access access) {
  if (size == 0 || size > kSize) {
    return 0;
  }
  const uint64_t reserved = align_up(size, kGranularity);
  const std::span<uint8_t> all = bytes();
  const std::optional<uint64_t> reused = take(free_pages_, reserved);
  if (!reused && reserved > address_ + kSize - next_) {
    return 0;
  }
  const uint64_t address = reused.value_or(next_);
  if (reused) {
    std::ranges::fill(all.subspan(address - address_, reserved), 0);
  } else {
    next_ += reserved;
  }
  memory_.protect(address, size, access);
  pages_[address] = reserved;
  return address;
}

bool Heap::free_pages(uint64_t address) {
  const auto pages = pages_.extract(address);
  if (pages) {
    memory_.protect(address, pages.mapped(), 0);
    free_pages_.emplace(pages.mapped(), address);
  }
  return !pages.empty();
}

uint64_t Heap::allocate(uint64_t size) {
  if (size > kSize) {
    return 0;
  }
  // Few sizes, so that freed blocks find new owners, and none that wastes more than a quarter.
  const uint64_t rounded =
      align_up(std::max<uint64_t>(size, 1), std::max<uint64_t>(std::bit_floor(size) / 4, 16));
  if (const std::optional<uint64_t> reused = take(free_blocks_, rounded)) {
    std::ranges::fill(bytes().subspan(*reused - address_, rounded), 0);
    blocks_[*reused] = {rounded, size};
    return *reused;
  }
  if (rounded > arena_end_ - arena_) {
    const uint64_t arena_size = std::max(rounded, kGranularity);
    const uint64_t arena = allocate_pages(arena_size, GuestMemory::kRead | GuestMemory::kWrite);
    if (arena == 0) {
      return 0;
    }
    pages_.erase(arena);
    arena_ = arena;
    arena_end_ = arena + arena_size;
  }
  blocks_[arena_] = {rounded, size};
  arena_ += rounded;
  return arena_ - rounded;
}

bool Heap::free(uint64_t address) {
  const auto block = blocks_.extract(address);
  if (block) {
    free_blocks_.emplace(block.mapped().room, address);
  }
  return !block.empty();
}

uint64_t Heap::size_of(uint64_t address) const {
  const auto block = blocks_.find(address);
  return block != blocks_.end() ? block->second.size : 0;
}

}  // namespace unspool
