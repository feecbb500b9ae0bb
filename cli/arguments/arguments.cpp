#include <CLI/CLI.hpp>

#include "cli/arguments/manual.h"
#include "cli/arguments/options.h"
#include "cli/console.h"

namespace unspool::cli {
namespace {

constexpr const char* kFooter = R"(Examples:
  unspool check my.dll                   are its tables right at every instruction?
  unspool explain my.dll --function f    truth beside the unwinder's answer
  unspool repair asm.obj -o fixed.obj    the same code, with right tables
  unspool COMMAND --help                 options and examples

Exit status: 0 nothing wrong, 1 something wrong, 2 bad usage or input, 3 a fault of unspool's own.)";

/// Newer versions of CLI11 fill a footer as a paragraph, which would run the examples together.
template <class Formatter>
void keep_lines_of_footers(Formatter& formatter) {
  if constexpr (requires { formatter.enable_footer_formatting(false); }) {
    formatter.enable_footer_formatting(false);
  }
}

class CommandLine {
 public:
  CommandLine() {
    keep_lines_of_footers(*app_.get_formatter());
    app_.set_version_flag("--version", "unspool " UNSPOOL_VERSION);
    app_.require_subcommand(0, 1);
    app_.footer(kFooter);
    add_check();
    add_explain();
    add_repair();
    add_dump();
    add_merge();
    add_diff();
    add_campaign();
    add_run();
    add_generate();
    add_extract();
    add_minimize();
    add_replay();
    add_conformance();
    add_export();
    add_compare();
    add_generated_text("man-page", man_page);
    add_generated_text("completion", completion_script);
  }

  Exit parse_and_run(int argc, const char* const* argv) {
    try {
      app_.parse(argc, argv);
    } catch (const CLI::Success& request) {
      app_.exit(request);
      return Exit::kNothingWrong;
    } catch (const CLI::ParseError& error) {
      const std::string command =
          app_.get_subcommands().empty() ? "" : app_.get_subcommands().front()->get_name() + " ";
      return refuse(fmt::format("{} (see `unspool {}--help`)", error.what(), command));
    }
    if (!action_) {
      Console(stderr).write(app_.help());
      return Exit::kBadInput;
    }
    return action_();
  }

 private:
  template <class Arguments>
  std::pair<CLI::App&, Arguments&> add_command(const char* name, const char* purpose,
                                               const std::string& examples) {
    const auto arguments = std::make_shared<Arguments>();
    CLI::App& command = *app_.add_subcommand(name, purpose);
    command.footer("Examples:\n" + examples);
    command.callback([this, arguments] { action_ = [arguments] { return run(*arguments); }; });
    return {command, *arguments};
  }

  void add_check() {
    auto [command, arguments] =
        add_command<CheckArguments>("check", "Check the unwind tables at every instruction",
                                    "  unspool check my.dll\n"
                                    "  unspool check build/ dist/my.whl --waive-known -o report.html\n"
                                    "  unspool check --raw code.bin --table rows.bin\n"
                                    "  unspool check asm.obj --function memcpy_avx2");
    command
        .add_option("FILE", arguments.paths,
                    "Images, objects, static libraries, cases, archives or folders; - is stdin")
        ->required()
        ->type_name("");
    add_checking(command, arguments.checking);
    add_report(command, arguments.report);
    add_raw(command, arguments.raw);
    command.add_option("--shard", arguments.shard, "Check only share I of the files, for `unspool merge`")
        ->type_name("I/N");
  }

  void add_explain() {
    auto [command, arguments] =
        add_command<ExplainArguments>("explain", "List a function, with truth beside the unwinder's answer",
                                      "  unspool explain my.dll --function deflate\n"
                                      "  unspool explain my.dll --function 0x19213");
    add_input(command, arguments.path);
    add_checking(command, arguments.checking);
    add_raw(command, arguments.raw);
  }

  void add_repair() {
    auto [command, arguments] =
        add_command<RepairArguments>("repair", "Write the tables that the code calls for",
                                     "  unspool repair asm.obj -o fixed.obj\n"
                                     "  unspool repair my.dll -o fixed.dll --function deflate\n"
                                     "  unspool repair asm.obj --patch | patch -p0");
    add_input(command, arguments.path);
    CLI::Option* output =
        command.add_option("-o,--output", arguments.output, "Write the same code with right tables here")
            ->type_name("FILE");
    CLI::Option* patch =
        command.add_flag("--patch", arguments.wants_patch, "Print a diff of the assembly source instead")
            ->excludes(output);
    command.add_option("--source", arguments.source, "The source to patch, if FILE has no line numbers")
        ->needs(patch)
        ->type_name("FILE");
    command.add_flag("--drop-signature", arguments.drops_signature,
                     "Change a signed image, which unsigns it");
    command.add_flag("--all", arguments.all, "Show every function that stays wrong or needs fragments");
    add_own_checking(command, arguments.checking);
  }

