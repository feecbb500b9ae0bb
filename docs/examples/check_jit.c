/* Checks a JIT's code from C, and has its tables made:
 *   cc check_jit.c $(pkg-config --cflags --libs unspool) */
#include <stdio.h>
#include <string.h>
#include <unspool.h>

enum { kCodeSize = 16, kRecordsAt = 16 };

int main(void) {
  uint8_t buffer[256] = {
      0x53,                   /* push rbx */
      0x48, 0x83, 0xec, 0x20, /* sub rsp, 0x20 */
      0x31, 0xdb,             /* xor ebx, ebx */
      0xff, 0xd1,             /* call rcx */
      0x90,                   /* nop */
      0x48, 0x83, 0xc4, 0x20, /* add rsp, 0x20 */
      0x5b,                   /* pop rbx */
      0xc3,                   /* ret */
      1,    5,    1,    0,    /* version 1, a prolog of 5 bytes, 1 slot */
      5,    0x32,             /* at 5: ALLOC_SMALL 0x20. The push has been forgotten. */
  };
  const unspool_row row = {0, kCodeSize, kRecordsAt};

  char* report = NULL;
  int status = unspool_check_buffer(buffer, sizeof(buffer), &row, 1, &report);
  printf("%sown tables: status %d\n", report != NULL ? report : "", status);
  unspool_free(report);

  const uint32_t entry_point = 0;
  unspool_tables* tables = NULL;
  status = unspool_repair_buffer(buffer, kCodeSize, &entry_point, 1, kRecordsAt, &tables, NULL);
  if (status == UNSPOOL_NOTHING_WRONG && tables->records_size <= sizeof(buffer) - kRecordsAt) {
    memcpy(buffer + kRecordsAt, tables->records, tables->records_size);
    status = unspool_check_buffer(buffer, sizeof(buffer), tables->rows, tables->row_count, NULL);
  }
  printf("new tables: status %d\n", status);
  unspool_free(tables);
  return status;
}
