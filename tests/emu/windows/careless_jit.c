/* A JIT that makes the mistake that its argument names, and then calls its second function. */
#include <windows.h>

enum mistake {
  kNone,
  kUnsorted,
  kNoTable,
  kNoRow,
  kWrongBase,
  kNoBase,
  kWrongRecord,
  kBrokenRecord,
  kEmptyRow,
  kTableOfACopy,
  kLengthAsEnd,
  kNoCount
};

struct compiled {
  BYTE code[3][16];
  BYTE info[8];
  RUNTIME_FUNCTION rows[4];
};

/* push rbx; sub rsp, 0x20; xor ebx, ebx; mov eax, ecx; nop; add rsp, 0x20; pop rbx; ret */
#define CODE {0x53, 0x48, 0x83, 0xec, 0x20, 0x31, 0xdb, 0x89, 0xc8, 0x90, 0x48, 0x83, 0xc4, 0x20, 0x5b, 0xc3}

static const struct compiled pattern = {
    {CODE, CODE, CODE}, {1, 5, 2, 0, 5, 0x32, 1, 0x30}, {{0, 16, 48}, {16, 32, 48}, {32, 48, 48}}};

static struct compiled* compile(void) {
  struct compiled* buffer =
      VirtualAlloc(NULL, sizeof(pattern), MEM_COMMIT | MEM_RESERVE, PAGE_EXECUTE_READWRITE);
  *buffer = pattern;
  return buffer;
}

int careless(enum mistake mistake) {
  struct compiled* buffer = compile();
  DWORD64 base = (DWORD64)buffer;
  DWORD count = 3;
  switch (mistake) {
    case kUnsorted:
      buffer->rows[0] = pattern.rows[2];
      buffer->rows[2] = pattern.rows[0];
      break;
    case kNoRow:
      buffer->rows[1] = pattern.rows[2];
      count = 2;
      break;
    case kWrongBase:
      base += 16;
      break;
    case kNoBase:
      base = 0;
      break;
    case kWrongRecord:
      buffer->info[5] = 0x52;
      break;
    case kBrokenRecord:
      buffer->info[0] = 7;
      break;
    case kEmptyRow:
      buffer->rows[2].BeginAddress = buffer->rows[2].EndAddress = 16;
      break;
    case kTableOfACopy:
      base = (DWORD64)compile();
      break;
    case kLengthAsEnd:
      buffer->rows[1].EndAddress = 16;
      count = 2;
      break;
    case kNoCount:
      count = 0;
      break;
    default:
      break;
  }
  if (mistake != kNoTable) {
    RtlAddFunctionTable(buffer->rows, count, base);
  }
  return ((int (*)(int))buffer->code[1])(7);
}