  void add_dump() {
    auto [command, arguments] =
        add_command<DumpArguments>("dump", "Print the unwind tables and handler data, decoded",
                                   "  unspool dump my.dll\n"
                                   "  unspool dump my.obj --function main");
    add_input(command, arguments.path);
    add_functions(command, arguments.functions);
    add_raw(command, arguments.raw);
  }

  void add_merge() {
    auto [command, arguments] = add_command<MergeArguments>("merge", "Join the JSON reports of all shards",
                                                            "  unspool merge shard-*.json -o report.json");
    command.add_option("FILE", arguments.paths, "Reports of `check --shard I/N --format json`")
        ->required()
        ->type_name("");
    command.add_option("-o,--output", arguments.output, "Write the report here instead of to stdout")
        ->type_name("FILE");
  }

  void add_diff() {
    auto [command, arguments] =
        add_command<DiffArguments>("diff", "Compare compilers on sources, or binaries with each other",
                                   "  unspool diff --cc 'x86_64-w64-mingw32-gcc -O2' --cc 'clang-19 "
                                   "--target=x86_64-pc-windows-msvc -O2' a.c\n"
                                   "  unspool diff a.c b.cpp\n"
                                   "  unspool diff old.dll new.dll");
    command.add_option("FILE", arguments.paths, "Sources, or binaries that are built already")
        ->required()
        ->type_name("");
    add_compilers(command, arguments.commands, arguments.timeout);
    add_checking(command, arguments.checking);
    add_report(command, arguments.report);
  }

  void add_campaign() {
    auto [command, arguments] = add_command<CampaignArguments>(
        "campaign", "Generate programs, compile them in many ways, and collect the bugs",
        "  unspool campaign -o bugs/ --time 300 --reduce\n"
        "  unspool campaign -o bugs/ --cc 'my-clang --target=x86_64-pc-windows-msvc' --count 10000 --shard "
        "2/8");
    command
        .add_option("-o,--output", arguments.output,
                    "The folder for bugs and progress; a campaign in it is resumed")
        ->required()
        ->type_name("DIR");
    add_compilers(command, arguments.commands, arguments.timeout);
    add_seed(command, arguments.seed);
    command.add_option("--count", arguments.count, "How many programs, over all shards and runs")
        ->check(is_number())
        ->type_name("N");
    command
        .add_option("--time", arguments.seconds,
                    "How long this run lasts (default: 300, or no limit with --count)")
        ->check(is_number())
        ->type_name("SECONDS");
    command.add_option("--shard", arguments.shard, "Do only share I of the programs")->type_name("I/N");
    command.add_flag("--no-csmith", arguments.without_csmith, "Leave Csmith out even if it is installed");
    add_list(command, "--only", arguments.kinds, "Make only programs of this kind; may be repeated")
        ->type_name("frames|exotic|traced");
    add_list(command, "--dll", arguments.dlls,
             "The vcruntime140.dll on which the msvc target's C++ exceptions run")
        ->type_name("PATH");
    command.add_flag("--stop-on-new", arguments.stops_on_new, "End at the first new bug; known bugs exit 0");
    command.add_flag("--reduce", arguments.reduce,
                     "Afterwards, reduce each bug's program further with C-Vise");
    command
        .add_option("--reduce-time", arguments.reduce_seconds, "The limit on one reduction (default: 180)")
        ->check(CLI::Range(1, 86400).description(""))
        ->type_name("SECONDS");
    add_jobs(command, arguments.jobs);
  }

  void add_conformance() {
    auto [command, arguments] = add_command<ConformanceArguments>(
        "conformance", "Show which features of the format an unwinder gets wrong",
        "  unspool conformance corpus/ --unwinder plugin:./mine.so -o failures/");
    command.add_option("FILE", arguments.paths, "Cases or folders to use besides generated functions")
        ->type_name("");
    add_unwinder(command, arguments.unwinder);
    add_seed(command, arguments.seed);
    command.add_option("--count", arguments.count, "How many modules to generate (default: 2000)")
        ->check(is_number())
        ->type_name("N");
    command.add_option("-o,--output", arguments.output, "The folder for a minimized case of each failure")
        ->type_name("DIR");
  }

  void add_export() {
    auto [command, arguments] = add_command<ExportArguments>(
        "export", "Write DLLs, minidumps of their states and the right answers, for any tool",
        "  unspool export corpus/ -o states/\n"
        "  unspool export bug.case --unwinder lldb -o report/    only the states at which it fails");
    command.add_option("FILE", arguments.paths, "Images, objects, static libraries, cases or folders")
        ->required()
        ->type_name("");
    command.add_option("-o,--output", arguments.output, "The folder to write to")
        ->required()
        ->type_name("DIR");
    add_functions(command, arguments.checking.functions);
    add_unwinder(command, arguments.checking.unwinder);
  }

