// The imports that a JIT or a statically linked C++ runtime needs: memory, strings and one thread's state.
#include "emu/run/services.h"

namespace unspool {
namespace {

using Value64 = std::optional<uint64_t>;

/// PAGE_NOACCESS to PAGE_EXECUTE_WRITECOPY, which are one bit each, as read, write and execute bits.
constexpr std::array<GuestMemory::Access, 8> kPageAccess = {0, 1, 3, 3, 5, 5, 7, 7};

GuestMemory::Access to_access(uint32_t protection) {
  return kPageAccess[static_cast<size_t>(std::countr_zero(protection | 0x80U))];
}

Value64 virtual_alloc(ServiceCall& call) {
  constexpr uint32_t kCommit = 0x1000;
  const GuestMemory::Access access = (call.argument32(2) & kCommit) != 0 ? to_access(call.argument32(3)) : 0;
  if (call.argument(0) == 0) {
    return call.process.heap.allocate_pages(call.argument(1), access);
  }
  const uint64_t page = call.argument(0) & ~(GuestMemory::kPageSize - 1);
  return call.process.memory.protect(call.argument(0), call.argument(1), access) ? page : 0;
}

Value64 virtual_protect(ServiceCall& call) {
  const auto before =
      call.process.memory.protect(call.argument(0), call.argument(1), to_access(call.argument32(2)));
  if (!before) {
    return 0;
  }
  const auto bit = *before == 5 ? 5 : std::ranges::find(kPageAccess, *before) - kPageAccess.begin();
  call.put(call.argument(3), uint32_t{1} << bit);
  return 1;
}

Value64 virtual_free(ServiceCall& call) {
  constexpr uint32_t kRelease = 0x8000;
  if ((call.argument32(2) & kRelease) != 0) {
    return call.process.heap.free_pages(call.argument(0)) ? 1 : 0;
  }
  return call.process.memory.protect(call.argument(0), call.argument(1), 0) ? 1 : 0;
}

Value64 release(ServiceCall& call, uint64_t block) {
  if (block != 0 && !call.process.heap.free(block)) {
    call.process.end(RunReport::kFailed, fmt::format("{:#x} is freed, and is no allocated block", block));
  }
  return 1;
}

/// Work on bytes counts against the budget.
void charge(ServiceCall& call, uint64_t count) {
  call.process.spend(count / 16);
}

void move_bytes(ServiceCall& call, uint64_t to, uint64_t from, uint64_t count) {
  const bool backwards = to > from && to - from < count;
  uint64_t done = 0;
  for (; done < count && !call.fault(); ++done) {
    const uint64_t offset = backwards ? count - 1 - done : done;
    call.put(to + offset, call.get<uint8_t>(from + offset));
  }
  charge(call, done);
}

Value64 copy_memory(ServiceCall& call) {
  move_bytes(call, call.argument(0), call.argument(1), call.argument(2));
  return call.argument(0);
}

Value64 set_memory(ServiceCall& call) {
  uint64_t done = 0;
  for (; done < call.argument(2) && !call.fault(); ++done) {
    call.put(call.argument(0) + done, static_cast<uint8_t>(call.argument(1)));
  }
  charge(call, done);
  return call.argument(0);
}

Value64 compare_bytes(ServiceCall& call, uint64_t count, bool stops_at_zero) {
  int difference = 0;
  uint64_t done = 0;
  for (bool ended = false; done < count && difference == 0 && !ended && !call.fault(); ++done) {
    const auto left = call.get<uint8_t>(call.argument(0) + done);
    difference = left - call.get<uint8_t>(call.argument(1) + done);
    ended = stops_at_zero && left == 0;
  }
  charge(call, done);
  return static_cast<uint32_t>(std::clamp(difference, -1, 1));
}

Value64 string_length(ServiceCall& call) {
  uint64_t length = 0;
  while (call.get<uint8_t>(call.argument(0) + length) != 0) {
    ++length;
  }
  charge(call, length);
  return length;
}

Value64 allocate_array(ServiceCall& call) {
  const bool fits = call.argument(0) <= Heap::kSize && call.argument(1) <= Heap::kSize;
  return fits ? call.process.heap.allocate(call.argument(0) * call.argument(1)) : 0;
}

Value64 reallocate(ServiceCall& call) {
  Heap& heap = call.process.heap;
  const uint64_t block = heap.allocate(call.argument(1));
  if (block != 0) {
    move_bytes(call, block, call.argument(0), std::min(heap.size_of(call.argument(0)), call.argument(1)));
    release(call, call.argument(0));
  }
  return block;
}

Value64 allocate_tls(ServiceCall& call) {
  call.process.tls_slots.push_back(0);
  return call.process.tls_slots.size() - 1;
}

Value64 get_tls(ServiceCall& call) {
  const std::vector<uint64_t>& slots = call.process.tls_slots;
  call.process.last_error = 0;
  return call.argument32(0) < slots.size() ? slots[call.argument32(0)] : 0;
}

Value64 set_tls(ServiceCall& call) {
  std::vector<uint64_t>& slots = call.process.tls_slots;
  if (call.argument32(0) >= slots.size()) {
    return 0;
  }
  slots[call.argument32(0)] = call.argument(1);
  return 1;
}

Value64 abort_program(ServiceCall& call) {
  call.process.end(RunReport::kFailed, "the program calls abort");
  return std::nullopt;
}

/// For what has nothing to do with one thread, and for handles that are never looked at.
Value64 succeed(ServiceCall& /*call*/) {
  return 1;
}

/// A stack probe keeps every register, and this stack needs no probing.
Value64 probe_stack(ServiceCall& call) {
  return call.caller().gpr[kRax];
}

constexpr auto kRuntimeServices = std::to_array<NamedService>({
    {"VirtualAlloc", virtual_alloc},
    {"VirtualProtect", virtual_protect},
    {"VirtualFree", virtual_free},
    {"FlushInstructionCache", succeed},
    {"GetCurrentProcess", succeed},
    {"GetCurrentThreadId", succeed},
    {"GetProcessHeap", succeed},
    {"HeapAlloc", [](ServiceCall& call) -> Value64 { return call.process.heap.allocate(call.argument(2)); }},
    {"HeapFree", [](ServiceCall& call) { return release(call, call.argument(2)); }},
    {"malloc", [](ServiceCall& call) -> Value64 { return call.process.heap.allocate(call.argument(0)); }},
    {"calloc", allocate_array},
    {"realloc", reallocate},
    {"free", [](ServiceCall& call) { return release(call, call.argument(0)); }},
    {"memcpy", copy_memory},
    {"memmove", copy_memory},
    {"memset", set_memory},
    {"memcmp", [](ServiceCall& call) { return compare_bytes(call, call.argument(2), false); }},
    {"strncmp", [](ServiceCall& call) { return compare_bytes(call, call.argument(2), true); }},
    {"strcmp", [](ServiceCall& call) { return compare_bytes(call, UINT64_MAX, true); }},
    {"strlen", string_length},
    {"TlsAlloc", allocate_tls},
    {"TlsGetValue", get_tls},
    {"TlsSetValue", set_tls},
    {"GetLastError", [](ServiceCall& call) -> Value64 { return call.process.last_error; }},
    {"SetLastError",
     [](ServiceCall& call) -> Value64 { return call.process.last_error = call.argument32(0); }},
    {"InitializeCriticalSection", succeed},
    {"EnterCriticalSection", succeed},
    {"LeaveCriticalSection", succeed},
    {"DeleteCriticalSection", succeed},
    {"CreateSemaphoreA", succeed},
    {"CreateSemaphoreW", succeed},
    {"abort", abort_program},
    {"__chkstk", probe_stack},
    {"___chkstk_ms", probe_stack},
});

}  // namespace

std::span<const NamedService> runtime_services() {
  return kRuntimeServices;
}

}  // namespace unspool
