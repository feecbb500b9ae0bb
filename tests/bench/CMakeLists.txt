find_package(benchmark REQUIRED)

add_custom_command(
  OUTPUT ../wine_baseline.exe
  COMMAND ${MINGW_GCC} -O2 ${warnings} ${CMAKE_CURRENT_SOURCE_DIR}/windows/wine_baseline.c -o ../wine_baseline.exe
  DEPENDS windows/wine_baseline.c)

add_executable(unspool_bench speed_bench.cpp planted_bugs_bench.cpp ../wine_baseline.exe)
target_link_libraries(unspool_bench PRIVATE benchmark::benchmark_main)
add_executable(unspool_survey survey.cpp dispatch_model.cpp planted_changes.cpp planted_handler_changes.cpp)

foreach(target unspool_bench unspool_survey)
  unspool_configure(${target})
  target_link_libraries(${target} PRIVATE unspool_test_support)
  target_compile_definitions(${target} PRIVATE BINARIES_DIR="${PROJECT_BINARY_DIR}/binaries")
  set_target_properties(${target} PROPERTIES EXCLUDE_FROM_ALL ON)
endforeach()

add_executable(unspool_paths_survey EXCLUDE_FROM_ALL paths_survey.cpp)
unspool_configure(unspool_paths_survey)
target_link_libraries(unspool_paths_survey PRIVATE unspool::fuzz)
