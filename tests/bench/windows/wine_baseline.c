/* Usage: wine_baseline DLL RVAS. Looks up and unwinds at each RVA in a file of 32-bit numbers, and prints how
 * many it did a second. */
#include <stdio.h>
#include <windows.h>

enum { MOST_RVAS = 1 << 20 };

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
  printf("%f\n", argc == 3 ? time_unwinds(argv[1], argv[2]) : 0);
  return 0;
}
