// Pages, the heap and stack probes.
#include "emu/run/system/services.h"

namespace unspool {
namespace {

/// PAGE_NOACCESS to PAGE_EXECUTE_WRITECOPY, which are one bit each, as read, write and execute bits.
constexpr std::array<GuestMemory::Access, 8> kPageAccess = {0, 1, 3, 3, 5, 5, 7, 7};
constexpr uint32_t kCommit = 0x1000;

GuestMemory::Access to_access(uint32_t protection) {
  return kPageAccess[static_cast<size_t>(std::countr_zero(protection | 0x80U))];
}

uint32_t to_protection(GuestMemory::Access access) {
  return uint32_t{1} << (access == 5 ? 5 : std::ranges::find(kPageAccess, access) - kPageAccess.begin());
}

/// Windows would refuse an absurd size too, and tests of `bad_alloc` count on that. Any other refusal would
/// be unspool's doing, so it ends the run.
uint64_t within_budget(ServiceCall& call, uint64_t address, uint64_t size) {
  constexpr uint64_t kAbsurd = uint64_t{1} << 40U;
  if (address == 0 && size != 0 && size < kAbsurd) {
    call.end(RunReport::kStopped,
             fmt::format("the budget of {} MiB of memory is used up", Heap::kSize >> 20U));
  } else if (address == 0) {
    call.set_errno(c_error::kNoMemory);
  }
  // The bytes are cleared.
  call.process.spend(address != 0 ? size / 1024 : 0);
  return address;
}

Returned virtual_alloc(ServiceCall& call) {
  const GuestMemory::Access access = (call.argument32(2) & kCommit) != 0 ? to_access(call.argument32(3)) : 0;
  if (call.argument(0) == 0) {
    return within_budget(call, call.process.heap.allocate_pages(call.argument(1), access), call.argument(1));
  }
  const uint64_t page = call.argument(0) & ~(GuestMemory::kPageSize - 1);
  return call.process.memory.protect(call.argument(0), call.argument(1), access) ? page : 0;
}

Returned virtual_protect(ServiceCall& call) {
  call.process.spend(std::min(call.argument(1), Heap::kSize) / GuestMemory::kPageSize);
  const auto before =
      call.process.memory.protect(call.argument(0), call.argument(1), to_access(call.argument32(2)));
  if (!before) {
    return 0;
  }
  call.put(call.argument(3), to_protection(*before));
  return 1;
}

Returned virtual_free(ServiceCall& call) {
  constexpr uint32_t kRelease = 0x8000;
  if ((call.argument32(2) & kRelease) != 0) {
    return call.process.heap.free_pages(call.argument(0)) ? 1 : 0;
  }
  return call.process.memory.protect(call.argument(0), call.argument(1), 0) ? 1 : 0;
}

/// Fills a MEMORY_BASIC_INFORMATION.
Returned virtual_query(ServiceCall& call) {
  constexpr uint64_t kFree = 0x10000;
  constexpr uint64_t kPrivate = 0x20000;
  constexpr uint64_t kImage = 0x1000000;
  const uint64_t page = call.argument(0) & ~(GuestMemory::kPageSize - 1);
  const std::optional<GuestMemory::Region> region = call.process.memory.region_at(call.argument(0));
  const LoadedImage* image = call.process.program.image_at(page);
  const uint64_t protection = to_protection(region ? region->access : 0);
  const std::array<uint64_t, 6> information = {page,
                                               image != nullptr ? image->base() : page,
                                               protection,
                                               region ? region->end - page : GuestMemory::kPageSize,
                                               (region ? kCommit : kFree) | (protection << 32U),
                                               image != nullptr ? kImage : kPrivate};
  call.put(call.argument(1), information);
  return sizeof(information);
}

Returned release(ServiceCall& call, uint64_t block) {
  if (block != 0 && !call.process.heap.free(block)) {
    return call.end(RunReport::kFailed, fmt::format("{:#x} is freed, and is no allocated block", block));
  }
  return 1;
}

Returned reallocate(ServiceCall& call, uint64_t old_block, uint64_t size) {
  const uint64_t block = call.allocate(size);
  if (block != 0) {
    call.move_bytes(block, old_block, std::min(call.process.heap.size_of(old_block), size));
    release(call, old_block);
  }
  return block;
}

uint64_t array_size(uint64_t count, uint64_t size) {
  return size != 0 && count > UINT64_MAX / size ? UINT64_MAX : count * size;
}

Returned c_reallocate(ServiceCall& call) {
  if (call.argument(0) != 0 && call.argument(1) == 0) {
    release(call, call.argument(0));
    return 0;
  }
  return reallocate(call, call.argument(0), call.argument(1));
}

/// The block's own address is kept just below the aligned one.
Returned allocate_aligned(ServiceCall& call) {
  const uint64_t alignment = std::clamp<uint64_t>(call.argument(1), 16, Heap::kSize);
  const uint64_t block = call.allocate(std::min(call.argument(0), UINT64_MAX / 2) + alignment);
  const uint64_t aligned = block != 0 ? align_up(block + 8, alignment) : 0;
  if (block != 0) {
    call.put(aligned - 8, block);
  }
  return aligned;
}

Returned free_aligned(ServiceCall& call) {
  return call.argument(0) != 0 ? release(call, call.get<uint64_t>(call.argument(0) - 8)) : 0;
}

template <size_t kSizeAt>
Returned allocate_block(ServiceCall& call) {
  return call.allocate(call.argument(kSizeAt));
}

template <size_t kBlockAt>
Returned free_block(ServiceCall& call) {
  return release(call, call.argument(kBlockAt));
}

template <size_t kBlockAt>
Returned block_size(ServiceCall& call) {
  return call.process.heap.size_of(call.argument(kBlockAt));
}

constexpr auto kMemoryServices = std::to_array<NamedService>({
    {"VirtualAlloc", virtual_alloc},
    {"VirtualProtect", virtual_protect},
    {"VirtualFree", virtual_free},
    {"VirtualQuery", virtual_query},
    {"FlushInstructionCache GetProcessHeap HeapCreate HeapDestroy HeapValidate", gives<1>},
    {"HeapAlloc RtlAllocateHeap", allocate_block<2>},
    {"HeapFree RtlFreeHeap", free_block<2>},
    {"HeapSize", block_size<2>},
    {"HeapReAlloc", [](ServiceCall& call) { return reallocate(call, call.argument(2), call.argument(3)); }},
    {"LocalAlloc GlobalAlloc", allocate_block<1>},
    {"LocalFree GlobalFree",
     [](ServiceCall& call) -> Returned { return free_block<0>(call) ? Returned(0) : std::nullopt; }},
    // The mangled names are Microsoft's operators new and delete.
    {"malloc _malloc_base ??2@YAPEAX_K@Z ??_U@YAPEAX_K@Z", allocate_block<0>},
    {"free _free_base ??3@YAXPEAX@Z ??3@YAXPEAX_K@Z ??_V@YAXPEAX@Z ??_V@YAXPEAX_K@Z", free_block<0>},
    {"calloc _calloc_base",
     [](ServiceCall& call) -> Returned {
       return call.allocate(array_size(call.argument(0), call.argument(1)));
     }},
    {"realloc _realloc_base", c_reallocate},
    {"_recalloc",
     [](ServiceCall& call) {
       return reallocate(call, call.argument(0), array_size(call.argument(1), call.argument(2)));
     }},
    {"_msize", block_size<0>},
    {"_aligned_malloc", allocate_aligned},
    {"_aligned_free", free_aligned},
    {"_callnewh _set_new_mode _set_new_handler", gives<0>},
    // A stack probe keeps every register, and this stack needs no probing.
    {"__chkstk ___chkstk_ms", [](ServiceCall& call) -> Returned { return call.caller().gpr[kRax]; }},
});

}  // namespace

uint64_t ServiceCall::allocate(uint64_t size) {
  return within_budget(*this, process.heap.allocate(size), std::max<uint64_t>(size, 1));
}

std::span<const NamedService> memory_services() {
  return kMemoryServices;
}

}  // namespace unspool
