unspool_library(fuzz)
unspool_unit(
  unspool_fuzz cases
  cases/code_edit.cpp
  cases/draft.cpp
  cases/essence.cpp
  cases/extract.cpp
  cases/loose_ends.cpp
  cases/minimize.cpp
  cases/replay.cpp
  conformance/causes.cpp
  conformance/circumstances.cpp
  conformance/conformance.cpp
  conformance/features.cpp
  exchange/answer_text.cpp
  exchange/compare.cpp
  exchange/export.cpp)
unspool_unit(
  unspool_fuzz compilers
  compilers/bug_folder.cpp
  compilers/bug_report.cpp
  compilers/campaign.cpp
  compilers/causes.cpp
  compilers/compilers.cpp
  compilers/diff.cpp
  compilers/examiner.cpp
  compilers/failures.cpp
  compilers/journal.cpp
  compilers/line_reduction.cpp
  compilers/plan.cpp
  compilers/programs.cpp
  compilers/reduction.cpp
  compilers/traced/diagnosis.cpp
  compilers/traced/generator.cpp
  compilers/traced/model.cpp
  compilers/traced/platform.cpp
  compilers/traced/recipe.cpp
  compilers/traced/shrink.cpp
  compilers/traced/source.cpp
  compilers/traced/tree.cpp
  compilers/wrong_runs.cpp)
foreach(name start.c imports.txt)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS compilers/traced/windows/${name})
  file(READ compilers/traced/windows/${name} text)
  file(CONFIGURE OUTPUT ${name}.inc CONTENT "R\"text(@text@)text\"\n" @ONLY)
endforeach()
target_include_directories(unspool_fuzz PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
unspool_unit(
  unspool_fuzz paths
  paths/assembler.cpp
  paths/calls.cpp
  paths/conditions.cpp
  paths/frames.cpp
  paths/layout.cpp
  paths/loops.cpp
  paths/oracle.cpp
  paths/round_trip.cpp
  paths/slips.cpp
  paths/statements.cpp
  paths/stores.cpp
  paths/subject.cpp
  paths/switches.cpp
  paths/tables.cpp
  paths/truth.cpp)
unspool_unit(
  unspool_fuzz targets
  generator/frame_emitter.cpp
  generator/frame_plan.cpp
  generator/generator.cpp
  generator/program.cpp
  generator/version3_frames.cpp
  mutation/other_tables.cpp
  mutation/record_mutator.cpp
  mutation/rewrites.cpp
  mutation/version3_mutator.cpp
  mutation/version3_rewrites.cpp
  targets/files_target.cpp
  targets/generated_target.cpp
  targets/mutated_target.cpp
  targets/paths_target.cpp
  targets/raw_target.cpp
  targets/targets.cpp)
target_link_libraries(unspool_fuzz PUBLIC unspool::emu)

add_executable(unspool_make_seeds EXCLUDE_FROM_ALL targets/make_seeds.cpp)
unspool_configure(unspool_make_seeds)
target_link_libraries(unspool_make_seeds PRIVATE unspool::fuzz)

# unspool::fuzz_TARGET is a whole fuzz target but for its engine. Another project links it with its own
# unwinder; with UNSPOOL_FUZZ_ENGINE, it becomes a program here.
foreach(target generated mutated raw files dispatch paths)
  add_library(unspool_fuzz_${target}_entry OBJECT targets/entry_points.cpp)
  add_library(unspool::fuzz_${target} ALIAS unspool_fuzz_${target}_entry)
  unspool_configure(unspool_fuzz_${target}_entry)
  target_link_libraries(unspool_fuzz_${target}_entry PUBLIC unspool::fuzz)
  target_compile_definitions(unspool_fuzz_${target}_entry PRIVATE UNSPOOL_TARGET="${target}"
                                                                  $<$<STREQUAL:${target},mutated>:UNSPOOL_BLOB_MUTATOR>)
  set_target_properties(unspool_fuzz_${target}_entry PROPERTIES EXPORT_NAME fuzz_${target} UNITY_BUILD OFF
                        EXCLUDE_FROM_ALL $<NOT:$<AND:$<BOOL:${UNSPOOL_INSTALL}>,$<IN_LIST:${target},generated$<SEMICOLON>mutated>>>)
  if(UNSPOOL_FUZZ_ENGINE)
    add_executable(unspool_fuzz_${target})
    add_dependencies(unspool_fuzz_${target} unspool_make_seeds)
    target_link_libraries(unspool_fuzz_${target} PRIVATE unspool::fuzz_${target} ${UNSPOOL_FUZZ_ENGINE})
  endif()
endforeach()
