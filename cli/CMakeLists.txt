find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

add_executable(
  unspool
  arguments.cpp
  case_commands.cpp
  check_command.cpp
  checking.cpp
  console.cpp
  dump_command.cpp
  explain_command.cpp
  finding_text.cpp
  json_report.cpp
  main.cpp
  report_session.cpp
  run_command.cpp
  text_report.cpp)
unspool_configure(unspool)
target_compile_definitions(unspool PRIVATE UNSPOOL_VERSION="${PROJECT_VERSION}")
target_link_libraries(unspool PRIVATE unspool::fuzz CLI11::CLI11 nlohmann_json::nlohmann_json)
set_target_properties(unspool PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
