/* A small JIT, which raises an exception through its own code after each way of registering it. */
#include "events.h"

struct compiled {
  BYTE code[16];
  BYTE info[8];
  RUNTIME_FUNCTION row;
};

static const struct compiled pattern = {
    /* push rbx; sub rsp, 0x20; xor ebx, ebx; call rcx; nop; add rsp, 0x20; pop rbx; ret */
    {0x53, 0x48, 0x83, 0xec, 0x20, 0x31, 0xdb, 0xff, 0xd1, 0x90, 0x48, 0x83, 0xc4, 0x20, 0x5b, 0xc3},
    {1, 5, 2, 0, 5, 0x32, 1, 0x30},
    {0, 16, 16}};

static struct compiled* compile(void) {
  struct compiled* buffer = VirtualAlloc(NULL, sizeof(pattern), MEM_COMMIT | MEM_RESERVE, PAGE_READWRITE);
  *buffer = pattern;
  DWORD before = 0;
  VirtualProtect(buffer, sizeof(pattern), PAGE_EXECUTE_READ, &before);
  return buffer;
}

static void raise_it(void) {
  note(1, 0);
  RaiseException(FIRST_CODE, 0, 0, NULL);
  note(0xf, 0);
}

/* Notes 4 if the table still answers after its deletion, and 5 if it does not. */
static DWORD64 raise_through(struct compiled* buffer, PRUNTIME_FUNCTION key) {
  __try {
    ((void (*)(void (*)(void)))buffer)(raise_it);
  } __except (note(2, 1)) {
    note(3, 0);
  }
  DWORD64 base = 0;
  note(RtlDeleteFunctionTable(key) && RtlLookupFunctionEntry((DWORD64)buffer, &base, NULL) == NULL ? 5 : 4,
       0);
  VirtualFree(buffer, 0, MEM_RELEASE);
  return take_events();
}

DWORD64 jit_with_table(void) {
  struct compiled* buffer = compile();
  RtlAddFunctionTable(&buffer->row, 1, (DWORD64)buffer);
  return raise_through(buffer, &buffer->row);
}

static PRUNTIME_FUNCTION find_row(DWORD64 pc, void* buffer) {
  (void)pc;
  note(0xc, 0);
  return &((struct compiled*)buffer)->row;
}

DWORD64 jit_with_callback(void) {
  struct compiled* buffer = compile();
  const DWORD64 identifier = (DWORD64)buffer | 3;
  RtlInstallFunctionTableCallback(identifier, (DWORD64)buffer, sizeof(buffer->code), find_row, buffer, NULL);
  return raise_through(buffer, (PRUNTIME_FUNCTION)identifier);
}
