/* A complete unwinder behind unspool's plug-in ABI. It shares no code with the built-in one.
 *
 *   cc -shared -fPIC -I emu/check/unwinders docs/examples/example_plugin.c -o example.so
 *   unspool check my.dll --unwinder plugin:./example.so
 *
 * To test your own, keep the last few lines and call it from unwind(). */
#include <stdbool.h>

#include "unspool_plugin.h"

enum {
  PUSH,
  ALLOC_LARGE,
  ALLOC_SMALL,
  SET_FPREG,
  SAVE,
  SAVE_FAR,
  EPILOG,
  SPARE,
  SAVE_XMM,
  SAVE_XMM_FAR,
  MACHINE_FRAME
};
enum { CHAINED = 4, MOST_LINKS = 32 };

struct walk {
  const struct unspool_module* module;
  const struct unspool_memory* memory;
  struct unspool_context* context;
  uint32_t rva;
  bool failed;
};

struct record {
  struct unspool_runtime_function entry;
  uint32_t version, flags, prolog_size, slots, frame_register, frame_offset;
};

struct code {
  uint32_t offset, opcode, info, slots, operand;
};

static uint64_t load(struct walk* walk, uint64_t address, size_t size) {
  uint64_t value = 0;
  if (!walk->memory->read(walk->memory, address, &value, size)) {
    walk->failed = true;
  }
  return value;
}

static uint32_t image(struct walk* walk, uint32_t rva, size_t size) {
  return (uint32_t)load(walk, walk->module->image_base + rva, size);
}

static uint64_t pop(struct walk* walk) {
  walk->context->gpr[UNSPOOL_RSP] += 8;
  return load(walk, walk->context->gpr[UNSPOOL_RSP] - 8, 8);
}

static struct unspool_runtime_function row_at(struct walk* walk, uint32_t rva) {
  const struct unspool_runtime_function row = {image(walk, rva, 4), image(walk, rva + 4, 4),
                                               image(walk, rva + 8, 4)};
  return row;
}

static struct record record_of(struct walk* walk, struct unspool_runtime_function entry) {
  const uint32_t header = image(walk, entry.unwind_info, 4);
  const struct record record = {entry,
                                header & 7,
                                (header >> 3) & 31,
                                (header >> 8) & 255,
                                (header >> 16) & 255,
                                (header >> 24) & 15,
                                (header >> 24) & 0xf0};
  walk->failed = walk->failed || (record.version != 1 && record.version != 2);
  return record;
}

/* Moves to the parent. `links` counts the moves, since a chain may loop. */
static bool follow_chain(struct walk* walk, struct record* record, int* links) {
  if ((record->flags & CHAINED) == 0 || walk->failed) {
    return false;
  }
  walk->failed = ++*links > MOST_LINKS;
  const uint32_t padded_slots = (record->slots + 1) & ~1U;
  *record = record_of(walk, row_at(walk, record->entry.unwind_info + 4 + (2 * padded_slots)));
  return !walk->failed;
}

static bool find_record(struct walk* walk, uint32_t rva, struct record* record) {
  size_t low = 0;
  size_t high = walk->module->function_count;
  while (low < high) {
    const size_t middle = (low + high) / 2;
    struct unspool_runtime_function entry = walk->module->functions[middle];
    if (rva < entry.begin) {
      high = middle;
    } else if (rva >= entry.end) {
      low = middle + 1;
    } else {
      for (int hops = 0; (entry.unwind_info & 1) != 0 && hops < MOST_LINKS; ++hops) {
        entry = row_at(walk, entry.unwind_info - 1);
      }
      *record = record_of(walk, entry);
      return true;
    }
  }
  return false;
}

static struct code code_at(struct walk* walk, const struct record* record, uint32_t slot) {
  static const uint32_t slots[16] = {1, 2, 1, 1, 2, 3, 2, 3, 2, 3, 1};
  const uint32_t rva = record->entry.unwind_info + 4 + (2 * slot);
  const uint32_t bits = image(walk, rva, 2);
  struct code code = {bits & 255, (bits >> 8) & 15, bits >> 12, slots[(bits >> 8) & 15], 0};
  code.slots += code.opcode == ALLOC_LARGE && code.info != 0 ? 1 : 0;
  code.operand = code.slots > 1 ? image(walk, rva + 2, 2 * (size_t)(code.slots - 1)) : 0;
  walk->failed = walk->failed || code.slots == 0;
  return code;
}

/* Where the function starts. It also says whether any record on the way has codes. */
static uint32_t start_of(struct walk* walk, struct record record, bool* has_codes) {
  int links = 0;
  do {
    *has_codes = *has_codes || record.slots != 0;
  } while (follow_chain(walk, &record, &links));
  return record.entry.begin;
}

