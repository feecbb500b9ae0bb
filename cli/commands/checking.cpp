#include "cli/commands/checking.h"

#include "emu/check/blame/transcript.h"
#include "emu/check/selection.h"
#include "emu/host/parallel.h"
#include "emu/host/text.h"
#include "emu/inputs/names.h"
#include "emu/unwinders/unwinder.h"

namespace unspool::cli {

Result<CheckOptions> to_options(const CheckingArguments& arguments) {
  CheckOptions options;
  options.jobs = arguments.jobs;
  options.functions = arguments.functions;
  options.convention = convention_from_name(arguments.convention);
  return open_unwinder(arguments.unwinder).map([&](std::shared_ptr<const UnwinderSource> source) {
    options.unwinder = std::move(source);
    return options;
  });
}

void rehearse(std::span<const InputFile> files, const CheckOptions& options, Checker& checker) {
  CheckOptions listening = options;
  listening.unwinder = options.unwinder != nullptr ? options.unwinder->listener() : nullptr;
  for (const InputFile& file : listening.unwinder != nullptr && files.size() > 1 ? files : files.first(0)) {
    // A pipe can only be read once.
    std::error_code ignored;
    for (const Input& input :
         std::filesystem::is_regular_file(file.path, ignored) ? read_inputs(file) : std::vector<Input>()) {
      if (input.content) {
        checker.check(input.content->module, input.content->with_convention(listening));
      }
    }
  }
}

Input load_raw(const std::string& path, const RawArguments& raw) {
  // High enough that no small number in the code is taken for an address.
  constexpr uint64_t kUsualBase = 0x180000000;
  if (is_standard_input(path) && is_standard_input(raw.table)) {
    return {path, "", fail("standard input cannot hold both the code and the table")};
  }
  return read_raw_input(path, raw.table, parse_number(raw.base).value_or(kUsualBase));
}

Result<std::vector<Input>> load(const std::string& path, const RawArguments& raw) {
  std::vector<Input> inputs;
  if (raw.is_raw) {
    inputs.push_back(load_raw(path, raw));
  } else {
    for_each_input({path}, [&](Input input) { inputs.push_back(std::move(input)); });
  }
  if (std::ranges::none_of(inputs, [](const Input& input) { return input.content.has_value(); })) {
    return fail(describe_error(inputs.front().name, inputs.front().content.error()));
  }
  for (const Input& input : inputs) {
    if (!input.content) {
      refuse(describe_error(input.name, input.content.error()));
    }
  }
  std::erase_if(inputs, [](const Input& input) { return !input.content; });
  return inputs;
}

Result<Input> load_module_with(const std::string& path, const std::string& selector) {
  Result<std::vector<Input>> inputs = load(path);
  if (!inputs) {
    return fail(inputs.error());
  }
  for (Input& input : *inputs) {
    if (selects_anything(input.content->module, selector)) {
      return std::move(input);
    }
  }
  return fail(no_such_function(selector));
}

Result<void> require_functions(const std::vector<Input>& inputs, const std::vector<std::string>& selectors) {
  for (const std::string& selector : selectors) {
    if (std::ranges::none_of(
            inputs, [&](const Input& input) { return selects_anything(input.content->module, selector); })) {
      return fail(no_such_function(selector));
    }
  }
  return {};
}

void annotate(Checker& checker, std::string_view file, const Module& module, const CheckOptions& options,
              const AdviceOptions& advice, ModuleReport& report, bool names_only_reported) {
  Sources sources(file, module);
  sources.add_lines(report);
  // Each fills in fields of its own.
  side_by_side(
      job_count(options.jobs), [&] { add_advice(checker, module, sources, options, advice, report); },
      [&] { add_demangled_names(report, names_only_reported); });
}

Error no_compiler() {
  return {"no compiler for Windows x64 is on PATH: install MinGW's GCC or clang, or give --cc"};
}

Error nothing_to_check() {
  return {"there is no x64 image, object, library or case to check"};
}

Error nothing_tested() {
  return {"the unwinder has not been tested: it has declined every state, or no state has right tables"};
}

bool has_tested_unwinder(const ModuleReport& report) {
  return std::ranges::any_of(report.functions, [](const FunctionReport& function) {
    return function.transcript != nullptr && function.transcript->has_verdicts();
  });
}

Case found_with(std::string_view unwinder, Case subject) {
  subject.description +=
      fmt::format("\nFound with --unwinder {}", printable(unwinder.empty() ? "builtin" : unwinder));
  return subject;
}

Error no_such_function(std::string_view selector) {
  return {fmt::format("no function matches {}: give a symbol's name, or an RVA such as 0x1000", selector)};
}

}  // namespace unspool::cli
