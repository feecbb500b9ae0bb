// What one thread needs of threads: its own storage, and locks that nobody else wants.
#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr uint64_t kFirstWaitable = 0x100;
constexpr uint32_t kForEver = UINT32_MAX;

Returned allocate_slot(ServiceCall& call) {
  call.process.system.slots.push_back(0);
  return call.process.system.slots.size() - 1;
}

Returned get_slot(ServiceCall& call) {
  SystemState& system = call.process.system;
  system.last_error = 0;
  return call.argument32(0) < system.slots.size() ? system.slots[call.argument32(0)] : 0;
}

Returned set_slot(ServiceCall& call) {
  std::vector<uint64_t>& slots = call.process.system.slots;
  if (call.argument32(0) >= slots.size()) {
    return 0;
  }
  slots[call.argument32(0)] = call.argument(1);
  return 1;
}

Returned wait_for_ever(ServiceCall& call) {
  return call.end(RunReport::kStopped, "the program waits for another thread, and there is only one");
}

Returned time_out(ServiceCall& call, uint32_t milliseconds, uint64_t result) {
  constexpr uint32_t kTimedOut = 1460;
  call.process.system.slept_milliseconds += milliseconds;
  call.process.system.last_error = kTimedOut;
  return milliseconds == kForEver ? wait_for_ever(call) : result;
}

/// An SRW lock holds how many read under it, or -1 for a writer.
template <bool kIsExclusive>
Returned try_lock(ServiceCall& call) {
  const auto holders = call.get<int64_t>(call.argument(0));
  if (kIsExclusive ? holders != 0 : holders < 0) {
    return 0;
  }
  call.put(call.argument(0), kIsExclusive ? int64_t{-1} : wrapping_add(holders, 1));
  return 1;
}

template <bool kIsExclusive>
Returned take_lock(ServiceCall& call) {
  return try_lock<kIsExclusive>(call) == 1 ? 1 : wait_for_ever(call);
}

Returned release_lock(ServiceCall& call) {
  call.put(call.argument(0), std::max<int64_t>(call.get<int64_t>(call.argument(0)), 1) - 1);
  return 0;
}

Returned clear_word(ServiceCall& call) {
  call.put(call.argument(0), uint64_t{0});
  return 0;
}

Returned initialise_section(ServiceCall& call) {
  call.put(call.argument(0), call.data(offsetof(SystemData, lock_information)));
  return 1;
}

Returned add_waitable(ServiceCall& call, SystemState::Waitable waitable) {
  std::vector<SystemState::Waitable>& all = call.process.system.waitables;
  all.push_back(waitable);
  return kFirstWaitable + (4 * (all.size() - 1));
}

SystemState::Waitable* waitable_of(ServiceCall& call) {
  std::vector<SystemState::Waitable>& all = call.process.system.waitables;
  const uint64_t index = (call.argument(0) - kFirstWaitable) / 4;
  return index < all.size() ? &all[index] : nullptr;
}

template <uint64_t kCount>
Returned set_event(ServiceCall& call) {
  SystemState::Waitable* event = waitable_of(call);
  if (event != nullptr) {
    event->count = kCount;
  }
  return event != nullptr;
}

Returned release_semaphore(ServiceCall& call) {
  SystemState::Waitable* semaphore = waitable_of(call);
  if (semaphore != nullptr) {
    call.put_if_wanted(call.argument(2), static_cast<uint32_t>(semaphore->count));
    semaphore->count += call.argument32(1);
  }
  return semaphore != nullptr;
}

Returned wait_for_one(ServiceCall& call) {
  constexpr uint64_t kWaitTimedOut = 0x102;
  SystemState::Waitable* waitable = waitable_of(call);
  if (waitable == nullptr || waitable->count == 0) {
    return time_out(call, call.argument32(1), kWaitTimedOut);
  }
  waitable->count -= waitable->stays_set ? 0 : 1;
  return 0;
}

constexpr uint64_t kOnceIsDone = 2;

Returned execute_once(ServiceCall& call) {
  if (call.get<uint64_t>(call.argument(0)) == kOnceIsDone || call.fault()) {
    return 1;
  }
  const Returned result =
      call.call_back(call.argument(1), {call.argument(0), call.argument(2), call.argument(3)});
  if (result && static_cast<uint32_t>(*result) != 0) {
    call.put(call.argument(0), kOnceIsDone);
  }
  return result;
}

Returned begin_once(ServiceCall& call) {
  call.put(call.argument(2), call.get<uint64_t>(call.argument(0)) != kOnceIsDone ? 1 : 0);
  return 1;
}

Returned complete_once(ServiceCall& call) {
  constexpr uint32_t kFailed = 4;
  call.put(call.argument(0), (call.argument32(1) & kFailed) != 0 ? 0 : kOnceIsDone);
  return 1;
}

