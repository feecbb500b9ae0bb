# A user's project. It takes an installed unspool, or fetches the one at UNSPOOL_URL.
cmake_minimum_required(VERSION 3.25)
project(consumer LANGUAGES C CXX)
enable_testing()

if(UNSPOOL_URL)
  include(FetchContent)
  FetchContent_Declare(unspool GIT_REPOSITORY "${UNSPOOL_URL}" GIT_TAG "${UNSPOOL_TAG}")
  FetchContent_MakeAvailable(unspool)
else()
  find_package(unspool REQUIRED COMPONENTS program plugin c decode emu fuzz)
endif()
find_package(GTest REQUIRED)
set(zlib /usr/x86_64-w64-mingw32/lib/zlib1.dll)

add_test(NAME program COMMAND unspool::unspool check ${zlib})
set_tests_properties(program PROPERTIES PASS_REGULAR_EXPRESSION "[1-9][0-9]+ correct")

add_executable(jit_test ${EXAMPLES}/jit_test.cpp)
target_link_libraries(jit_test PRIVATE unspool::emu GTest::gtest_main)
add_test(NAME jit COMMAND jit_test)

add_executable(check_jit ${EXAMPLES}/check_jit.c)
target_link_libraries(check_jit PRIVATE unspool::c)
add_test(NAME c COMMAND check_jit)

add_library(plugin MODULE ${EXAMPLES}/example_plugin.c)
target_link_libraries(plugin PRIVATE unspool::plugin)
add_test(NAME plugin COMMAND unspool::unspool conformance --count 50 --unwinder plugin:$<TARGET_FILE:plugin>)

add_executable(count_entries count_entries.cpp)
target_link_libraries(count_entries PRIVATE unspool::decode)
target_link_options(count_entries PRIVATE LINKER:--no-as-needed)
add_test(NAME decode COMMAND count_entries ${zlib})
set_tests_properties(decode PROPERTIES PASS_REGULAR_EXPRESSION "^[1-9][0-9]+ entries")
add_test(NAME decode_needs_no_unicorn COMMAND ldd $<TARGET_FILE:count_entries>)
set_tests_properties(decode_needs_no_unicorn PROPERTIES FAIL_REGULAR_EXPRESSION unicorn)

if(CMAKE_CXX_COMPILER_ID STREQUAL Clang)
  add_executable(fuzz_plugin ${EXAMPLES}/example_plugin.c)
  target_link_libraries(fuzz_plugin PRIVATE unspool::fuzz_generated unspool::plugin -fsanitize=fuzzer)
  target_compile_options(fuzz_plugin PRIVATE -fsanitize=fuzzer-no-link)
  add_test(NAME fuzz COMMAND fuzz_plugin -runs=200 -seed=1)
endif()
