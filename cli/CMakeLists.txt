find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS reports/report_page.html)
file(READ reports/report_page.html page)
file(CONFIGURE OUTPUT report_page.inc CONTENT "R\"page(@page@)page\"\n" @ONLY)

add_executable(unspool)
# The files that include one large library are compiled together.
unspool_unit(
  unspool with_cli11
  arguments/arguments.cpp
  arguments/manual.cpp
  arguments/options.cpp)
unspool_unit(
  unspool with_json
  commands/merge_command.cpp
  reports/html_report.cpp
  reports/json_report.cpp
  reports/sarif_report.cpp)
unspool_unit(
  unspool commands
  commands/campaign_command.cpp
  commands/case_commands.cpp
  commands/check_command.cpp
  commands/checking.cpp
  commands/conformance_command.cpp
  commands/diff_command.cpp
  commands/dump_command.cpp
  commands/exchange_commands.cpp
  commands/explain_command.cpp
  commands/repair_command.cpp
  commands/run_command.cpp
  console.cpp
  main.cpp
  reports/diff_table.cpp
  reports/explanation.cpp
  reports/finding_text.cpp
  reports/report_session.cpp
  reports/text_report.cpp)
add_executable(unspool::unspool ALIAS unspool)
unspool_configure(unspool)
target_compile_definitions(unspool PRIVATE UNSPOOL_VERSION="${PROJECT_VERSION}")
target_include_directories(unspool PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(unspool PRIVATE unspool::fuzz CLI11::CLI11 nlohmann_json::nlohmann_json)
set_target_properties(unspool PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