/// The guard of a local static is zero at first, and -1 while its caller initialises it.
Returned begin_static(ServiceCall& call) {
  if (call.get<int32_t>(call.argument(0)) == 0) {
    call.put(call.argument(0), int32_t{-1});
  }
  return 0;
}

template <int32_t kGuard>
Returned end_static(ServiceCall& call) {
  call.put(call.argument(0), kGuard);
  return 0;
}

Returned push_entry(ServiceCall& call) {
  const auto first = call.get<uint64_t>(call.argument(0));
  call.put(call.argument(1), first);
  call.put(call.argument(0), call.argument(1));
  return first;
}

Returned flush_entries(ServiceCall& call) {
  const auto first = call.get<uint64_t>(call.argument(0));
  clear_word(call);
  return first;
}

Returned duplicate_handle(ServiceCall& call) {
  call.put_if_wanted(call.argument(3), call.argument(1));
  return 1;
}

Returned get_affinity(ServiceCall& call) {
  call.put(call.argument(1), uint64_t{1});
  call.put(call.argument(2), uint64_t{1});
  return 1;
}

constexpr auto kThreadServices = std::to_array<NamedService>({
    {"TlsAlloc FlsAlloc", allocate_slot},
    {"TlsGetValue FlsGetValue FlsGetValue2", get_slot},
    {"TlsSetValue FlsSetValue", set_slot},
    {"TlsFree FlsFree CloseHandle GetHandleInformation SetThreadPriority ReleaseMutex", gives<1>},
    {"GetLastError", [](ServiceCall& call) -> Returned { return call.process.system.last_error; }},
    {"SetLastError",
     [](ServiceCall& call) -> Returned { return call.process.system.last_error = call.argument32(0); }},
    {"GetCurrentProcess", gives<kMinusOne>},
    {"GetCurrentThread", gives<kMinusOne - 1>},
    {"GetCurrentProcessId _getpid", gives<kProcessId>},
    {"GetCurrentThreadId GetThreadId __threadid", gives<kThreadId>},
    {"GetThreadPriority GetCurrentProcessorNumber SwitchToThread IsThreadAFiber", gives<0>},
    {"GetProcessAffinityMask", get_affinity},
    {"DuplicateHandle", duplicate_handle},
    {"InitializeCriticalSection InitializeCriticalSectionEx InitializeCriticalSectionAndSpinCount",
     initialise_section},
    {"EnterCriticalSection TryEnterCriticalSection LeaveCriticalSection DeleteCriticalSection", gives<1>},
    {"_lock _unlock _lock_file _unlock_file _lock_locales _unlock_locales", gives<0>},
    {"InitializeSRWLock InitializeConditionVariable InitializeSListHead InitOnceInitialize", clear_word},
    {"AcquireSRWLockExclusive", take_lock<true>},
    {"AcquireSRWLockShared", take_lock<false>},
    {"TryAcquireSRWLockExclusive", try_lock<true>},
    {"TryAcquireSRWLockShared", try_lock<false>},
    {"ReleaseSRWLockExclusive ReleaseSRWLockShared", release_lock},
    {"WakeConditionVariable WakeAllConditionVariable", gives<0>},
    {"SleepConditionVariableCS SleepConditionVariableSRW",
     [](ServiceCall& call) { return time_out(call, call.argument32(2), 0); }},
    {"Sleep SleepEx _sleep", [](ServiceCall& call) { return time_out(call, call.argument32(0), 0); }},
    {"CreateEventA CreateEventW",
     [](ServiceCall& call) {
       return add_waitable(call, {call.argument32(2) != 0, call.argument32(1) != 0});
     }},
    {"CreateSemaphoreA CreateSemaphoreW",
     [](ServiceCall& call) { return add_waitable(call, {call.argument32(1)}); }},
    {"CreateMutexA CreateMutexW", [](ServiceCall& call) { return add_waitable(call, {1, true}); }},
    {"SetEvent", set_event<1>},
    {"ResetEvent", set_event<0>},
    {"ReleaseSemaphore", release_semaphore},
    {"WaitForSingleObject WaitForSingleObjectEx", wait_for_one},
    {"InitOnceExecuteOnce", execute_once},
    {"InitOnceBeginInitialize", begin_once},
    {"InitOnceComplete", complete_once},
    {"_Init_thread_header", begin_static},
    {"_Init_thread_footer", end_static<1>},
    {"_Init_thread_abort", end_static<0>},
    {"InterlockedPushEntrySList", push_entry},
    {"InterlockedFlushSList", flush_entries},
});

}  // namespace

std::span<const NamedService> thread_services() {
  return kThreadServices;
}

}  // namespace unspool
