// Locks, slots and modules, with Windows's own functions.
#include <stdio.h>
#include <windows.h>

static BOOL CALLBACK once(INIT_ONCE* state, void* text, void** result) {
  (void)state;
  (void)result;
  return puts(text) >= 0;
}

int main(void) {
  SRWLOCK lock = SRWLOCK_INIT;
  AcquireSRWLockShared(&lock);
  printf("%d\n", TryAcquireSRWLockExclusive(&lock));
  ReleaseSRWLockShared(&lock);
  printf("%d\n", TryAcquireSRWLockExclusive(&lock));
  INIT_ONCE state = INIT_ONCE_STATIC_INIT;
  InitOnceExecuteOnce(&state, once, "once", 0);
  InitOnceExecuteOnce(&state, once, "twice", 0);
  DWORD slot = FlsAlloc(0);
  FlsSetValue(slot, "kept");
  puts(FlsGetValue(slot));
  HANDLE event = CreateEventA(0, FALSE, TRUE, 0);
  printf("%lu\n", WaitForSingleObject(event, 0));
  printf("%lu\n", WaitForSingleObject(event, 1));
  printf("%d %d\n", !GetProcAddress(GetModuleHandleA("kernel32"), "Sleep"), !GetModuleHandleA("nothing"));
  wchar_t wide[8];
  int length = MultiByteToWideChar(CP_UTF8, 0, "\xe2\x82\xac\xf0\x9f\x98\x80", -1, wide, 8);
  printf("%d %x %x %d\n", length, wide[0], wide[2], WideCharToMultiByte(CP_UTF8, 0, wide, -1, 0, 0, 0, 0));
  fflush(stdout);
  DWORD written;
  WriteFile(GetStdHandle(STD_OUTPUT_HANDLE), "direct\r\n", 8, &written, 0);
  ExitProcess(written);
}
