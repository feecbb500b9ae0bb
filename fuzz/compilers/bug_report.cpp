#include "fuzz/compilers/bug_report.h"

#include <fmt/format.h>

#include "emu/host/text.h"
#include "fuzz/compilers/source_text.h"
#include "fuzz/compilers/traced/diagnosis.h"
#include "fuzz/compilers/traced/recipe.h"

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

/// With the report's name for the source, also in place of GCC's temporary ccXXXXXX.s.
std::string quote_compiler(const Evidence& evidence, const std::string& source) {
  constexpr size_t kTemporaryNameLength = 10;
  const std::string output = without_paths(evidence.examination.compiler_output);
  std::string text;
  for (const std::string_view line : split_lines(output)) {
    const bool is_temporary = line.starts_with("cc") && line.find(".s:") == kTemporaryNameLength - 2;
    text += fmt::format("{}{}\n", is_temporary ? "reduced.s" : "",
                        line.substr(is_temporary ? kTemporaryNameLength : 0));
  }
  replace_all(text, evidence.build.program.file_name(), source);
  return text;
}

Account account_of_failure(const Evidence& evidence, const std::string& source) {
  const bool crashes = evidence.symptom.kind == BuildSymptom::kCrash;
  const std::string& message = evidence.symptom.message;
  const bool is_place = message.starts_with("in ") || message.starts_with("outside ");
  return {
      fmt::format("The compiler {}{} {}",
                  crashes ? "crashes" : "refuses a program that its front end accepts",
                  crashes && is_place ? "" : ":", message),
      fmt::format("The compiler {}:\n\n{}",
                  crashes ? "crashes" : "fails, though `-fsyntax-only` accepts the source",
                  fenced(quote_compiler(evidence, source), "", 25)),
      crashes ? "It should write the object, or say what is wrong with the source."
              : "It should write the object.",
      fmt::format("Save the source as `{}`, and run the command.{}", source,
                  evidence.is_unsteady ? " Run it several times: the result varies from run to run." : "")};
}

/// An explanation lists the whole function, and then each finding from a line that ends with its rule.
std::string_view part_on(Rule rule, std::string_view explanation) {
  const size_t end_of_title = explanation.find(fmt::format("[{}]\n", info(rule).name));
  const std::string_view rest = explanation.substr(explanation.rfind('\n', end_of_title) + 1);
  return rest.substr(0, std::min(rest.find("\n  breaks: "), rest.find("\n  path: ")));
}

bool is_of_handler(const Finding& finding) {
  return info(finding.rule).name.starts_with("handler-");
}

std::string_view what_to_look_for(const Finding& finding) {
  if (finding.rule == Rule::kMissingTableEntry) {
    return "The first listing shows that the function moves RSP or saves registers, and the second has no "
           "`RuntimeFunction` for it.";
  }
  if (is_of_handler(finding)) {
    return "The handler's data follows the unwind codes in the third listing. For `__try` it is a count, and "
           "then four 32-bit words for each range: its start, its end, its filter and its target. Compare "
           "those "
           "offsets with the instructions in the first listing.";
  }
  return "The first listing shows what the code has done to RSP and the saved registers by then. The second "
         "has the function's unwind codes. Undoing those from that instruction should give the caller's "
         "state; "
         "the lines marked `>` above say what it gives instead.";
}

Account account_of_finding(const Evidence& evidence, const Explainer& explain) {
  const FunctionReport& function = evidence.function();
  const Finding& finding = evidence.finding();
  const std::string place =
      fmt::format("offset {:#x} of {}", finding.location() - function.rva,
                  function.name.empty() ? "the code" : fmt::format("`{}`", printable(function.name)));
  const std::string title = is_of_handler(finding)
                                ? fmt::format("Wrong handler data for `{}try`",
                                              contains(evidence.build.program.text, "__try") ? "__" : "")
                                : "Wrong unwind info";
  return {
      fmt::format("{}: {}", title, finding.message),
      fmt::format("At {}, {}. That breaks {}.\n\n{}", place, finding.message, what_breaks(finding),
                  fenced(part_on(finding.rule, explain(*evidence.examination.object, function)))),
      fmt::format("At every instruction, the code and its tables should give Windows the caller's state and "
                  "the right handler. One way to mend it: {}.",
                  finding.fix()),
      fmt::format("Run the command, and then:\n\n{}\nLook at {}. {}",
                  fenced("llvm-objdump -dr -M intel program.obj\nllvm-readobj --unwind program.obj\n"
                         "llvm-objdump -s -j .xdata program.obj",
                         "sh"),
                  place, what_to_look_for(finding))};
}

Account account_of_run(const Bug& bug, const std::string& source) {
  const Evidence& evidence = bug.reduced;
  const Build& build = evidence.build;
  const Examination& result = evidence.examination;
  const std::string steps =
      fmt::format("Save the source as `{}`. These commands build it{} and run it under Wine:\n\n{}", source,
                  build.compiler->targets_msvc ? " without Microsoft's SDK," : "",
                  fenced(compile_command(build, source) + '\n' + traced::commands_to_run(build), "sh"));
  const std::string printed =
      fmt::format("It prints:\n\n{}\n{}", fenced(result.output, "", 40), bug.confirmation);
  if (evidence.symptom.kind == BuildSymptom::kBadWalk) {
    return {"A frame cannot be unwound while the program runs",
            fmt::format("A walk of the stack goes wrong at {}. {}", evidence.symptom.message, printed),
            "RtlVirtualUnwind should give each caller's state there.",
            steps + "\nStop at that place in a debugger, and walk the stack."};
  }
  const traced::Diagnosis diagnosis = diagnose(*build.tree, result.output);
  return {"Wrong code: " + diagnosis.title,
          fmt::format("{}\n\nEach call of `show` prints its place and a value, and {}. {}", diagnosis.account,
                      evidence.symptom.message, printed),
          "It should print:\n\n" + fenced(result.expected_output), steps};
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
    account = evidence.symptom.kind == BuildSymptom::kFinding ? account_of_finding(evidence, explain)
                                                              : account_of_failure(evidence, source);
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
