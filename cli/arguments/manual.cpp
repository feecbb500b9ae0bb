#include "cli/arguments/manual.h"

#include <fmt/format.h>

#include <CLI/CLI.hpp>

namespace unspool::cli {
namespace {

std::vector<const CLI::App*> listed_commands(const CLI::App& app) {
  return app.get_subcommands([](const CLI::App* command) { return !command->get_group().empty(); });
}

std::string roff(std::string_view text) {
  std::string escaped;
  for (const char letter : text) {
    escaped += letter == '-' || letter == '\\' ? "\\" : "";
    escaped += letter;
  }
  return escaped;
}

/// CLI11 shows a set of values as "TEXT:{a,b}".
std::string values_of(const CLI::Option& option) {
  const std::string type = option.get_type_name();
  const size_t brace = type.find('{');
  std::string values = brace == std::string::npos ? "" : type.substr(brace + 1, type.find('}') - brace - 1);
  std::ranges::replace(values, ',', '|');
  return values;
}

std::string describe_command(const CLI::App& command) {
  std::string text = fmt::format(".SS {}\n{}.\n", command.get_name(), roff(command.get_description()));
  for (const CLI::Option* option :
       command.get_options([&](const CLI::Option* one) { return one != command.get_help_ptr(); })) {
    const std::string values = values_of(*option);
    const std::string operand = values.empty() ? option->get_type_name() : values;
    text +=
        fmt::format(".TP\n\\fB{}\\fR \\fI{}\\fR\n{}.\n", roff(option->get_name(true, true)),
                    option->get_expected_max() == 0 ? "" : roff(operand), roff(option->get_description()));
  }
  return text + fmt::format(".PP\n.nf\n{}\n.fi\n", roff(command.get_footer()));
}

}  // namespace

std::string man_page(const CLI::App& app) {
  std::string text = fmt::format(".TH UNSPOOL 1 \"\" \"unspool {}\"\n.SH NAME\nunspool \\- {}\n",
                                 UNSPOOL_VERSION, app.get_description());
  text += ".SH SYNOPSIS\n\\fBunspool\\fR \\fICOMMAND\\fR [\\fIOPTION\\fR]... [\\fIFILE\\fR]...\n";
  text += fmt::format(".SH DESCRIPTION\n.nf\n{}\n.fi\n.SH COMMANDS\n", roff(app.get_footer()));
  for (const CLI::App* command : listed_commands(app)) {
    text += describe_command(*command);
  }
  return text + ".SH SEE ALSO\nThe pages in share/doc/unspool.\n";
}

std::string completion_script(const CLI::App& app) {
  std::string commands;
  std::string values;
  std::string options;
  for (const CLI::App* command : listed_commands(app)) {
    commands += command->get_name() + " ";
    std::string names;
    for (const CLI::Option* option :
         command->get_options([](const CLI::Option* one) { return one->nonpositional(); })) {
      names += option->get_name() + " ";
      if (std::string words = values_of(*option); !words.empty()) {
        std::ranges::replace(words, '|', ' ');
        values +=
            fmt::format("    \"{} {} \"*) words=\"{}\" ;;\n", command->get_name(), option->get_name(), words);
      }
    }
    options += fmt::format("    \"{} \"*\" -\"*) words=\"{}\" ;;\n", command->get_name(), names);
  }
  return fmt::format(R"(# shellcheck shell=bash disable=SC2207
_unspool() {{
  local word=${{COMP_WORDS[COMP_CWORD]}} words=
  case "${{COMP_WORDS[1]}} ${{COMP_WORDS[COMP_CWORD - 1]}} $word" in
{}{}  esac
  ((COMP_CWORD > 1)) || words="{}--help --version"
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}}
complete -o default -F _unspool unspool
)",
                     values, options, commands);
}

}  // namespace unspool::cli
