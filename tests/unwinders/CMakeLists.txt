# Faulty unwinders: each is the example plug-in with one piece of its text replaced.
set(example ${PROJECT_SOURCE_DIR}/docs/examples/example_plugin.c)
set(example2 ${PROJECT_SOURCE_DIR}/docs/examples/example_plugin2.c)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${example} ${example2})
file(READ ${example} example_text)
add_custom_target(unspool_test_plugins)

function(add_plugin folder name source)
  add_library(plugin_${name} MODULE ${source})
  target_include_directories(plugin_${name} PRIVATE ${PROJECT_SOURCE_DIR}/emu/check/unwinders ${PROJECT_SOURCE_DIR}/docs/examples)
  set_target_properties(plugin_${name} PROPERTIES PREFIX "" OUTPUT_NAME ${name} UNITY_BUILD OFF
                                                  LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/${folder})
  add_dependencies(unspool_test_plugins plugin_${name})
endfunction()

function(add_variant folder name right wrong)
  string(FIND "${example_text}" "${right}" first)
  string(FIND "${example_text}" "${right}" last REVERSE)
  if(first EQUAL -1 OR NOT first EQUAL last)
    message(FATAL_ERROR "${name}: the example plug-in must hold `${right}` exactly once")
  endif()
  string(REPLACE "${right}" "${wrong}" text "${example_text}")
  file(CONFIGURE OUTPUT ${name}.c CONTENT "${text}" @ONLY)
  add_plugin(${folder} ${name} ${CMAKE_CURRENT_BINARY_DIR}/${name}.c)
  target_compile_options(plugin_${name} PRIVATE -O0 -w)
  set_target_properties(plugin_${name} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
endfunction()

function(plant name right wrong)
  add_variant(planted ${name} "${right}" "${wrong}")
endfunction()

add_plugin(. example ${example})
unspool_configure(plugin_example)

# Mistakes that real unwinders have made. Wine:
plant(no-epilog-in-prolog "if (!has_codes ||" "if (!has_codes || walk->rva - record->entry.begin < record->prolog_size ||")
plant(no-epilog-in-empty-fragment "if (!has_codes ||" "if (record->slots == 0 ||")
plant(ret-immediate-added "for (uint32_t at = first_pop; at != ending;) {"
      "if (image(walk, ending, 1) == 0xc2 && first_pop == ending) { walk->context->rip = pop(walk); walk->context->gpr[UNSPOOL_RSP] += image(walk, ending + 1, 2); return true; } for (uint32_t at = first_pop; at != ending;) {")
plant(bnd-unknown "== 0xf2 ? 1 : 0" "== 0x100 ? 1 : 0")
plant(direct-tail-call-unknown "return !find_record(walk, target, &other) ||" "return 0 && !find_record(walk, target, &other) &&")
plant(self-tail-call-unknown "if (target == start) {" "if (0) {")
plant(slot-tail-call-unknown "(first == 0xff && second == 0x25)" "0")
plant(rex-tail-call-unknown "returns || is_marked_jump" "returns")
plant(only-rex-48 "(first & 0xf8) == 0x48" "first == 0x48")
plant(sibling-jump-is-tail-call "start_of(walk, other, &ignored) != start" "1")
# ReactOS:
plant(scan-stops-at-entry-end "if (!has_codes ||" "if (!has_codes || (walk->rva < record->entry.end && ending >= record->entry.end) ||")
plant(ret-only-as-last-byte "returns = first == 0xc3" "returns = (first == 0xc3 && at + 1 == record->entry.end)")
plant(rep-ret-unknown "(first == 0xf3 && second == 0xc3)" "0")
plant(saves-from-running-rsp "undo(walk, &record, code, base)" "undo(walk, &record, code, walk->context->gpr[UNSPOOL_RSP])")
plant(far-saves-scaled "code.slots == 2 ? scale" "code.slots == 2 || code.opcode != ALLOC_LARGE ? scale")
plant(indirect-entries-ignored "(entry.unwind_info & 1) != 0" "0")
plant(unknown-opcode-loops "walk->failed || code.slots == 0" "walk->failed")
# GDB:
plant(plain-pops-to-high-registers "((first & rex) << 3)" "8")
plant(rel32-tail-call-unknown "first == 0xe9" "first == 0xec")
plant(only-register-tail-calls "(third & 0x38) == 0x20" "(third & 0xf8) == 0xe0")
plant(save-base-without-frame-offset "is_set ? gpr[record->frame_register] - record->frame_offset" "is_set ? gpr[record->frame_register]")
plant(xmm-offset-subtracted "slot = base + amount" "slot = base - amount")
# LLDB:
plant(no-epilogs "if (!has_codes ||" "if (1 ||")
plant(allocation-added-to-frame-register "gpr[UNSPOOL_RSP] = gpr[record->frame_register] - record->frame_offset"
      "gpr[UNSPOOL_RSP] = gpr[record->frame_register] - record->frame_offset + (code_at(walk, record, 0).opcode == ALLOC_SMALL && walk->rva - record->entry.begin >= record->prolog_size ? 8 * (code_at(walk, record, 0).info + 1) : 0)")
# pe-unwind-info:
plant(lea-displacement-unsigned "(int8_t)image(walk, at + 3, 1)" "(uint8_t)image(walk, at + 3, 1)")
plant(local-jump-is-tail-call "target < record->entry.end) {" "target < record->entry.end) { return true;")
plant(only-plain-memory-tail-calls "(third & 0x38) == 0x20" "(third & 0xf8) == 0x20")
plant(unmarked-memory-jump-is-tail-call "second == 0x25" "(second & 0xf8) == 0x20")
plant(epilog-distance-from-opcode "(code.info << 8)" "(code.opcode << 8)")
plant(chain-without-pad-slot "(record->slots + 1) & ~1U" "record->slots")
# Others:
plant(frame-register-applied-forwards "gpr[UNSPOOL_RSP] = gpr[record->frame_register] - record->frame_offset"
      "gpr[record->frame_register] = gpr[UNSPOOL_RSP] + record->frame_offset")
plant(frame-register-ignored-at-offset-0 "(code.opcode == SET_FPREG) {" "(code.opcode == SET_FPREG && record->frame_offset != 0) {")
plant(saves-clamped-to-frame "gpr[code.info] = load(walk, base + amount, 8)"
      "{ uint64_t size = 0; struct code c; for (uint32_t s = 0; s < record->slots; s += c.slots) { c = code_at(walk, record, s); size += c.opcode == ALLOC_SMALL ? 8 * (c.info + 1) : c.opcode == ALLOC_LARGE ? (uint64_t)c.operand * (c.slots == 2 ? 8 : 1) : 0; } gpr[code.info] = load(walk, base + ((record->flags & CHAINED) == 0 && amount > size ? size : amount), 8); }")
plant(32-bit-allocation-scaled "code.slots == 2 ? scale" "code.slots == 2 || code.opcode == ALLOC_LARGE ? scale")
plant(scan-starts-one-byte-early "release_stack(walk, record, walk->rva)" "release_stack(walk, record, walk->rva - 1)")
plant(return-address-popped-twice "if (!in_epilog) {" "if (in_epilog) { context->rip = pop(&walk); } else {")
plant(machine-frame-error-code-ignored "(code.info != 0 ? 8 : 0)" "0")

# Unwinders that do not play by the rules.
add_variant(unruly crashes "(void)state;" "*(volatile int*)state = 1;")
add_variant(unruly exits "(void)state;" "extern void exit(int); exit(7);")
add_variant(unruly hangs "(void)state;" "for (;;) {}")
add_variant(unruly reads-wild "(void)state;" "char byte; memory->read(memory, 0x1234, &byte, 1);")
add_variant(unruly no-entry-point "unspool_plugin_v1" "something_else")
# Two bugs in one.
string(REPLACE "(first == 0xf3 && second == 0xc3)" "0" example_text "${example_text}")
add_variant(unruly two-bugs "((first & rex) << 3)" "8")
file(READ ${example} example_text)
# It restores XMM registers wrongly, and does not claim to restore them.
string(REPLACE "slot = base + amount" "slot = base" example_text "${example_text}")
add_variant(unruly no-xmm ".xmms = UNSPOOL_NONVOLATILE_XMMS" ".xmms = 0")

# The same for the second interface.
add_plugin(. example2 ${example2})
unspool_configure(plugin_example2)
file(READ ${example2} example_text)
# ReactOS's first two:
plant(handler-in-prolog " && !is_in_prolog" "")
plant(handler-of-fragment "while (follow_chain(walk, &record, &links))" "while (0)")
plant(handler-in-epilog "if (!is_in_epilog) {" "if (is_in_epilog) { find_handler(walk, record, frame); } else {")
plant(handler-of-any-type "& frame->handler_type" "& 3")
plant(handler-data-is-handler "+ trailer + 4" "+ trailer")
plant(establisher-without-offset "= frame_base(walk, &record)" "= frame_base(walk, &record) + record.frame_offset")
plant(establisher-is-rsp "frame->establisher_frame = frame_base(walk, &record);" "")
plant(return-address-moved-back "(context.rip - module->image_base)" "(context.rip - module->image_base - 8 * frame->is_return_address)")

# Right, in ways that differ from the example's.
add_variant(unruly windows-11 "if (!is_in_epilog) {"
            "if (is_in_epilog && record.frame_register != 0 && record.version == 1) { frame->establisher_frame = walk->context->gpr[UNSPOOL_RSP] - 8; } if (!is_in_epilog) {")
add_variant(unruly refuses-opcode-7 "frame->establisher_frame = frame_base(walk, &record);"
            "frame->establisher_frame = frame_base(walk, &record); if (record.slots != 0 && code_at(walk, &record, 0).opcode == SPARE) { walk->failed = true; }")
add_variant(unruly wants-a-file "(void)state;"
            "extern int strcmp(const char*, const char*); int named = 0; for (size_t i = 0; i < module->section_count; ++i) { named += !strcmp(module->sections[i].name, \".text\") + !strcmp(module->sections[i].name, \".pdata\"); } if (named != 2 || module->file[0] != 'M') { return UNSPOOL_GAVE_UP; }")
add_variant(unruly declines-all "(void)state;" "return UNSPOOL_UNSUPPORTED;")
add_variant(unruly no-return-addresses "(void)state;" "if (frame->is_return_address) { return UNSPOOL_GAVE_UP; }")
# It fails wherever it needs what it says that it lacks.
file(READ ${example} first_example)
string(REPLACE "#include \"example_plugin.c\"" "${first_example}" example_text "${example_text}")
string(REPLACE "UNSPOOL_LACKS_VERSION_3" "UNSPOOL_LACKS_VERSION_3 | UNSPOOL_LACKS_VERSION_2 | UNSPOOL_LACKS_CHAINS | UNSPOOL_LACKS_PROLOGS"
               example_text "${example_text}")
string(REPLACE "++*links > MOST_LINKS" "true" example_text "${example_text}")
string(REPLACE "if (walk->rva - record.entry.begin >= code.offset) {" "{" example_text "${example_text}")
add_variant(unruly lacks-much " && record.version != 2" "")
file(READ ${example2} example_text)
# It knows no epilogs, and says so.
string(REPLACE ": finish_matched_epilog(walk, &record)" ": 0" example_text "${example_text}")
add_variant(unruly lacks-epilogs "UNSPOOL_LACKS_VERSION_3" "UNSPOOL_LACKS_VERSION_3 | UNSPOOL_LACKS_EPILOGS")