static bool is_tail_call(struct walk* walk, const struct record* record, uint32_t target) {
  bool ignored = false;
  const uint32_t start = start_of(walk, *record, &ignored);
  struct record other;
  if (target == start) {
    return true;
  }
  if (target >= record->entry.begin && target < record->entry.end) {
    return false;
  }
  return !find_record(walk, target, &other) || start_of(walk, other, &ignored) != start;
}

static bool ends_epilog(struct walk* walk, const struct record* record, uint32_t at) {
  at += image(walk, at, 1) == 0xf2 ? 1 : 0;
  const uint32_t first = image(walk, at, 1);
  const uint32_t second = image(walk, at + 1, 1);
  const uint32_t third = image(walk, at + 2, 1);
  if (first == 0xeb) {
    return is_tail_call(walk, record, at + 2 + (uint32_t)(int8_t)second);
  }
  if (first == 0xe9) {
    return is_tail_call(walk, record, at + 5 + image(walk, at + 1, 4));
  }
  const bool returns = first == 0xc3 || first == 0xc2 || (first == 0xf3 && second == 0xc3);
  const bool is_marked_jump = (first & 0xf8) == 0x48 && second == 0xff && (third & 0x38) == 0x20;
  return returns || is_marked_jump || (first == 0xff && second == 0x25);
}

/* Does an `add rsp` or a `lea rsp`, if one is at `at`. Returns where the next instruction is. */
static uint32_t release_stack(struct walk* walk, const struct record* record, uint32_t at) {
  const uint32_t bytes = image(walk, at, 3);
  const uint32_t base = ((bytes >> 16) & 7) | ((bytes & 1) << 3);
  const uint32_t form = bytes & 0xf8fffe;
  const bool adds = bytes == 0xc48348 || bytes == 0xc48148;
  const bool loads = (form == 0x608d48 || form == 0xa08d48) && base == record->frame_register &&
                     (base & 7) != 4 && base != 0;
  if (!adds && !loads) {
    return at;
  }
  const bool is_short = bytes == 0xc48348 || form == 0x608d48;
  const int64_t amount = is_short ? (int8_t)image(walk, at + 3, 1) : (int32_t)image(walk, at + 3, 4);
  walk->context->gpr[UNSPOOL_RSP] = walk->context->gpr[adds ? UNSPOOL_RSP : base] + (uint64_t)amount;
  return at + (is_short ? 4 : 7);
}

/* The register that the instruction at `at` pops, or -1. Moves `at` past a pop. */
static int next_pop(struct walk* walk, uint32_t* at) {
  const uint32_t first = image(walk, *at, 1);
  const uint32_t rex = (first & 0xf0) == 0x40 ? 1 : 0;
  const uint32_t opcode = image(walk, *at + rex, 1);
  if ((opcode & 0xf8) != 0x58) {
    return -1;
  }
  *at += 1 + rex;
  return (int)((opcode & 7) | ((first & rex) << 3));
}

static bool finish_matched_epilog(struct walk* walk, const struct record* record) {
  const struct unspool_context before = *walk->context;
  bool has_codes = false;
  start_of(walk, *record, &has_codes);
  const uint32_t first_pop = release_stack(walk, record, walk->rva);
  uint32_t ending = first_pop;
  while (next_pop(walk, &ending) >= 0) {
  }
  if (!has_codes || !ends_epilog(walk, record, ending)) {
    *walk->context = before;
    return false;
  }
  for (uint32_t at = first_pop; at != ending;) {
    const uint64_t value = pop(walk);
    walk->context->gpr[next_pop(walk, &at) & 15] = value;
  }
  walk->context->rip = pop(walk);
  return true;
}

static void pop_machine_frame(struct walk* walk, uint64_t address) {
  walk->context->rip = load(walk, address, 8);
  walk->context->gpr[UNSPOOL_RSP] = load(walk, address + 24, 8);
}

/* Version 2: does the pops that remain once `done` bytes of them have run. */
static void finish_pops(struct walk* walk, struct record record, uint32_t done) {
  uint32_t position = 0;
  int links = 0;
  do {
    struct code code;
    for (uint32_t slot = 0; slot < record.slots && !walk->failed; slot += code.slots) {
      code = code_at(walk, &record, slot);
      if (code.opcode == MACHINE_FRAME) {
        pop_machine_frame(walk, walk->context->gpr[UNSPOOL_RSP]);
        return;
      }
      const bool pops_flags = code.opcode == ALLOC_SMALL && position != 0;
      if ((code.opcode == PUSH || pops_flags) && position >= done) {
        walk->context->gpr[pops_flags ? UNSPOOL_RCX : code.info] = pop(walk);
      }
      position += code.opcode == PUSH ? 1 + (code.info >> 3) : 0;
    }
  } while (position == 0 && follow_chain(walk, &record, &links));
  walk->context->rip = pop(walk);
}

