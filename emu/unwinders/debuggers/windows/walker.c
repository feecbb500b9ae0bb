/* Calls StackWalk64 in the dbghelp.dll that its argument names, on the states that come on stdin.
 * unspool holds this text, and compiles it when it is needed. The other side is dbghelp.cpp. */
#include <windows.h>
/* It needs the one above. */
#include <dbghelp.h>

struct request {
  /* If this is not zero, the request is a module, and its bytes as they lie in memory follow. */
  DWORD image_size;
  DWORD table_rva;
  DWORD row_count;
  /* Otherwise it is a state, and a CONTEXT and the slots follow. */
  DWORD slot_count;
  DWORD64 image_base;
};

static struct request module;
static BYTE* image;
static struct {
  DWORD64 address, bits;
} slots[1024];
static DWORD slot_count;
static DWORD64 rsp;

static void receive(void* buffer, DWORD size) {
  for (DWORD count = 0; size != 0; size -= count, buffer = (BYTE*)buffer + count) {
    if (!ReadFile(GetStdHandle(STD_INPUT_HANDLE), buffer, size, &count, NULL) || count == 0) {
      ExitProcess(0);
    }
  }
}

static BYTE stack_byte(DWORD64 address) {
  for (DWORD index = 0; index < slot_count; ++index) {
    if (address - slots[index].address < 8) {
      return (BYTE)(slots[index].bits >> (8 * (address - slots[index].address)));
    }
  }
  return 0x5a;
}

static BOOL CALLBACK read_memory(HANDLE process, DWORD64 address, void* buffer, DWORD size, DWORD* count) {
  const DWORD64 reach = 1ULL << 40;
  const DWORD64 rva = address - module.image_base;
  const BOOL is_in_image = rva < module.image_size && size <= module.image_size - rva;
  (void)process;
  if (!is_in_image && address - rsp + reach >= 2 * reach) {
    return FALSE;
  }
  for (DWORD index = 0; index < size; ++index) {
    ((BYTE*)buffer)[index] = is_in_image ? image[rva + index] : stack_byte(address + index);
  }
  if (count != NULL) {
    *count = size;
  }
  return TRUE;
}

/* A caller that is in no module would end the walk, so any other address is in one with no table. */
static DWORD64 CALLBACK module_base(HANDLE process, DWORD64 address) {
  (void)process;
  return address - module.image_base < module.image_size ? module.image_base : address & ~0xffffULL;
}

/* As RtlLookupFunctionEntry searches, with one hop for an indirect entry. */
static void* CALLBACK find_row(HANDLE process, DWORD64 address) {
  RUNTIME_FUNCTION* rows = (RUNTIME_FUNCTION*)(image + module.table_rva);
  const DWORD64 rva = address - module.image_base;
  DWORD low = 0;
  (void)process;
  for (DWORD high = module.row_count; low < high;) {
    const DWORD middle = (low + high) / 2;
    if (rva < rows[middle].BeginAddress) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  if (low == 0 || rva >= rows[low - 1].EndAddress) {
    return NULL;
  }
  const DWORD info = rows[low - 1].UnwindData;
  return (info & 1) != 0 && info < module.image_size - sizeof(*rows) ? (void*)(image + info - 1)
                                                                     : &rows[low - 1];
}

/* Leaves a RIP of zero if there is no caller. */
static void walk(__typeof__(StackWalk64)* stack_walk, CONTEXT* context) {
  STACKFRAME64 frame = {.AddrPC = {context->Rip, 0, AddrModeFlat},
                        .AddrFrame = {context->Rbp, 0, AddrModeFlat},
                        .AddrStack = {context->Rsp, 0, AddrModeFlat}};
  BOOL has_frame = TRUE;
  rsp = context->Rsp;
  /* The first call gives the frame itself. The handles only have to be unique. */
  for (int call = 0; call < 2 && has_frame; ++call) {
    has_frame = stack_walk(IMAGE_FILE_MACHINE_AMD64, &module, &rsp, &frame, context, read_memory, find_row,
                           module_base, NULL);
  }
  context->Rip = has_frame ? frame.AddrPC.Offset : 0;
  context->Rsp = frame.AddrStack.Offset;
}

/* Or Wine would start its own debugger. */
static LONG CALLBACK end_at_once(EXCEPTION_POINTERS* exception) {
  (void)exception;
  TerminateProcess(GetCurrentProcess(), 3);
  return EXCEPTION_CONTINUE_SEARCH;
}

int main(int argc, char** argv) {
  SetUnhandledExceptionFilter(end_at_once);
  void* stack_walk = argc == 2 ? (void*)GetProcAddress(LoadLibraryA(argv[1]), "StackWalk64") : NULL;
  while (stack_walk != NULL) {
    struct request request;
    receive(&request, sizeof(request));
    if (request.image_size != 0) {
      module = request;
      VirtualFree(image, 0, MEM_RELEASE);
      image = VirtualAlloc(NULL, module.image_size, MEM_COMMIT, PAGE_READWRITE);
      receive(image, module.image_size);
      continue;
    }
    CONTEXT context;
    DWORD written = 0;
    slot_count = request.slot_count;
    receive(&context, sizeof(context));
    receive(slots, slot_count * sizeof(slots[0]));
    walk(stack_walk, &context);
    WriteFile(GetStdHandle(STD_OUTPUT_HANDLE), &context, sizeof(context), &written, NULL);
  }
  return 2;
}
