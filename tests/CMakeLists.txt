find_package(GTest REQUIRED)
find_package(nlohmann_json REQUIRED)
include(GoogleTest)

find_program(MINGW_GCC x86_64-w64-mingw32-gcc REQUIRED)
find_program(MINGW_GXX x86_64-w64-mingw32-g++ REQUIRED)
find_program(CLANG NAMES clang-19 clang REQUIRED)
find_program(WINE wine64 HINTS /usr/lib/wine REQUIRED)
find_file(WINE_NTDLL ntdll.dll HINTS /usr/lib/x86_64-linux-gnu/wine/x86_64-windows REQUIRED)
find_file(ZLIB_DLL zlib1.dll HINTS /usr/x86_64-w64-mingw32/lib REQUIRED)
execute_process(COMMAND ${MINGW_GCC} -print-file-name=libstdc++-6.dll OUTPUT_VARIABLE libstdcxx_dll
                OUTPUT_STRIP_TRAILING_WHITESPACE)

# windows_file(OUTPUT COMMAND...). Arguments that are files in this folder, or other outputs, are its inputs.
function(windows_file output)
  foreach(word IN LISTS ARGN)
    if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${word})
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
get_filename_component(wine_dlls ${WINE_NTDLL} DIRECTORY)
windows_file(handler_data.dll ${MINGW_GXX} -O1 ${warnings} -shared -static -Wl,--export-all-symbols emu/windows/handler_data.s
             emu/windows/throw_int.cpp ${wine_dlls}/vcruntime140_1.dll ${wine_dlls}/vcruntime140.dll)
windows_file(call_entries.exe ${MINGW_GCC} -O1 ${warnings} support/windows/call_entries.c)
windows_file(step_case.exe ${MINGW_GCC} -O1 ${warnings} support/windows/step_case.c)
add_custom_target(unspool_windows_files DEPENDS ${windows_files})
add_subdirectory(unwinders)

add_library(unspool_test_support STATIC support/programs.cpp)
unspool_configure(unspool_test_support)
target_link_libraries(unspool_test_support PUBLIC unspool::fuzz)
target_compile_definitions(
  unspool_test_support
  PUBLIC SOURCE_DIR="${PROJECT_SOURCE_DIR}" TESTS_DIR="${CMAKE_CURRENT_BINARY_DIR}"
         UNSPOOL_PROGRAM="$<TARGET_FILE:unspool>" CLANG_PROGRAM="${CLANG}" WINE_PROGRAM="${WINE}"
         WINE_NTDLL="${WINE_NTDLL}" ZLIB_DLL="${ZLIB_DLL}" LIBSTDCXX_DLL="${libstdcxx_dll}")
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
unspool_configure(unspool_tests)
# The tests' own code takes no time to run, and three times as long to optimise.
target_compile_options(unspool_tests PRIVATE -O0)
target_compile_options(unspool_test_support PRIVATE -O0)
target_link_libraries(unspool_tests PRIVATE unspool_test_support GTest::gmock GTest::gtest_main nlohmann_json::nlohmann_json)
gtest_discover_tests(unspool_tests DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 600)

if(UNSPOOL_BENCHMARKS)
  add_subdirectory(bench)
endif()
