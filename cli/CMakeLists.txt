find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
# Projects that fetched the first release had no need of it.
find_package(LibArchive 3.4)
if(LibArchive_FOUND)
  set(packages ../emu/inputs/packages.cpp ../emu/inputs/unpacker.cpp)
else()
  set(packages ../emu/inputs/no_packages.cpp)
  message(STATUS "Without libarchive, unspool reads no zip or tar archives")
endif()

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS reports/report_page.html)
file(READ reports/report_page.html page)
file(CONFIGURE OUTPUT report_page.inc CONTENT "R\"page(@page@)page\"\n" @ONLY)

# What the program and the C interface share. It is not installed, so libarchive stays out of what users link.
unspool_library(front)
# The files that include one large library are compiled together.
unspool_unit(
  unspool_front with_json
  commands/merge_command.cpp
  reports/html_report.cpp
  reports/json_report.cpp
  reports/sarif_report.cpp)
unspool_unit(
  unspool_front reporting
  ${packages}
  commands/checking.cpp
  commands/input_checker.cpp
  console.cpp
  reports/finding_text.cpp
  reports/report_session.cpp
  reports/short_names.cpp
  reports/text_report.cpp)
target_compile_definitions(unspool_front PUBLIC UNSPOOL_VERSION="${PROJECT_VERSION}")
target_include_directories(unspool_front PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(unspool_front PUBLIC unspool::fuzz
                      PRIVATE $<TARGET_NAME_IF_EXISTS:LibArchive::LibArchive> nlohmann_json::nlohmann_json)

add_executable(unspool)
unspool_unit(
  unspool with_cli11
  arguments/arguments.cpp
  arguments/manual.cpp
  arguments/options.cpp)
unspool_unit(
  unspool commands
  commands/campaign_command.cpp
  commands/case_commands.cpp
  commands/check_command.cpp
  commands/conformance_command.cpp
  commands/diff_command.cpp
  commands/dump_command.cpp
  commands/exchange_commands.cpp
  commands/explain_command.cpp
  commands/repair_command.cpp
  commands/run_command.cpp
  main.cpp
  reports/diff_table.cpp
  reports/explanation.cpp)
add_executable(unspool::unspool ALIAS unspool)
unspool_configure(unspool)
target_link_libraries(unspool PRIVATE unspool::front CLI11::CLI11)
set_target_properties(unspool PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

add_library(unspool_c SHARED c_interface/c_interface.cpp)
add_library(unspool::c ALIAS unspool_c)
unspool_configure(unspool_c)
target_sources(unspool_c PUBLIC FILE_SET HEADERS BASE_DIRS c_interface FILES c_interface/unspool.h)
target_link_libraries(unspool_c PRIVATE unspool::front)
set(exports ${CMAKE_CURRENT_SOURCE_DIR}/c_interface/exports.map)
target_link_options(unspool_c PRIVATE LINKER:--version-script=${exports})
set_target_properties(
  unspool_c
  PROPERTIES OUTPUT_NAME unspool EXPORT_NAME c SOVERSION 1 LINK_DEPENDS ${exports} UNITY_BUILD OFF
             LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
