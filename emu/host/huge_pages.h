#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <vector>

namespace unspool {

/// Makes room for items that will be written soon, on huge pages if the system has them. Faulting in the
/// small pages of a large module's lists one by one takes a twentieth of its check.
template <class T>
void reserve_on_huge_pages(std::vector<T>& items, size_t count) {
  constexpr size_t kHugePage = size_t{2} << 20U;
  items.reserve(count);
  char* start = reinterpret_cast<char*>(items.data());
  const size_t skipped = (0 - reinterpret_cast<uintptr_t>(start)) % kHugePage;
  if (const size_t size = count * sizeof(T); size >= skipped + kHugePage) {
    madvise(start + skipped, (size - skipped) / kHugePage * kHugePage, MADV_HUGEPAGE);
  }
}

}  // namespace unspool