  void add_compare() {
    auto [command, arguments] = add_command<CompareArguments>(
        "compare", "Judge a tool's answers to the states of an export", "  unspool compare states/ mine.txt");
    command.add_option("DIR", arguments.folder, "What `unspool export` has written")
        ->required()
        ->type_name("");
    command.add_option("ANSWERS", arguments.answers, "The tool's answers, in the form of DIR/answers.txt")
        ->required()
        ->type_name("");
    command.add_flag("--all", arguments.all, "Show every wrong state, not a few for each cause");
  }

  /// For the build, and not listed.
  void add_generated_text(const char* name, std::string (*make_text)(const CLI::App&)) {
    app_.add_subcommand(name)->group("")->callback([this, make_text] {
      action_ = [this, make_text] {
        Console().write(make_text(app_));
        return Exit::kNothingWrong;
      };
    });
  }

  void add_run() {
    auto [command, arguments] = add_command<RunArguments>(
        "run", "Run a program or a function, through exceptions, checking the whole stack",
        "  unspool run test.exe --dll vcruntime140.dll\n"
        "  unspool run test.dll --entry test_finally --trace\n"
        "  unspool run test.dll --entry parse --arg 3 --arg 0x10 --inject");
    command.add_option("FILE", arguments.path, "An image, object or case")->required()->type_name("");
    command
        .add_option("--entry", arguments.entry,
                    "The function to call (default: run from the program's start)")
        ->type_name("NAME|0xRVA");
    add_list(command, "--dll", arguments.dlls, "A DLL to load beside it; may be repeated")->type_name("PATH");
    add_list(command, "--arg", arguments.arguments, "An integer argument; may be repeated")->type_name("N");
    command.add_option("--budget", arguments.budget, "The most instructions to run (default: 50000000)")
        ->check(is_number())
        ->type_name("N");
    command.add_flag("--trace", arguments.trace, "Print each frame, handler and decision");
    command.add_flag("--inject", arguments.inject, "Also raise an exception at every instruction in turn");
    command.add_flag("--quiet", arguments.quiet, "Leave stdout to the program: print the rest to stderr");
  }

  void add_generate() {
    auto [command, arguments] =
        add_command<GenerateArguments>("generate", "Write valid functions over the whole format, as cases",
                                       "  unspool generate --seed 1 --count 1000 -o cases/");
    add_seed(command, arguments.seed);
    command.add_option("--count", arguments.count, "How many cases (default: 100)")
        ->check(is_number())
        ->type_name("N");
    command.add_flag("--exceptions", arguments.with_exceptions,
                     "Call chains that raise and catch, for `unspool run --entry f0`");
    command.add_flag("--version-3", arguments.is_version_3, "Version 3 tables, most of them over APX code");
    command.add_option("-o,--output", arguments.output, "The folder to write to")
        ->required()
        ->type_name("DIR");
  }

  void add_extract() {
    auto [command, arguments] =
        add_command<ExtractArguments>("extract", "Turn one function, or a fuzzer's input, into a case",
                                      "  unspool extract my.dll --function 0x1195a0 -o bug.case\n"
                                      "  unspool extract crash-3f2a -o bug.case");
    add_case_source(command, arguments);
  }

  void add_minimize() {
    auto [command, arguments] = add_command<MinimizeArguments>(
        "minimize", "Shrink a case, keeping its finding",
        "  unspool minimize bug.case -o small.case\n"
        "  unspool minimize crash-3f2a --unwinder plugin:./mine.so -o small.case");
    add_case_source(command, arguments);
    command.add_option("--rule", arguments.rule, "The finding to keep (default: the first error)")
        ->type_name("RULE");
  }

  void add_replay() {
    auto [command, arguments] =
        add_command<ReplayArguments>("replay", "See whether cases and fuzz inputs still give their results",
                                     "  unspool replay corpus/\n"
                                     "  unspool replay corpus/ crash-3f2a --unwinder plugin:./mine.so");
    command.add_option("FILE", arguments.paths, "Cases, fuzz inputs or folders")->required()->type_name("");
    add_target(command, arguments.target);
    add_unwinder(command, arguments.unwinder);
  }

  CLI::App app_{"Checks Windows x64 unwind tables and unwinders, by executing the code.", "unspool"};
  std::function<Exit()> action_;
};

}  // namespace

Exit run_command_line(int argc, const char* const* argv) {
  return CommandLine().parse_and_run(argc, argv);
}

}  // namespace unspool::cli
