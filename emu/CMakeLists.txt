find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(zydis REQUIRED)
pkg_check_modules(UNSPOOL_UNICORN REQUIRED IMPORTED_TARGET GLOBAL unicorn>=2.0.1)
set(unicorn PkgConfig::UNSPOOL_UNICORN)
if(UNSPOOL_STATIC_UNICORN)
  find_library(UNICORN_ARCHIVE libunicorn.a HINTS ${UNSPOOL_UNICORN_LIBDIR} REQUIRED)
  set(unicorn ${UNICORN_ARCHIVE} m)
endif()

unspool_library(emu)
# The files that call each other for every instruction stand together.
unspool_unit(
  unspool_emu exploring
  check/comparison.cpp
  check/conduct.cpp
  check/trial.cpp
  execute/algebra.cpp
  execute/apx.cpp
  execute/arithmetic.cpp
  execute/data_memory.cpp
  execute/machine.cpp
  execute/vectors.cpp
  explore/callees.cpp
  explore/entry_state.cpp
  explore/explorer.cpp
  explore/flow_graph.cpp
  explore/function_index.cpp
  explore/handlers.cpp
  explore/indirect_jumps.cpp
  explore/jump_table.cpp
  explore/ledger.cpp
  explore/ordering.cpp
  explore/parts.cpp
  explore/path.cpp
  explore/rehearsals.cpp
  explore/resumptions.cpp
  explore/rough_loops.cpp
  explore/schedule.cpp
  explore/transfers.cpp
  machine/calculator.cpp
  machine/decoder.cpp
  state/facts.cpp
  state/join.cpp
  state/progression.cpp
  state/snapshot.cpp
  state/stack.cpp
  state/symbols.cpp)
unspool_unit(
  unspool_emu machine
  host/demangle.cpp
  host/files.cpp
  host/janitor.cpp
  host/subprocess.cpp
  host/text.cpp
  host/wine.cpp
  machine/apx/lowering.cpp
  machine/apx/pieces.cpp
  machine/cpu.cpp
  machine/form_builder.cpp
  machine/records.cpp
  machine/stand_in.cpp
  machine/stepping_cpu.cpp
  machine/trusted_cpu.cpp
  machine/unicorn.cpp)
unspool_unit(
  unspool_emu checking
  check/byte_map.cpp
  check/byte_set.cpp
  check/call_graph.cpp
  check/checker.cpp
  check/conventions.cpp
  check/diagnosis.cpp
  check/discovery.cpp
  check/doubts.cpp
  check/episode_log.cpp
  check/function_check.cpp
  check/leftovers.cpp
  check/listing.cpp
  check/module_check.cpp
  check/open_points.cpp
  host/parallel.cpp
  check/reordering.cpp
  check/report.cpp
  check/rules.cpp
  check/runtime_check.cpp
  check/selection.cpp
  check/trials.cpp)
unspool_unit(
  unspool_emu judging
  check/calls/call_check.cpp
  check/calls/callee_needs.cpp
  check/calls/guard_page.cpp
  check/calls/live_data.cpp
  check/calls/stack_log.cpp
  check/calls/stack_use.cpp
  check/handlers/deliveries.cpp
  check/handlers/frame_layout.cpp
  check/handlers/handled_code.cpp
  check/handlers/handler_check.cpp
  check/handlers/ranges.cpp
  check/handlers/routines.cpp
  check/handlers/targets.cpp)
unspool_unit(
  unspool_emu inputs
  inputs/case_file.cpp
  inputs/case_layout.cpp
  inputs/case_pseudo_operations.cpp
  inputs/case_reader.cpp
  inputs/case_writer.cpp
  inputs/inputs.cpp
  inputs/names.cpp
  inputs/shard.cpp
  inputs/sources.cpp
  policy/baseline.cpp
  policy/baseline_matching.cpp
  policy/fault_evidence.cpp
  policy/fault_shapes.cpp
  policy/file_name.cpp
  policy/fingerprint.cpp
  policy/known_faults.cpp
  policy/policy.cpp
  policy/sketch.cpp
  policy/suppressions.cpp)
