#include "emu/run/guest_memory.h"

#include <utility>

namespace unspool {

std::span<uint8_t> GuestMemory::map(uint64_t address, uint64_t size, Access access) {
  // calloc leaves large blocks untouched, so a big heap or .bss costs only what is used.
  Mapping mapping{address,
                  size,
                  {static_cast<uint8_t*>(std::calloc(size + 1, 1)), std::free},
                  std::vector<Access>(align_up(size, kPageSize) / kPageSize, access)};
  if (mapping.bytes == nullptr) {
    throw std::bad_alloc();
  }
  const std::span<uint8_t> bytes(mapping.bytes.get(), size);
  mappings_.insert(std::ranges::upper_bound(mappings_, address, {}, &Mapping::begin), std::move(mapping));
  return bytes;
}

GuestMemory::Mapping* GuestMemory::mapping_at(uint64_t address) {
  const auto after = std::ranges::upper_bound(mappings_, address, {}, &Mapping::begin);
  if (after == mappings_.begin() || address - std::prev(after)->begin >= std::prev(after)->size) {
    return nullptr;
  }
  return &*std::prev(after);
}

std::optional<GuestMemory::Access> GuestMemory::protect_stack(uint64_t address, uint64_t size,
                                                              Access access) {
  constexpr uint64_t kLargest = uint64_t{64} << 20U;
  if (size == 0 || size > std::min(kLargest, kStackEnd - address) || (access & kWrite) == 0) {
    return std::nullopt;
  }
  const uint64_t first = address / kPageSize;
  const auto before =
      static_cast<Access>(kRead | kWrite | (executable_stack_.contains(first) ? kExecute : 0));
  for (uint64_t page = first; page <= (address + size - 1) / kPageSize; ++page) {
    if ((access & kExecute) != 0) {
      executable_stack_.insert(page);
    } else {
      executable_stack_.erase(page);
    }
  }
  return before;
}

std::optional<GuestMemory::Access> GuestMemory::protect(uint64_t address, uint64_t size, Access access) {
  if (address >= kStackBegin && address < kStackEnd) {
    return protect_stack(address, size, access);
  }
  Mapping* mapping = mapping_at(address);
  if (mapping == nullptr || size == 0 || size > mapping->size - (address - mapping->begin)) {
    return std::nullopt;
  }
  const uint64_t first = (address - mapping->begin) / kPageSize;
  const uint64_t last = (address - mapping->begin + size - 1) / kPageSize;
  const Access before = mapping->access[first];
  std::ranges::fill(std::span(mapping->access).subspan(first, last - first + 1), access);
  return before;
}

std::optional<GuestMemory::Region> GuestMemory::region_at(uint64_t address) {
  if (address >= kStackBegin && address < kStackEnd) {
    return Region{kStackEnd, kRead | kWrite};
  }
  const Mapping* mapping = mapping_at(address);
  if (mapping == nullptr) {
    return std::nullopt;
  }
  const auto page = mapping->access.begin() + static_cast<ptrdiff_t>((address - mapping->begin) / kPageSize);
  const auto other =
      std::find_if(page, mapping->access.end(), [&](Access access) { return access != *page; });
  const auto pages = static_cast<uint64_t>(other - mapping->access.begin());
  return Region{mapping->begin + std::min(pages * kPageSize, mapping->size), *page};
}

void GuestMemory::patch(uint64_t address, uint64_t pointer) {
  if (Mapping* mapping = mapping_at(address)) {
    store(std::span(mapping->bytes.get(), mapping->size), address - mapping->begin, pointer);
  }
}

std::span<uint8_t> GuestMemory::locate_in_stack(uint64_t address, Access access) {
  constexpr size_t kMostChunks = (size_t{64} << 20U) / kChunkSize;
  const uint64_t number = address / kChunkSize;
  if (last_chunk_.first != number) {
    auto found = stack_.find(number);
    if (found == stack_.end() && access == kRead) {
      return std::span(untouched_).subspan(address % kChunkSize);
    }
    if (found == stack_.end() && stack_.size() == kMostChunks) {
      is_stack_full_ = true;
      return {};
    }
    found = found != stack_.end() ? found : stack_.try_emplace(number).first;
    last_chunk_ = {number, &found->second};
  }
  return std::span(*last_chunk_.second).subspan(address % kChunkSize);
}

std::span<uint8_t> GuestMemory::locate(uint64_t address, Access access) {
  std::span<uint8_t> bytes;
  if (address >= kStackBegin && address < kStackEnd) {
    bytes = access != kExecute ? locate_in_stack(address, access) : bytes;
  } else if (Mapping* mapping = mapping_at(address)) {
    const uint64_t offset = address - mapping->begin;
    const uint64_t end = std::min(mapping->size, align_up(offset + 1, kPageSize));
    const bool allowed = (mapping->access[offset / kPageSize] & access) != 0;
    bytes = allowed ? std::span(mapping->bytes.get() + offset, end - offset) : bytes;
  }
  if (bytes.empty()) {
    fault_ = {address, access};
  }
  return bytes;
}

bool GuestMemory::read(uint64_t address, std::span<uint8_t> bytes) {
  while (!bytes.empty()) {
    const Bytes source = head(locate(address, kRead), bytes.size());
    if (source.empty()) {
      return false;
    }
    std::ranges::copy(source, bytes.begin());
    bytes = bytes.subspan(source.size());
    address += source.size();
  }
  return true;
}

bool GuestMemory::write(uint64_t address, Bytes bytes) {
  if (is_stack_address(address)) {
    highest_stack_write_ = std::max(highest_stack_write_, address + bytes.size());
  }
  while (!bytes.empty()) {
    const std::span<uint8_t> target = locate(address, kWrite);
    const Bytes part = head(bytes, target.size());
    if (part.empty()) {
      return false;
    }
    for (size_t index = 0; is_logging_ && index < part.size(); ++index) {
      undo_.emplace_back(&target[index], target[index]);
    }
    std::ranges::copy(part, target.begin());
    bytes = bytes.subspan(part.size());
    address += part.size();
  }
  return true;
}

Bytes GuestMemory::code_at(uint64_t address) {
  if (executable_stack_.contains(address / kPageSize) && read(address, stack_code_)) {
    return stack_code_;
  }
  const std::span<uint8_t> start = locate(address, kExecute);
  const Mapping* mapping = mapping_at(address);
  if (start.empty() || mapping == nullptr) {
    return {};
  }
  return {start.data(), mapping->size - (address - mapping->begin)};
}

uint64_t GuestMemory::take_highest_stack_write() {
  return std::exchange(highest_stack_write_, 0);
}

void GuestMemory::rollback() {
  for (; !undo_.empty(); undo_.pop_back()) {
    *undo_.back().first = undo_.back().second;
  }
  is_logging_ = false;
}

}  // namespace unspool
