#include <CLI/CLI.hpp>

#include "cli/console.h"

namespace unspool::cli {
namespace {

constexpr const char* kFooter = R"(Examples:
  unspool check my.dll                   are its tables right at every instruction?
  unspool explain my.dll --function f    truth beside the unwinder's answer
  unspool COMMAND --help                 options and examples

Exit status: 0 nothing wrong, 1 something wrong, 2 bad usage or input, 3 a fault of unspool's own.)";

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", "unspool " UNSPOOL_VERSION);
    app_.require_subcommand(0, 1);
    app_.footer(kFooter);
    add_check();
    add_explain();
    add_dump();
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

  /// An option that may be repeated, and takes one value each time.
  static CLI::Option* add_list(CLI::App& command, const char* name, std::vector<std::string>& values,
                               const char* help) {
    return command.add_option(name, values, help)->allow_extra_args(false);
  }

  static void add_functions(CLI::App& command, std::vector<std::string>& functions) {
    add_list(command, "--function", functions, "Only this function; may be repeated")
        ->type_name("NAME|0xRVA");
  }

  static void add_jobs(CLI::App& command, unsigned& jobs) {
    command.add_option("-j,--jobs", jobs, "How many cores to use (default: all)")
        ->check(CLI::Range(1, 1024).description(""))
        ->type_name("N");
  }

  static void add_checking(CLI::App& command, CheckingArguments& checking) {
    add_functions(command, checking.functions);
    command
        .add_option("--convention", checking.convention,
                    "Hold all functions to this (default: recognise private ones)")
        ->check(CLI::IsMember({"windows", "frame-pointer"}));
    add_jobs(command, checking.jobs);
  }

  static void add_report(CLI::App& command, ReportArguments& report) {
    command.add_option("--format", report.format, "The form of the report (default: text)")
        ->check(CLI::IsMember({"text", "json"}));
    command.add_option("-o,--output", report.output, "Write the report here instead of to stdout")
        ->type_name("FILE");
    command.add_flag("--all", report.all, "Show every finding, not a few of each rule");
  }

  void add_check() {
    auto [command, arguments] =
        add_command<CheckArguments>("check", "Check the unwind tables at every instruction",
                                    "  unspool check my.dll\n"
                                    "  unspool check build/ --format json -o report.json\n"
                                    "  unspool check asm.obj --function memcpy_avx2");
    command.add_option("FILE", arguments.paths, "Images, objects, static libraries, cases or folders")
        ->required()
        ->type_name("");
    add_checking(command, arguments.checking);
    add_report(command, arguments.report);
  }

  void add_explain() {
    auto [command, arguments] =
        add_command<ExplainArguments>("explain", "List a function, with truth beside the unwinder's answer",
                                      "  unspool explain my.dll --function deflate\n"
                                      "  unspool explain my.dll --function 0x19213");
    command.add_option("FILE", arguments.path, "An image, object, static library or case")
        ->required()
        ->type_name("");
    add_checking(command, arguments.checking);
  }

  void add_dump() {
    auto [command, arguments] =
        add_command<DumpArguments>("dump", "Print the unwind tables and handler data, decoded",
                                   "  unspool dump my.dll\n"
                                   "  unspool dump my.obj --function main");
    command.add_option("FILE", arguments.path, "An image, object, static library or case")
        ->required()
        ->type_name("");
    add_functions(command, arguments.functions);
  }

  CLI::App app_{"Checks Windows x64 unwind tables and unwinders, by executing the code.", "unspool"};
  std::function<Exit()> action_;
};

}  // namespace

Exit run_command_line(int argc, const char* const* argv) {
  return CommandLine().parse_and_run(argc, argv);
}

}  // namespace unspool::cli
