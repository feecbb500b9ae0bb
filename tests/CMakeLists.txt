find_package(GTest REQUIRED)
find_package(nlohmann_json REQUIRED)
include(GoogleTest)

include(Tools.cmake)

# windows_file(OUTPUT COMMAND...). Arguments that are files in this folder, or other outputs, are its inputs. If
# something that it takes is missing, so is the output.
function(windows_file output)
  foreach(word IN LISTS ARGN)
    if(word IN_LIST missing_tools)
      set(missing_tools ${missing_tools} ${output} PARENT_SCOPE)
      return()
    elseif(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${word})
      set(word ${CMAKE_CURRENT_SOURCE_DIR}/${word})
      list(APPEND inputs ${word})
    elseif(word IN_LIST windows_files)
      list(APPEND inputs ${word})
    endif()
    list(APPEND command ${word})
  endforeach()
  add_custom_command(OUTPUT ${output} COMMAND ${command} -o ${output} DEPENDS ${inputs} VERBATIM)
  set(windows_files ${windows_files} ${output} PARENT_SCOPE)
endfunction()

set(warnings -Wall -Wextra $<IF:$<BOOL:${UNSPOOL_WERROR}>,-Werror,-Wno-error>)
foreach(name seh handler jit)
  windows_file(${name}.obj ${CLANG} --target=x86_64-w64-windows-gnu -fms-extensions -O1 ${warnings} -c emu/windows/${name}.c)
endforeach()
windows_file(programs.dll ${MINGW_GXX} -O1 ${warnings} -shared -static -Wl,--export-all-symbols seh.obj handler.obj jit.obj
             emu/windows/frames.s emu/windows/throw.cpp -lntdll)
# MinGW has no import library for __CxxFrameHandler4, so these link against Wine's own DLLs.
windows_file(handler_data.dll ${MINGW_GXX} -O1 ${warnings} -shared -static -Wl,--export-all-symbols emu/windows/handler_data.s
             emu/windows/throw_int.cpp ${WINE_VCRUNTIME140_1} ${WINE_VCRUNTIME140})
windows_file(call_entries.exe ${MINGW_GCC} -O1 ${warnings} support/windows/call_entries.c)
windows_file(step_case.exe ${MINGW_GCC} -O1 ${warnings} support/windows/step_case.c)
windows_file(sample.dll ${MINGW_GCC} -shared -nostdlib -s -Wl,-e,0,--no-insert-timestamp support/windows/sample.s)
add_custom_target(unspool_windows_files DEPENDS ${windows_files})
add_subdirectory(unwinders)

add_library(unspool_test_support STATIC support/needs.cpp support/programs.cpp)
list(JOIN missing_tools " " missing_names)
unspool_configure(unspool_test_support)
target_link_libraries(unspool_test_support PUBLIC unspool::fuzz)
target_compile_definitions(
  unspool_test_support
  PUBLIC SOURCE_DIR="${PROJECT_SOURCE_DIR}" TESTS_DIR="${CMAKE_CURRENT_BINARY_DIR}"
         UNSPOOL_PROGRAM="$<TARGET_FILE:unspool>" CLANG_PROGRAM="${CLANG}" WINE_PROGRAM="${WINE}"
         WINE_NTDLL="${WINE_NTDLL}" ZLIB_DLL="${ZLIB_DLL}" LIBSTDCXX_DLL="${LIBSTDCXX_DLL}"
         WINE_DBGHELP="${WINE_DBGHELP}" SAMPLE_DLL="${CMAKE_CURRENT_BINARY_DIR}/sample.dll"
  PRIVATE MISSING_TOOLS="${missing_names}")
add_dependencies(unspool_test_support unspool unspool_windows_files unspool_test_plugins)

add_executable(unspool_tests)
unspool_unit(
  unspool_tests decode
  decode/binary_test.cpp
  decode/builder_test.cpp
  decode/epilog_test.cpp
  decode/function_tables_test.cpp
  decode/handler_data_test.cpp
  decode/object_layout_test.cpp
  decode/object_table_test.cpp
  decode/row_search_test.cpp
  decode/unwind_info_test.cpp
  decode/unwinder_test.cpp
  decode/version3_test.cpp
  fuzz/campaign_parts_test.cpp
  fuzz/cases_test.cpp
  fuzz/generator_test.cpp
  fuzz/paths_test.cpp
  fuzz/round_trip_test.cpp
  fuzz/targets_test.cpp
  fuzz/version3_targets_test.cpp)
unspool_unit(
  unspool_tests emu
  ../docs/examples/jit_test.cpp
  emu/apx_test.cpp
  emu/byte_map_test.cpp
  emu/call_check_test.cpp
  emu/callees_test.cpp
  emu/case_file_test.cpp
  emu/checker_test.cpp
  emu/cpu_test.cpp
  emu/diagnosis_test.cpp
  emu/doubts_test.cpp
  emu/explorer_test.cpp
  emu/handler_check_test.cpp
  emu/handler_runs_test.cpp
  emu/jit_diagnosis_test.cpp
  emu/labelled_cases_test.cpp
  emu/loops_test.cpp
  emu/names_test.cpp
  emu/ntdll_unwinder_test.cpp
  emu/programs_test.cpp
  emu/repair_test.cpp
  emu/run_test.cpp
  emu/subprocess_test.cpp
  emu/thread_test.cpp
  emu/unwinders_test.cpp
  support/checking.cpp
  support/trapping_cpu.cpp)
unspool_unit(
  unspool_tests cli
  cli/advice_test.cpp
  cli/campaign_test.cpp
  cli/check_test.cpp
  cli/commands_test.cpp
  cli/compilers_test.cpp
  cli/repair_command_test.cpp
  cli/reports_test.cpp
  cli/version3_commands_test.cpp
  unwinders/blame_test.cpp
  unwinders/debuggers_test.cpp)
unspool_unit(
  unspool_tests users
  cli/c_interface_test.cpp
  cli/inputs_test.cpp
  cli/known_faults_test.cpp
  cli/manual_test.cpp
  cli/outputs_test.cpp
  cli/waivers_test.cpp
  compatibility/compatibility_test.cpp)

# A program of a user's, which the tests run.
function(users_program name source library)
  add_executable(${name} ${source})
  unspool_configure(${name})
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PRIVATE ${library})
  # A sanitizer's flags are those of C++.
  set_target_properties(${name} PROPERTIES LINKER_LANGUAGE CXX UNITY_BUILD OFF)
  add_dependencies(unspool_tests ${name})
endfunction()

users_program(first_release_program compatibility/0.1.0/program.cpp unspool::emu)
users_program(c_host cli/hosts/host.c unspool::c)
find_path(XBYAK_INCLUDE_DIR xbyak/xbyak.h)
if(XBYAK_INCLUDE_DIR)
  users_program(check_xbyak ../docs/examples/check_xbyak.cpp unspool::c)
  target_include_directories(check_xbyak SYSTEM PRIVATE ${XBYAK_INCLUDE_DIR})
endif()

unspool_configure(unspool_tests)
# The tests' own code takes no time to run, and three times as long to optimise.
target_compile_options(unspool_tests PRIVATE -O0)
target_compile_options(unspool_test_support PRIVATE -O0)
target_link_libraries(unspool_tests PRIVATE unspool_test_support GTest::gmock GTest::gtest_main nlohmann_json::nlohmann_json)
gtest_discover_tests(unspool_tests DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 600)

if(UNSPOOL_BENCHMARKS)
  add_subdirectory(bench)
endif()
