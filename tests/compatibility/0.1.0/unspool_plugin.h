/* The C ABI through which unspool tests an unwinder. It has no other dependency.
 *
 * Export unspool_plugin_v1() from a shared library and pass `--unwinder plugin:PATH`, or link it into a fuzz
 * target. These structures never change: a later ABI gets a new entry point, and this one keeps working.
 * Calls come from one thread at a time. */
#ifndef UNSPOOL_PLUGIN_H
#define UNSPOOL_PLUGIN_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Indexes into unspool_context.gpr, as unwind codes number the registers. R8 to R15 are 8 to 15. */
enum {
  UNSPOOL_RAX,
  UNSPOOL_RCX,
  UNSPOOL_RDX,
  UNSPOOL_RBX,
  UNSPOOL_RSP,
  UNSPOOL_RBP,
  UNSPOOL_RSI,
  UNSPOOL_RDI
};

/* Masks for unspool_plugin.gprs and unspool_plugin.xmms. */
enum { UNSPOOL_NONVOLATILE_GPRS = 0xf0e8, UNSPOOL_NONVOLATILE_XMMS = 0xffc0 };

struct unspool_context {
  uint64_t rip;
  uint64_t gpr[16];
  uint64_t xmm[16][2]; /* the low half, then the high half */
};

struct unspool_runtime_function {
  uint32_t begin;
  uint32_t end;
  uint32_t unwind_info;
};

struct unspool_section {
  const uint8_t* data;
  uint32_t rva;
  uint32_t size;
  uint32_t is_executable;
};

/* Valid from open() to close(). */
struct unspool_module {
  uint64_t image_base;
  const struct unspool_section* sections; /* by address */
  size_t section_count;
  const struct unspool_runtime_function* functions; /* the function table */
  size_t function_count;
};

/* The stack, and the module at its image base. */
struct unspool_memory {
  /* Returns 1 if all the bytes were read. Any other address returns 0, and is reported as a wild read. */
  int (*read)(const struct unspool_memory* memory, uint64_t address, void* buffer, size_t size);
};

struct unspool_plugin {
  /* A bit for each register that the unwinder recovers. RIP and RSP are always compared. */
  uint32_t gprs;
  uint32_t xmms;
  /* May be null. Called before the first unwind in a module; its result is passed on as `state`. */
  void* (*open)(const struct unspool_module* module);
  /* Turns `context` into the caller's, also where the table has no entry for RIP.
   * Returns 1 if it did, and 0 if it gives up. */
  int (*unwind)(void* state, const struct unspool_module* module, const struct unspool_memory* memory,
                struct unspool_context* context);
  /* May be null. */
  void (*close)(void* state);
};

__attribute__((visibility("default"))) const struct unspool_plugin* unspool_plugin_v1(void);

#ifdef __cplusplus
}
#endif

#endif
