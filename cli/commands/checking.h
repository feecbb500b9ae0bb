// What the commands that check functions share.
#pragma once

#include "cli/console.h"
#include "emu/check/checker.h"
#include "emu/inputs/packages.h"
#include "emu/repair/advice/advice.h"

namespace unspool::cli {

Result<CheckOptions> to_options(const CheckingArguments& arguments);

/// Lets an unwinder that wants many questions at once hear those of all the files first.
void rehearse(std::span<const InputFile> files, const CheckOptions& options, Checker& checker);

/// The modules of one file. It is an error if there are none.
Result<std::vector<Input>> load(const std::string& path, const RawArguments& raw = {});

Input load_raw(const std::string& path, const RawArguments& raw);

/// The first module of a file that has a function that `selector` picks.
Result<Input> load_module_with(const std::string& path, const std::string& selector);

/// Each selector must pick a function in one of the modules.
Result<void> require_functions(const std::vector<Input>& inputs, const std::vector<std::string>& selectors);

/// Adds what only a person needs: readable names, source lines and exact advice.
void annotate(Checker& checker, std::string_view file, const Module& module, const CheckOptions& options,
              const AdviceOptions& advice, ModuleReport& report, bool names_only_reported = false);

Error no_such_function(std::string_view selector);
Error no_compiler();
Error nothing_to_check();
Error nothing_tested();

/// Whether any answer of the unwinder under test has been held against the truth.
bool has_tested_unwinder(const ModuleReport& report);
/// Names the unwinder at the head of a case.
Case found_with(std::string_view unwinder, Case subject);

}  // namespace unspool::cli