unspool_unit(
  unspool_emu repairing
  repair/advice/advice.cpp
  repair/advice/dialect.cpp
  repair/advice/entrances.cpp
  repair/advice/placement.cpp
  repair/advice/rehousing.cpp
  repair/advice/revision.cpp
  repair/advice/source_patch.cpp
  repair/advice/source_text.cpp
  repair/atlas.cpp
  repair/encoding.cpp
  repair/epilogs.cpp
  repair/files.cpp
  repair/fitting.cpp
  repair/fragments.cpp
  repair/jit_tables.cpp
  repair/obstacles.cpp
  repair/plan.cpp
  repair/planner.cpp
  repair/prologs.cpp
  repair/proposal.cpp
  repair/repair.cpp
  repair/survey.cpp
  repair/territory.cpp
  repair/true_frame.cpp)
unspool_unit(
  unspool_emu running
  run/dispatcher.cpp
  run/guest_memory.cpp
  run/heap.cpp
  run/injection.cpp
  run/jit_diagnosis.cpp
  run/libraries.cpp
  run/linkage.cpp
  run/loader.cpp
  run/process.cpp
  run/process_checks.cpp
  run/run.cpp
  run/shadow_stack.cpp
  run/start.cpp
  run/thread.cpp
  run/thread_apx.cpp
  run/thread_integers.cpp
  run/thread_x87.cpp
  run/wine_frames.cpp)
unspool_unit(
  unspool_emu system
  run/system/c_handler.cpp
  run/system/characters.cpp
  run/system/exceptions.cpp
  run/system/lifetime.cpp
  run/system/math.cpp
  run/system/memory.cpp
  run/system/modules.cpp
  run/system/numbers.cpp
  run/system/printf.cpp
  run/system/scanf.cpp
  run/system/services.cpp
  run/system/stdio.cpp
  run/system/strings.cpp
  run/system/threads.cpp
  run/system/time.cpp)
unspool_unit(
  unspool_emu unwinders
  check/blame/examiner.cpp
  check/blame/judgement.cpp
  check/blame/transcript.cpp
  unwinders/debuggers/dbghelp.cpp
  unwinders/debuggers/debuggers.cpp
  unwinders/debuggers/gdb.cpp
  unwinders/debuggers/gdb_stub.cpp
  unwinders/debuggers/lldb.cpp
  unwinders/image.cpp
  unwinders/isolation.cpp
  unwinders/minidump.cpp
  unwinders/ntdll_image.cpp
  unwinders/ntdll_unwinder.cpp
  unwinders/plugin_unwinder.cpp
  unwinders/unwinder.cpp)
target_link_libraries(
  unspool_emu
  PUBLIC unspool::decode Zydis::Zydis Threads::Threads
  PRIVATE ${unicorn} ${CMAKE_DL_LIBS})
# In files of this size GCC uses up its allowance for inlining before it comes to the smallest functions.
target_compile_options(unspool_emu PRIVATE $<$<CXX_COMPILER_ID:GNU>:--param=inline-unit-growth=200>)
# The inner loops gain 3% by -O3, at which GCC 14 sees indexes in fmt that cannot happen.
set_source_files_properties(${CMAKE_CURRENT_BINARY_DIR}/CMakeFiles/unspool_emu.dir/Unity/unity_exploring_cxx.cxx
                            PROPERTIES COMPILE_OPTIONS "$<$<CONFIG:Release>:-O3;-Wno-array-bounds>")
unspool_public_headers(emu check/checker.h check/report.h check/rules.h explore/register_set.h explore/turn.h
                       repair/jit_tables.h)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS unwinders/debuggers/windows/walker.c)
file(READ unwinders/debuggers/windows/walker.c walker)
file(CONFIGURE OUTPUT walker.inc CONTENT "R\"walker(@walker@)walker\"\n" @ONLY)
target_include_directories(unspool_emu PRIVATE ${CMAKE_CURRENT_BINARY_DIR})

add_library(unspool_plugin INTERFACE)
add_library(unspool::plugin ALIAS unspool_plugin)
set_target_properties(unspool_plugin PROPERTIES EXPORT_NAME plugin)
target_sources(unspool_plugin INTERFACE FILE_SET HEADERS BASE_DIRS check/unwinders FILES check/unwinders/unspool_plugin.h)