static bool finish_listed_epilog(struct walk* walk, const struct record* record) {
  const struct code first = code_at(walk, record, 0);
  for (uint32_t slot = 0; slot < record->slots && code_at(walk, record, slot).opcode == EPILOG; ++slot) {
    const struct code code = code_at(walk, record, slot);
    const uint32_t distance = slot == 0 ? (first.info & 1) * first.offset : code.offset | (code.info << 8);
    const uint32_t done = walk->rva - (record->entry.end - distance);
    if (distance != 0 && done < first.offset) {
      finish_pops(walk, *record, done);
      return true;
    }
  }
  return false;
}

/* What the offsets of saves count from. */
static uint64_t frame_base(struct walk* walk, const struct record* record) {
  bool is_set = record->frame_register != 0;
  struct code code;
  for (uint32_t slot = 0; slot < record->slots && !walk->failed; slot += code.slots) {
    code = code_at(walk, record, slot);
    is_set = is_set && (code.opcode != SET_FPREG || walk->rva - record->entry.begin >= code.offset);
  }
  const uint64_t* gpr = walk->context->gpr;
  return is_set ? gpr[record->frame_register] - record->frame_offset : gpr[UNSPOOL_RSP];
}

static void undo(struct walk* walk, const struct record* record, struct code code, uint64_t base) {
  uint64_t* gpr = walk->context->gpr;
  const uint64_t scale = code.opcode == SAVE_XMM ? 16 : 8;
  const uint64_t amount = code.slots == 2 ? scale * code.operand : code.operand;
  if (code.opcode == PUSH) {
    const uint64_t value = pop(walk);
    gpr[code.info] = value;
  } else if (code.opcode == ALLOC_SMALL || code.opcode == ALLOC_LARGE) {
    gpr[UNSPOOL_RSP] += code.opcode == ALLOC_SMALL ? 8 * ((uint64_t)code.info + 1) : amount;
  } else if (code.opcode == SET_FPREG) {
    gpr[UNSPOOL_RSP] = gpr[record->frame_register] - record->frame_offset;
  } else if (code.opcode == SAVE || code.opcode == SAVE_FAR) {
    gpr[code.info] = load(walk, base + amount, 8);
  } else if (code.opcode == SAVE_XMM || code.opcode == SAVE_XMM_FAR) {
    const uint64_t slot = base + amount;
    walk->context->xmm[code.info][0] = load(walk, slot, 8);
    walk->context->xmm[code.info][1] = load(walk, slot + 8, 8);
  } else if (code.opcode == MACHINE_FRAME) {
    pop_machine_frame(walk, gpr[UNSPOOL_RSP] + (code.info != 0 ? 8 : 0));
  }
}

static void undo_prologs(struct walk* walk, struct record record) {
  const uint64_t base = frame_base(walk, &record);
  bool has_machine_frame = false;
  int links = 0;
  do {
    struct code code;
    for (uint32_t slot = 0; slot < record.slots && !walk->failed; slot += code.slots) {
      code = code_at(walk, &record, slot);
      if (walk->rva - record.entry.begin >= code.offset) {
        undo(walk, &record, code, base);
        has_machine_frame = code.opcode == MACHINE_FRAME;
      }
    }
  } while (follow_chain(walk, &record, &links));
  if (!has_machine_frame) {
    walk->context->rip = pop(walk);
  }
}

static int unwind(void* state, const struct unspool_module* module, const struct unspool_memory* memory,
                  struct unspool_context* context) {
  (void)state;
  struct walk walk = {module, memory, context, (uint32_t)(context->rip - module->image_base), false};
  struct record record;
  if (!find_record(&walk, walk.rva, &record)) {
    context->rip = pop(&walk);
    return !walk.failed;
  }
  const bool has_list = record.version == 2;
  const bool in_epilog = has_list ? record.slots != 0 && finish_listed_epilog(&walk, &record)
                                  : finish_matched_epilog(&walk, &record);
  if (!in_epilog) {
    undo_prologs(&walk, record);
  }
  return !walk.failed;
}

const struct unspool_plugin* unspool_plugin_v1(void) {
  static const struct unspool_plugin plugin = {
      .gprs = UNSPOOL_NONVOLATILE_GPRS, .xmms = UNSPOOL_NONVOLATILE_XMMS, .unwind = unwind};
  return &plugin;
}
