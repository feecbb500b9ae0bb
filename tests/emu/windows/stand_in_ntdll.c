/* Stands in for an ntdll.dll. It unwinds only functions that push RBX, and looks up the target of a jump as
 * Microsoft's does. Macros choose how:
 *
 *   INVERTED_TABLE   The lookup reads KiUserInvertedFunctionTable, and not the loader's lists.
 *   FORGETS_A_ROW    That lookup skips the last row.
 *   THROUGH_TABLE    The unwinder calls RtlLookupFunctionTable and searches by itself.
 *   NO_LOOKUP        Nothing is looked up, and no lookup is exported. */
#include <stddef.h>
#include <stdint.h>

#define EXPORT __declspec(dllexport) __attribute__((noinline, used))

struct row {
  uint32_t begin, end, info;
};

struct context {
  uint8_t unused[0x90];
  uint64_t rbx;
  const uint64_t* rsp;
  uint8_t more[0x58];
  uint64_t rip;
};

#ifndef NO_LOOKUP
#ifdef INVERTED_TABLE
__declspec(dllexport) volatile struct {
  uint32_t count, unused[3];
  const struct row* rows;
  uint64_t base;
  uint32_t image_size, table_size;
} KiUserInvertedFunctionTable;

static const struct row* RtlLookupFunctionTable(uint64_t pc, uint64_t* base, uint32_t* size) {
  *base = KiUserInvertedFunctionTable.base;
  *size = KiUserInvertedFunctionTable.table_size;
  const int is_known =
      KiUserInvertedFunctionTable.count == 1 && pc - *base < KiUserInvertedFunctionTable.image_size;
  return is_known ? KiUserInvertedFunctionTable.rows : NULL;
}
#else
/* There is no loader, so this faults if it runs. */
static const struct row* volatile* volatile loader_list;

EXPORT const struct row* RtlLookupFunctionTable(uint64_t pc, uint64_t* base, uint32_t* size) {
  *base = pc;
  *size = 0;
  return *loader_list;
}
#endif

static const struct row* search(uint64_t pc, uint64_t* base) {
  uint32_t size = 0;
  const struct row* rows = RtlLookupFunctionTable(pc, base, &size);
#ifdef FORGETS_A_ROW
  size -= sizeof(struct row);
#endif
  for (size_t index = 0; rows != NULL && index < size / sizeof(struct row); ++index) {
    if (pc - *base >= rows[index].begin && pc - *base < rows[index].end) {
      return &rows[index];
    }
  }
  return NULL;
}

EXPORT const struct row* RtlLookupFunctionEntry(uint64_t pc, uint64_t* base, void* history) {
  (void)history;
  return search(pc, base);
}
#endif

static int leaves_function(uint64_t target) {
#if defined(NO_LOOKUP)
  return target == 0;
#elif defined(THROUGH_TABLE)
  uint64_t base = 0;
  return search(target, &base) == NULL;
#else
  uint64_t base = 0;
  return RtlLookupFunctionEntry(target, &base, NULL) == NULL;
#endif
}

EXPORT void RtlRaiseStatus(uint32_t status) {
  (void)status;
  __builtin_trap();
}

EXPORT void* RtlVirtualUnwind(uint32_t type, uint64_t base, uint64_t pc, const struct row* row,
                              struct context* context) {
  enum { kRet = 0xc3, kShortJump = 0xeb, kChained = 0x20 };
  const uint8_t* code = (const uint8_t*)pc;
  const uint8_t header = *(const uint8_t*)(base + row->info);
  if ((header & 7) != 1) {
    RtlRaiseStatus(type);
  }
  const int leaves = code[0] == kRet || (code[0] == kShortJump && leaves_function(pc + 2 + (int8_t)code[1]));
  if (!leaves && (pc != base + row->begin || (header & kChained) != 0)) {
    context->rbx = *context->rsp++;
  }
  context->rip = *context->rsp++;
  return NULL;
}
