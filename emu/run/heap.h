#pragma once

#include <map>

#include "emu/run/guest_memory.h"

namespace unspool {

/// One mapping that serves malloc and VirtualAlloc. Its bookkeeping is the host's, out of the guest's reach.
class Heap {
 public:
  static constexpr uint64_t kSize = uint64_t{256} << 20U;

  Heap(GuestMemory& memory, uint64_t address) : memory_(memory), address_(address), next_(address) {}

  uint64_t address() const { return address_; }
  /// All of it. It is mapped on first use.
  std::span<uint8_t> bytes();

  /// Zeroed. Both return zero if there is no room.
  uint64_t allocate_pages(uint64_t size, GuestMemory::Access access);
  uint64_t allocate(uint64_t size);
  /// Both return false for an address that they did not give out.
  bool free_pages(uint64_t address);
  bool free(uint64_t address);
  /// The size that `allocate` was asked for; zero if there is no such block.
  uint64_t size_of(uint64_t address) const;

 private:
  struct Block {
    uint64_t room = 0;
    uint64_t size = 0;
  };

  GuestMemory& memory_;
  uint64_t address_;
  std::span<uint8_t> bytes_;
  uint64_t next_;
  /// What is left of the pages that small blocks are cut from.
  uint64_t arena_ = 0;
  uint64_t arena_end_ = 0;
  /// Sizes by address.
  std::map<uint64_t, uint64_t> pages_;
  std::map<uint64_t, Block> blocks_;
  /// Addresses by size.
  std::multimap<uint64_t, uint64_t> free_pages_;
  std::multimap<uint64_t, uint64_t> free_blocks_;
};

}  // namespace unspool
