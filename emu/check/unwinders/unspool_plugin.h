/* The C ABI through which unspool tests an unwinder. It has no other dependency.
 *
 * Export unspool_plugin_v2() or unspool_plugin_v1() from a shared library and pass `--unwinder plugin:PATH`,
 * or link it into a fuzz target. If both are there, the second interface is used. These structures never
 * change: a later ABI gets a new entry point, and these keep working. Calls come from one thread at a time.
 */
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

/* The second interface. */

/* With these, unspool_plugin2.gprs claims APX's nonvolatile R30 and R31 too. */
#define UNSPOOL_NONVOLATILE_APX_GPRS 0xc0000000U

/* Bits of unspool_plugin2.outputs: the fields of unspool_frame2 that the unwinder fills in. */
enum {
  UNSPOOL_GIVES_HANDLER = 1,
  UNSPOOL_GIVES_HANDLER_DATA = 2, /* only with the handler */
  UNSPOOL_GIVES_ESTABLISHER_FRAME = 4,
  UNSPOOL_GIVES_POINTERS = 8
};

/* Bits of unspool_plugin2.lacks. The unwinder is not asked where one of them is needed. */
enum {
  UNSPOOL_LACKS_VERSION_2 = 1,
  UNSPOOL_LACKS_VERSION_3 = 2,
  UNSPOOL_LACKS_CHAINS = 4,
  UNSPOOL_LACKS_INDIRECT_ENTRIES = 8,
  UNSPOOL_LACKS_MACHINE_FRAMES = 16,
  UNSPOOL_LACKS_LEAVES = 32, /* code with no table entry */
  UNSPOOL_LACKS_PROLOGS = 64,
  UNSPOOL_LACKS_EPILOGS = 128,
  UNSPOOL_LACKS_TOP_FRAMES = 256 /* it unwinds from return addresses only */
};

/* Values of unspool_frame2.handler_type, as UNW_FLAG_EHANDLER and UNW_FLAG_UHANDLER. */
enum { UNSPOOL_EXCEPTION_HANDLER = 1, UNSPOOL_TERMINATION_HANDLER = 2 };

/* Results of unspool_plugin2.unwind. */
enum {
  UNSPOOL_GAVE_UP = 0, /* a failure, unless the table is malformed */
  UNSPOOL_UNWOUND = 1,
  UNSPOOL_UNSUPPORTED = 2 /* counted, and never a failure */
};

struct unspool_section2 {
  char name[16];       /* such as ".text"; it ends in a NUL */
  const uint8_t* data; /* inside the file */
  uint32_t size;       /* of the data; the rest of virtual_size is zeros */
  uint32_t rva;
  uint32_t virtual_size;
  uint32_t is_executable;
};

/* Valid from open() to close(). An object, a case or a generated module is made into a DLL first. */
struct unspool_module2 {
  uint64_t image_base;
  const uint8_t* file; /* a whole PE32+ file, as it lies on disk */
  size_t file_size;
  const struct unspool_section2* sections; /* by address */
  size_t section_count;
  const struct unspool_runtime_function* functions; /* the function table */
  size_t function_count;
};

struct unspool_context2 {
  uint64_t rip;
  uint64_t gpr[32];
  uint64_t xmm[16][2]; /* the low half, then the high half */
};

struct unspool_frame2 {
  /* The frame's registers, to be turned into the caller's. */
  struct unspool_context2 context;

  /* 0: this is the top frame, and RIP is the next instruction to run. 1: RIP is a return address, and is
   * given as it is, not less one. A state after a call is put in both ways. */
  uint32_t is_return_address;
  /* The kind of handler that is wanted. */
  uint32_t handler_type;

  /* Outputs, as RtlVirtualUnwind gives them. All are addresses, and start as 0. */
  uint64_t handler;
  uint64_t handler_data;
  uint64_t establisher_frame;
  uint64_t gpr_pointers[32]; /* where a register was read from; 0 if it was left alone */
  uint64_t xmm_pointers[16];
};

struct unspool_plugin2 {
  /* A bit for each register that the unwinder recovers. RIP and RSP are always compared. */
  uint32_t gprs;
  uint32_t xmms;
  uint32_t outputs; /* UNSPOOL_GIVES_* */
  uint32_t lacks;   /* UNSPOOL_LACKS_* */
  /* May be null. Called before the first unwind in a module; its result is passed on as `state`. */
  void* (*open)(const struct unspool_module2* module);
  /* Unwinds one frame, also where the table has no entry for RIP. */
  int (*unwind)(void* state, const struct unspool_module2* module, const struct unspool_memory* memory,
                struct unspool_frame2* frame);
  /* May be null. */
  void (*close)(void* state);
};

__attribute__((visibility("default"))) const struct unspool_plugin2* unspool_plugin_v2(void);

#ifdef __cplusplus
}
#endif

#endif
