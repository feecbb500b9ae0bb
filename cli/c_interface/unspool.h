/* The C interface of unspool: check and repair Windows x64 unwind tables, in a buffer or in a file.
 * Build with `pkg-config --cflags --libs unspool`.
 *
 * Any number of threads may call these functions at once. They keep no pointer, print nothing, install no
 * signal handler, and let no exception out.
 *
 * Each function that takes `json_report` returns an `unspool_status`. Unless `json_report` is null, it gets
 * the report of `unspool check --format json`, which is ASCII text that ends with a NUL. Release it with
 * `unspool_free`. After UNSPOOL_BAD_INPUT or UNSPOOL_INTERNAL_FAULT, its `errors` list says why, or its
 * functions' `reason` does. It is null only if there was no memory for it. */
#ifndef UNSPOOL_H
#define UNSPOOL_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The exit statuses of the program. */
enum unspool_status {
  UNSPOOL_NOTHING_WRONG = 0,
  UNSPOOL_SOMETHING_WRONG = 1,
  /* Also for too little memory: each call reserves 1.1 GiB of address space, and uses little of it. */
  UNSPOOL_BAD_INPUT = 2,
  UNSPOOL_INTERNAL_FAULT = 3
};

/* A RUNTIME_FUNCTION. The offsets count from the start of the buffer. */
typedef struct unspool_row {
  uint32_t begin;
  uint32_t end;
  uint32_t unwind_info;
} unspool_row;

/* One block of memory, which `unspool_free` releases. */
typedef struct unspool_tables {
  /* Sorted, for RtlAddFunctionTable. A leaf gets none. */
  const unspool_row* rows;
  size_t row_count;
  /* To be copied into the buffer, at `records_at`. */
  const uint8_t* records;
  size_t records_size;
} unspool_tables;

/* Such as "0.1.0". It is never released. */
const char* unspool_version(void);

/* Checks a JIT's buffer of code and unwind info, with the `row_count` RUNTIME_FUNCTIONs that would go to
 * RtlAddFunctionTable. The code is emulated, so the buffer need not be executable. An absolute address in it
 * means what it does in this process. The report calls it "buffer". */
int unspool_check_buffer(const void* memory, size_t size, const void* rows, size_t row_count,
                         char** json_report);

/* Checks an image, object, static library, case, archive or folder. */
int unspool_check_file(const char* path, char** json_report);

/* Makes the tables for `size` bytes of code and its data, from the code alone. `entry_points` are the offsets
 * at which functions are called. The records are laid out for the offset `records_at`: a multiple of four,
 * and at least `size`. The report is on the code with the new tables; where that is still wrong, the code has
 * to change. `*tables` is null after UNSPOOL_BAD_INPUT and UNSPOOL_INTERNAL_FAULT. */
int unspool_repair_buffer(const void* code, size_t size, const uint32_t* entry_points,
                          size_t entry_point_count, uint32_t records_at, unspool_tables** tables,
                          char** json_report);

/* Writes a copy of an image, object, static library or case with right tables, as `unspool repair` does.
 * `output` is replaced whole or not at all, and may be `path`. The report is on the copy. A signed image that
 * needs other tables is refused. */
int unspool_repair_file(const char* path, const char* output, char** json_report);

/* Releases a report or tables. Null is allowed. */
void unspool_free(void* memory);

#ifdef __cplusplus
}
#endif

#endif
