/* The unwinder of example_plugin.c behind the second interface, with what exception dispatch needs: the
 * handler, its data and the establisher frame.
 *
 *   cc -shared -fPIC -I emu/check/unwinders docs/examples/example_plugin2.c -o example2.so */
#include "example_plugin.c"

/* The handler is the primary record's. It does not apply in that record's prolog, nor in an epilog. */
static void find_handler(struct walk* walk, struct record record, struct unspool_frame2* frame) {
  int links = 0;
  while (follow_chain(walk, &record, &links)) {
  }
  const bool is_in_prolog = walk->rva - record.entry.begin < record.prolog_size;
  if ((record.flags & frame->handler_type) != 0 && !is_in_prolog) {
    const uint32_t trailer = record.entry.unwind_info + 4 + (2 * ((record.slots + 1) & ~1U));
    frame->handler = walk->module->image_base + image(walk, trailer, 4);
    frame->handler_data = walk->module->image_base + trailer + 4;
  }
}

static void unwind_frame(struct walk* walk, struct unspool_frame2* frame) {
  struct record record;
  frame->establisher_frame = walk->context->gpr[UNSPOOL_RSP];
  if (!find_record(walk, walk->rva, &record)) {
    walk->context->rip = pop(walk);
    return;
  }
  frame->establisher_frame = frame_base(walk, &record);
  const bool is_in_epilog = record.version == 2 ? record.slots != 0 && finish_listed_epilog(walk, &record)
                                                : finish_matched_epilog(walk, &record);
  if (!is_in_epilog) {
    undo_prologs(walk, record);
    find_handler(walk, record, frame);
  }
}

static void copy_words(uint64_t* to, const uint64_t* from, size_t count) {
  for (size_t index = 0; index < count; ++index) {
    to[index] = from[index];
  }
}

static int unwind2(void* state, const struct unspool_module2* module, const struct unspool_memory* memory,
                   struct unspool_frame2* frame) {
  (void)state;
  const struct unspool_module table = {module->image_base, NULL, 0, module->functions,
                                       module->function_count};
  struct unspool_context context = {.rip = frame->context.rip};
  copy_words(context.gpr, frame->context.gpr, 16);
  for (int reg = 0; reg < 16; ++reg) {
    copy_words(context.xmm[reg], frame->context.xmm[reg], 2);
  }
  struct walk walk = {&table, memory, &context, (uint32_t)(context.rip - module->image_base), false};
  unwind_frame(&walk, frame);
  frame->context.rip = context.rip;
  copy_words(frame->context.gpr, context.gpr, 16);
  for (int reg = 0; reg < 16; ++reg) {
    copy_words(frame->context.xmm[reg], context.xmm[reg], 2);
  }
  return walk.failed ? UNSPOOL_GAVE_UP : UNSPOOL_UNWOUND;
}

const struct unspool_plugin2* unspool_plugin_v2(void) {
  static const struct unspool_plugin2 plugin = {
      .gprs = UNSPOOL_NONVOLATILE_GPRS,
      .xmms = UNSPOOL_NONVOLATILE_XMMS,
      .outputs = UNSPOOL_GIVES_HANDLER | UNSPOOL_GIVES_HANDLER_DATA | UNSPOOL_GIVES_ESTABLISHER_FRAME,
      .lacks = UNSPOOL_LACKS_VERSION_3,
      .unwind = unwind2};
  return &plugin;
}
