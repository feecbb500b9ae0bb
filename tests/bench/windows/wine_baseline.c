/* What a user would do without unspool. Each mode prints how many it did a second.
 *   wine_baseline steps ZLIB-DLL     single-steps zlib, and unwinds one frame at each step
 *   wine_baseline unwinds DLL RVAS   looks up and unwinds at each RVA in a file of 32-bit numbers */
#include <stdio.h>
#include <windows.h>

enum { TRAP_FLAG = 0x100, STEPS = 100000, MOST_RVAS = 1 << 20 };

static double now(void) {
  LARGE_INTEGER count;
  LARGE_INTEGER frequency;
  QueryPerformanceCounter(&count);
  QueryPerformanceFrequency(&frequency);
  return (double)count.QuadPart / (double)frequency.QuadPart;
}

static void unwind(CONTEXT* context) {
  DWORD64 base = 0;
  DWORD64 frame = 0;
  void* data = NULL;
  PRUNTIME_FUNCTION entry = RtlLookupFunctionEntry(context->Rip, &base, NULL);
  if (entry != NULL) {
    RtlVirtualUnwind(0, base, context->Rip, entry, context, &data, &frame, NULL);
  }
}

static volatile int steps;

static LONG CALLBACK on_step(EXCEPTION_POINTERS* pointers) {
  CONTEXT copy = *pointers->ContextRecord;
  unwind(&copy);
  pointers->ContextRecord->EFlags |= ++steps < STEPS ? TRAP_FLAG : 0;
  return EXCEPTION_CONTINUE_EXECUTION;
}

static double time_steps(const char* path) {
  static BYTE text[1 << 16];
  DWORD (*adler32)(DWORD, const BYTE*, DWORD) = (void*)GetProcAddress(LoadLibraryA(path), "adler32");
  AddVectoredExceptionHandler(1, on_step);
  const double start = now();
  __asm__ volatile("pushfq; orl $0x100, (%%rsp); popfq" ::: "memory", "cc");
  while (steps < STEPS) {
    adler32(1, text, sizeof(text));
  }
  return STEPS / (now() - start);
}

/* The best of several rounds. Every register points into one large stack. */
static double time_unwinds(const char* path, const char* list) {
  static DWORD rvas[MOST_RVAS];
  static BYTE stack[1 << 24];
  const DWORD64 base = (DWORD64)LoadLibraryExA(path, NULL, DONT_RESOLVE_DLL_REFERENCES);
  FILE* file = fopen(list, "rb");
  if (base == 0 || file == NULL) {
    return 0;
  }
  const size_t count = fread(rvas, sizeof(DWORD), MOST_RVAS, file);
  double best = 0;
  for (int round = 0; round < 10; ++round) {
    const double start = now();
    CONTEXT context = {0};
    for (size_t index = 0; index < count; ++index) {
      context.Rip = base + rvas[index];
      context.Rsp = context.Rbp = (DWORD64)(stack + (sizeof(stack) / 2));
      unwind(&context);
    }
    best = max(best, (double)count / (now() - start));
  }
  return best;
}

int main(int argc, char** argv) {
  printf("%f\n", argc == 3 ? time_steps(argv[2]) : time_unwinds(argv[2], argv[3]));
  return 0;
}
