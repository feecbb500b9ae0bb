// The options that several commands share.
#pragma once

#include <CLI/CLI.hpp>

#include "cli/commands/commands.h"

namespace unspool::cli {

/// CLI11 would take -1 for the largest unsigned number.
CLI::Validator is_number();
/// An option that may be repeated, and takes one value each time.
CLI::Option* add_list(CLI::App& command, const char* name, std::vector<std::string>& values,
                      const char* help);
void add_input(CLI::App& command, std::string& path);
void add_functions(CLI::App& command, std::vector<std::string>& functions);
void add_jobs(CLI::App& command, unsigned& jobs);
void add_unwinder(CLI::App& command, std::string& unwinder);
void add_checking(CLI::App& command, CheckingArguments& checking);
/// What applies with the built-in unwinder alone.
void add_own_checking(CLI::App& command, CheckingArguments& checking);
void add_report(CLI::App& command, ReportArguments& report);
void add_raw(CLI::App& command, RawArguments& raw);
void add_compilers(CLI::App& command, std::vector<std::string>& commands, unsigned& timeout);
void add_seed(CLI::App& command, uint64_t& seed);
void add_target(CLI::App& command, std::string& target);
void add_case_source(CLI::App& command, CaseArguments& arguments);

}  // namespace unspool::cli
