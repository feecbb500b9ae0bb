find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS report_page.html)
file(READ report_page.html page)
file(CONFIGURE OUTPUT report_page.inc CONTENT "R\"page(@page@)page\"\n" @ONLY)

# The files that include one large library are compiled together.
set(with_cli11 arguments.cpp manual.cpp options.cpp)
set(with_json html_report.cpp json_report.cpp merge_command.cpp sarif_report.cpp)
set(others
    campaign_command.cpp
    case_commands.cpp
    check_command.cpp
    checking.cpp
    conformance_command.cpp
    console.cpp
    diff_command.cpp
    diff_table.cpp
    dump_command.cpp
    exchange_commands.cpp
    explain_command.cpp
    explanation.cpp
    finding_text.cpp
    main.cpp
    repair_command.cpp
    report_session.cpp
    run_command.cpp
    text_report.cpp)
foreach(group with_cli11 with_json others)
  set_source_files_properties(${${group}} PROPERTIES UNITY_GROUP ${group})
endforeach()

add_executable(unspool ${with_cli11} ${with_json} ${others})
add_executable(unspool::unspool ALIAS unspool)
unspool_configure(unspool)
target_compile_definitions(unspool PRIVATE UNSPOOL_VERSION="${PROJECT_VERSION}")
target_include_directories(unspool PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(unspool PRIVATE unspool::fuzz CLI11::CLI11 nlohmann_json::nlohmann_json)
set_target_properties(unspool PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR} UNITY_BUILD_MODE GROUP)
