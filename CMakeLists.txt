cmake_minimum_required(VERSION 3.25)
project(
  unspool
  VERSION 0.1.0
  DESCRIPTION "Checks Windows x64 unwind tables at every instruction"
  LANGUAGES C CXX)

option(UNSPOOL_EMULATOR "Build what needs Unicorn: everything but the decode library" ON)
option(UNSPOOL_CLI "Build the unspool program" ON)
option(UNSPOOL_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
option(UNSPOOL_INSTALL "Add the rules that install and package it" ${PROJECT_IS_TOP_LEVEL})
option(UNSPOOL_BENCHMARKS "Build the benchmarks" OFF)
option(UNSPOOL_STATIC_UNICORN "Link libunicorn.a, as OSS-Fuzz wants" OFF)
option(UNSPOOL_SHARED_FMT "Link libfmt: quicker to build, but what is built then needs it" OFF)
option(UNSPOOL_UNITY "Compile several files as one" ON)
set(UNSPOOL_FUZZ_ENGINE "" CACHE STRING "Build the fuzz targets, linked with this, such as -fsanitize=fuzzer")
option(UNSPOOL_WERROR "Treat compiler warnings as errors" OFF)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

set(CMAKE_UNITY_BUILD ${UNSPOOL_UNITY})
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

include(GNUInstallDirs)
include(cli/cmake/Needs.cmake)
find_package(fmt REQUIRED)
set(unspool_fmt $<IF:$<BOOL:${UNSPOOL_SHARED_FMT}>,fmt::fmt,fmt::fmt-header-only>)

# Adds files that are compiled as one unit. Most of a small file's time goes to the headers.
function(unspool_unit target name)
  target_sources(${target} PRIVATE ${ARGN})
  set_source_files_properties(${ARGN} PROPERTIES UNITY_GROUP ${name})
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
endfunction()

# The settings that all of the project's own code is compiled with.
function(unspool_configure target)
  target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion
                                           -Wno-missing-field-initializers $<$<BOOL:${UNSPOOL_WERROR}>:-Werror>)
  # GCC 12 sees overlapping copies in std::string's operator+ that cannot happen.
  target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-restrict>)
  # Clang 19 blames us for libstdc++ 12's own use of get_temporary_buffer.
  target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:Clang>:-Wno-deprecated-declarations>)
  target_link_libraries(${target} PRIVATE $<BUILD_INTERFACE:${unspool_fmt}>)
endfunction()

function(unspool_library name)
  add_library(unspool_${name} STATIC)
  add_library(unspool::${name} ALIAS unspool_${name})
  set_target_properties(unspool_${name} PROPERTIES EXPORT_NAME ${name} POSITION_INDEPENDENT_CODE ON)
  target_compile_features(unspool_${name} PUBLIC cxx_std_20)
  target_compile_options(unspool_${name} PRIVATE -fno-semantic-interposition)
  # GCC copies contexts with `rep movsq`, which takes longer to start than memcpy takes to finish.
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_SYSTEM_PROCESSOR STREQUAL x86_64)
    target_compile_options(unspool_${name} PRIVATE -mstringop-strategy=libcall)
  endif()
  target_include_directories(unspool_${name} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}>
                                                    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}/unspool>)
  unspool_configure(unspool_${name})
endfunction()

# The headers that users may include, beside which all others are private and may change.
function(unspool_public_headers name)
  target_sources(unspool_${name} INTERFACE FILE_SET HEADERS BASE_DIRS ${PROJECT_SOURCE_DIR} FILES ${ARGN})
endfunction()

add_subdirectory(decode)
if(UNSPOOL_EMULATOR)
  if(UNSPOOL_FUZZ_ENGINE AND CMAKE_CXX_COMPILER_ID STREQUAL Clang)
    # The emulator compares labels and addresses, which tell a fuzzer nothing. Tracing them takes a sixth of the time.
    add_compile_options(-fno-sanitize-coverage=trace-cmp,indirect-calls,stack-depth -Wno-unused-command-line-argument)
  endif()
  add_subdirectory(emu)
  add_subdirectory(fuzz)
  if(UNSPOOL_CLI)
    add_subdirectory(cli)
    include(cli/cmake/UnspoolAddTest.cmake)
    include(cli/cmake/UnspoolRepair.cmake)
  endif()
endif()
if(UNSPOOL_INSTALL)
  include(cli/cmake/Install.cmake)
endif()
if(UNSPOOL_TESTS AND TARGET unspool)
  enable_testing()
  add_subdirectory(tests)
endif()
