#include "fuzz/compilers/bug_report.h"

#include <fmt/format.h>

#include "emu/host/text.h"
#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

/// A fenced block of at most so many lines, which nothing in the text can end.
std::string fenced(std::string_view text, std::string_view language = "", size_t most_lines = SIZE_MAX) {
  std::string fence = "```";
  while (contains(text, fence)) {
    fence += '`';
  }
  const std::vector<std::string_view> lines = split_lines(text);
  std::string block = fmt::format("{}{}\n", fence, language);
  for (size_t index = 0; index < std::min(lines.size(), most_lines); ++index) {
    std::string line(lines[index]);
    replace_all(line, "\t", "    ");
    block += printable(line) + '\n';
  }
  return fmt::format("{}{}{}\n", block, lines.size() > most_lines ? "[...]\n" : "", fence);
}

/// The parts of a report that depend on the kind of symptom.
struct Account {
  std::string title;
  std::string happens;
  std::string should;
  std::string to_see;
};

Account account_of_failure(const Evidence& evidence) {
  const bool crashes = evidence.symptom.kind == Symptom::kCrash;
  return {
      fmt::format("{}: {}", crashes ? "Crash" : "The back end refuses a program", evidence.symptom.message),
      fmt::format("The compiler {}:\n\n{}",
                  crashes ? "crashes" : "fails, though `-fsyntax-only` accepts the source",
                  fenced(without_paths(evidence.examination.compiler_output), "", 25)),
      crashes ? "It should write the object, or say what is wrong with the source."
              : "It should write the object.",
      "Run the command."};
}

/// An explanation lists the whole function, and then each finding from a line that ends with its rule.
std::string_view part_on(Rule rule, std::string_view explanation) {
  const size_t end_of_title = explanation.find(fmt::format("[{}]\n", info(rule).name));
  const std::string_view rest = explanation.substr(explanation.rfind('\n', end_of_title) + 1);
  return rest.substr(0, std::min(rest.find("\n  breaks: "), rest.find("\n  path: ")));
}

Account account_of_finding(const Evidence& evidence, const Explainer& explain) {
  const FunctionReport& function = evidence.function();
  const Finding& finding = evidence.finding();
  const std::string place =
      fmt::format("`{}`, at offset {:#x}", function.name.empty() ? "the code" : printable(function.name),
                  finding.location() - function.rva);
  return {finding.message,
          fmt::format("In {}: {}. It breaks: {}.\n\n{}", place, finding.message, what_breaks(finding),
                      fenced(part_on(finding.rule, explain(*evidence.examination.object, function)))),
          fmt::format(
              "At every instruction, the code and its tables should give Windows the caller's state and the "
              "right handler. {}",
              finding.fix()),
          fmt::format("Hold the code of {} against its unwind codes and its handler's data:\n\n{}", place,
                      fenced("llvm-objdump -dr -M intel program.obj\nllvm-readobj --unwind program.obj\n"
                             "llvm-objdump -s -j .xdata program.obj",
                             "sh"))};
}

Account account_of_run(const Bug& bug, const std::string& source) {
  const Evidence& evidence = bug.reduced;
  const Examination& result = evidence.examination;
  const bool is_walk = evidence.symptom.kind == Symptom::kBadWalk;
  const bool is_gnu_cxx = evidence.build.program.is_cxx && !evidence.build.compiler->targets_msvc;
  const std::string commands = fmt::format("{} {} {}-o program.exe\n./program.exe",
                                           without_paths(join_command(evidence.build.command)), source,
                                           is_gnu_cxx ? "-static -lstdc++ " : "");
  return {
      fmt::format("{} with {}", is_walk ? "A frame cannot be unwound" : "Wrong code",
                  traced::name_constructs(*evidence.build.tree)),
      fmt::format("When it runs, {}{}. It prints:\n\n{}\n{}",
                  is_walk ? "a walk of the stack goes wrong at " : "", evidence.symptom.message,
                  fenced(result.output, "", 40), bug.confirmation),
      is_walk ? "RtlVirtualUnwind should give each caller's state there."
              : "It should print:\n\n" + fenced(result.expected_output),
      fmt::format("Build it and run it, on Windows or under Wine{}:\n\n{}",
                  is_walk ? ", and walk the stack at that place in a debugger" : "", fenced(commands, "sh"))};
}

}  // namespace

std::string compile_command(const Build& build, std::string_view source) {
  return fmt::format("{} -c {} -o program.obj", without_paths(join_command(build.command)), source);
}

std::string format_bug_report(const Bug& bug, const Explainer& explain) {
  const Evidence& evidence = bug.reduced;
  const SourceProgram& program = evidence.build.program;
  const std::string source = program.file_name("reduced");
  Account account;
  if (evidence.symptom.needs_a_run()) {
    account = account_of_run(bug, source);
  } else {
    account = evidence.symptom.kind == Symptom::kFinding ? account_of_finding(evidence, explain)
                                                         : account_of_failure(evidence);
  }
  const std::string& known = evidence.symptom.known_as;
  for (std::string* part : {&account.happens, &account.should, &account.to_see}) {
    part->erase(part->find_last_not_of('\n') + 1);
  }
  return fmt::format(
      "# [Windows x64] {}\n\nFound by unspool, to which it is {}.\n\n## Version\n\n{}\n## Command\n\n{}\n## "
      "Source\n\n`{}`:\n\n{}\n"
      "## What happens\n\n{}\n\n## What should happen\n\n{}\n\n## How to see it without unspool\n\n{}\n",
      printable(without_paths(account.title)), known.empty() ? "new" : fmt::format("known, as `{}`", known),
      fenced(evidence.build.compiler->short_version()), fenced(compile_command(evidence.build, source), "sh"),
      source, fenced(program.text, program.is_cxx ? "cpp" : "c"), account.happens, account.should,
      account.to_see);
}

}  // namespace unspool
