/* Usage: step_case FLAT-IMAGE... Single-steps the code of each with the trap flag, and prints a line of the
 * RVAs at which the system's unwinder does not give back the caller's state. */
#include <stdio.h>
#include <windows.h>

enum { TRAP_FLAG = 0x100, MOST_STEPS = 1000, LARGEST_IMAGE = 1 << 24, STACK_SIZE = 1 << 22 };

struct trailer {
  DWORD code_begin, code_end, table, rows;
};

static BYTE* image;
static struct trailer layout;
static CONTEXT host;
static CONTEXT truth;
static DWORD64 argument;
static int steps = -1;

static int unwinds_to_truth(CONTEXT context) {
  DWORD64 base = 0;
  DWORD64 frame = 0;
  void* data = NULL;
  PRUNTIME_FUNCTION entry = RtlLookupFunctionEntry(context.Rip, &base, NULL);
  if (entry != NULL) {
    RtlVirtualUnwind(0, base, context.Rip, entry, &context, &data, &frame, NULL);
  } else {
    context.Rip = *(DWORD64*)context.Rsp;
    context.Rsp += 8;
  }
  return context.Rip == truth.Rip && memcmp(&context.Rbx, &truth.Rbx, 5 * sizeof(DWORD64)) == 0 &&
         memcmp(&context.R12, &truth.R12, 4 * sizeof(DWORD64)) == 0 &&
         memcmp(&context.Xmm6, &truth.Xmm6, 10 * sizeof(M128A)) == 0;
}

/* Goes on in the image as if the host had called it. RAX to R15 lie in a row. */
static void enter(CONTEXT* context) {
  context->Rip += 2;
  host = *context;
  const DWORD64 callers_rsp = (context->Rsp - 0x20000) & ~(DWORD64)0xff;
  for (int number = 0; number < 16; ++number) {
    const int is_argument = number < 3 || number == 8 || number == 9;
    (&context->Rax)[number] = is_argument ? argument : callers_rsp + 0x1000 + (0x100 * number);
    (&context->Xmm0)[number].Low = 0x5eed00 + number;
  }
  context->Rsp = callers_rsp;
  truth = *context;
  context->Rsp -= 8;
  *(DWORD64*)context->Rsp = truth.Rip;
  context->Rip = (DWORD64)image + layout.code_begin;
}

static LONG CALLBACK on_exception(EXCEPTION_POINTERS* pointers) {
  CONTEXT* context = pointers->ContextRecord;
  if (steps++ < 0) {
    enter(context);
  } else if (pointers->ExceptionRecord->ExceptionCode != EXCEPTION_SINGLE_STEP || context->Rip == truth.Rip ||
             steps > MOST_STEPS) {
    *context = host;
    return EXCEPTION_CONTINUE_EXECUTION;
  }
  const DWORD64 rva = context->Rip - (DWORD64)image;
  if (rva >= layout.code_begin && rva < layout.code_end && !unwinds_to_truth(*context)) {
    printf("%llu ", rva);
  }
  context->EFlags |= TRAP_FLAG;
  return EXCEPTION_CONTINUE_EXECUTION;
}

/* The arguments are all zero and then all pointers, so that a branch on one goes both ways. */
static DWORD WINAPI step_twice(void* scratch) {
  for (int round = 0; round < 2; ++round) {
    argument = round == 0 ? 0 : (DWORD64)scratch;
    steps = -1;
    __asm__ volatile("ud2" ::: "memory");
  }
  return 0;
}

int main(int argc, char** argv) {
  static BYTE scratch[0x1000];
  image = VirtualAlloc(NULL, LARGEST_IMAGE, MEM_COMMIT | MEM_RESERVE, PAGE_EXECUTE_READWRITE);
  AddVectoredExceptionHandler(1, on_exception);
  for (int index = 1; index < argc; ++index) {
    FILE* file = fopen(argv[index], "rb");
    if (file == NULL) {
      return 1;
    }
    layout = ((struct trailer*)(image + fread(image, 1, LARGEST_IMAGE, file)))[-1];
    fclose(file);
    RtlAddFunctionTable((PRUNTIME_FUNCTION)(image + layout.table), layout.rows, (DWORD64)image);
    WaitForSingleObject(CreateThread(NULL, STACK_SIZE, step_twice, scratch, 0, NULL), INFINITE);
    RtlDeleteFunctionTable((PRUNTIME_FUNCTION)(image + layout.table));
    printf("\n");
  }
  return 0;
}
