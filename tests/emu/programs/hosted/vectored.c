// Vectored handlers, and the filter of unhandled exceptions.
#include <stdio.h>
#include <windows.h>

static LONG WINAPI skip_trap(EXCEPTION_POINTERS* pointers) {
  printf("vectored %lx\n", pointers->ExceptionRecord->ExceptionCode);
  if (pointers->ExceptionRecord->ExceptionCode != EXCEPTION_ILLEGAL_INSTRUCTION) {
    return EXCEPTION_CONTINUE_SEARCH;
  }
  pointers->ContextRecord->Rip += 2;
  return EXCEPTION_CONTINUE_EXECUTION;
}

static LONG WINAPI last_resort(EXCEPTION_POINTERS* pointers) {
  printf("filter %lx\n", pointers->ExceptionRecord->ExceptionCode);
  return EXCEPTION_CONTINUE_EXECUTION;
}

int main(void) {
  void* handle = AddVectoredExceptionHandler(1, skip_trap);
  SetUnhandledExceptionFilter(last_resort);
  __asm__ volatile("ud2");
  RaiseException(0xe0000001, 0, 0, 0);
  RemoveVectoredExceptionHandler(handle);
  RaiseException(0xe0000002, 0, 0, 0);
  puts("went on");
}
