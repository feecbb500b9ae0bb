#include "cli/arguments/options.h"

#include "emu/host/text.h"

namespace unspool::cli {

CLI::Validator is_number() {
  return {[](const std::string& text) {
            return parse_number(text) ? "" : text + " is not a whole number of zero or more";
          },
          ""};
}

CLI::Option* add_list(CLI::App& command, const char* name, std::vector<std::string>& values,
                      const char* help) {
  return command.add_option(name, values, help)->allow_extra_args(false);
}

void add_input(CLI::App& command, std::string& path) {
  command.add_option("FILE", path, "An image, object, static library or case")->required()->type_name("");
}

void add_functions(CLI::App& command, std::vector<std::string>& functions) {
  add_list(command, "--function", functions, "Only this function; may be repeated")->type_name("NAME|0xRVA");
}

void add_jobs(CLI::App& command, unsigned& jobs) {
  command.add_option("-j,--jobs", jobs, "How many cores to use (default: all)")
      ->check(CLI::Range(1, 1024).description(""))
      ->type_name("N");
}

void add_unwinder(CLI::App& command, std::string& unwinder) {
  command
      .add_option("--unwinder", unwinder,
                  "The unwinder to test: builtin (the default), plugin:PATH, ntdll:PATH, lldb[:PROGRAM], "
                  "gdb[:PROGRAM] or dbghelp:PATH")
      ->type_name("SPEC");
}

void add_checking(CLI::App& command, CheckingArguments& checking) {
  add_unwinder(command, checking.unwinder);
  add_own_checking(command, checking);
}

void add_own_checking(CLI::App& command, CheckingArguments& checking) {
  add_functions(command, checking.functions);
  command
      .add_option("--convention", checking.convention,
                  "Hold all functions to this (default: recognise private ones)")
      ->check(CLI::IsMember({"windows", "frame-pointer"}));
  command
      .add_option("--syntax", checking.syntax, "The assembler that advice is for (default: go by the source)")
      ->check(CLI::IsMember({"gas", "nasm", "masm"}));
  add_jobs(command, checking.jobs);
}

void add_report(CLI::App& command, ReportArguments& report) {
  command
      .add_option("--format", report.format,
                  "The form of the report (default: by the name of the output, or text)")
      ->check(CLI::IsMember({"text", "json", "sarif", "html"}));
  command.add_option("-o,--output", report.output, "Write the report here instead of to stdout")
      ->type_name("FILE");
  command.add_flag("--all", report.all, "Show every finding, not a few of each rule");
  add_list(command, "--baseline", report.baselines, "Do not fail on the findings that this file lists")
      ->type_name("FILE");
  command
      .add_option("--write-baseline", report.write_baseline,
                  "Accept all findings, and list them in this file")
      ->type_name("FILE");
  add_list(command, "--suppressions", report.suppressions,
           "Do not fail on what matches a line of RULE [FUNCTION [FILE]]")
      ->type_name("FILE");
  command.add_flag("--waive-known", report.waives_known,
                   "Do not fail on known faults of toolchains and libraries");
  command.add_flag("--include-waived", report.includes_waived,
                   "Keep waived findings in SARIF, marked as suppressed");
  add_list(command, "--fail-on", report.fail_on, "Fail on these too; may be repeated")
      ->delimiter(',')
      ->check(CLI::IsMember({"warning", "inconclusive", "unused-waiver", "skipped"}));
}

void add_raw(CLI::App& command, RawArguments& raw) {
  CLI::Option* flag = command.add_flag("--raw", raw.is_raw, "FILE is a JIT's buffer of code and unwind info");
  command.add_option("--table", raw.table, "The buffer's RUNTIME_FUNCTIONs, as a binary file")
      ->needs(flag)
      ->type_name("ROWS");
  command.add_option("--base", raw.base, "The buffer's address, if it holds absolute ones")
      ->needs(flag)
      ->check(is_number())
      ->type_name("ADDRESS");
}

void add_compilers(CLI::App& command, std::vector<std::string>& commands, unsigned& timeout) {
  add_list(command, "--cc", commands,
           "A compiler and its flags; may be repeated (default: all that are installed)")
      ->type_name("COMMAND");
  command.add_option("--timeout", timeout, "The limit on one compilation (default: 60)")
      ->check(CLI::Range(1, 86400).description(""))
      ->type_name("SECONDS");
}

void add_seed(CLI::App& command, uint64_t& seed) {
  command.add_option("--seed", seed, "The same seed gives the same result (default: 0)")
      ->check(is_number())
      ->type_name("S");
}

void add_target(CLI::App& command, std::string& target) {
  command.add_option("--target", target, "The fuzz target that the input is for (default: try each)")
      ->check(CLI::IsMember({"generated", "mutated", "raw", "files", "dispatch", "paths"}));
}

void add_case_source(CLI::App& command, CaseArguments& arguments) {
  command.add_option("FILE", arguments.path, "A binary, a case or a fuzzer's crash file")
      ->required()
      ->type_name("");
  command.add_option("--function", arguments.function, "The function to take from a binary")
      ->type_name("NAME|0xRVA");
  add_target(command, arguments.target);
  add_unwinder(command, arguments.unwinder);
  command.add_option("-o,--output", arguments.output, "Write the case here instead of to stdout")
      ->type_name("FILE");
}

}  // namespace unspool::cli
