#include "fuzz/compilers/bug_folder.h"

#include <fmt/format.h>
#include <unistd.h>

#include "emu/host/files.h"
#include "fuzz/cases/extract.h"
#include "fuzz/cases/minimize.h"
#include "fuzz/compilers/bug_report.h"
#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

using Files = std::vector<std::pair<std::string, std::string>>;

constexpr std::string_view kScript = R"(#!/bin/sh
# For C-Vise or C-Reduce: exits 0 only while {source} in the current folder shows the bug.
set -- {command}
unspool=unspool
# The campaign keeps the paths of its own machine outside this folder.
paths=$(dirname "$0")/../.paths/{name}
[ ! -f "$paths" ] || . "$paths"
unspool=${{UNSPOOL:-$unspool}}
[ -x "$unspool" ] || unspool=unspool
object=$(mktemp) || exit 1
trap 'rm -f "$object"' EXIT
{test}
)";

constexpr std::string_view kTestOfFinding = R"(timeout 30 "$@" -c {0} -o "$object" >/dev/null 2>&1 || exit 1
"$unspool" check --all --jobs 1 "$object" 2>/dev/null | {1} | grep -qF -- {2})";

constexpr std::string_view kTestOfFailure = R"(timeout 30 "$@" -fsyntax-only {0} >/dev/null 2>&1 || exit 1
said=$(LC_ALL=C timeout 30 "$@" -c {0} -o "$object" 2>&1) && exit 1
printf '%s\n' "$said" | grep -qF -- {1})";

std::string interestingness_script(const Evidence& evidence, const fs::path& folder) {
  const BuildSymptom& symptom = evidence.symptom;
  const std::string source = evidence.build.program.file_name();
  std::string test = fmt::format(kTestOfFailure, source, join_command({symptom.mark}));
  if (symptom.kind == BuildSymptom::kFinding) {
    const FunctionReport& function = evidence.function();
    std::string filter = "grep -F -- " + join_command({symptom.mark});
    if (!has_private_abi(evidence.examination.object->module, function)) {
      filter += fmt::format(" | grep -vF {}", kPrivateAbiMark);
    }
    const std::string rule = fmt::format("[{}]", info(evidence.finding().rule).name);
    test = fmt::format(kTestOfFinding, source, filter, join_command({rule}));
  }
  return fmt::format(kScript, fmt::arg("source", source), fmt::arg("test", test),
                     fmt::arg("command", without_paths(join_command(evidence.build.command))),
                     fmt::arg("name", join_command({folder.filename().string()})));
}

Result<Extraction> extract_function(const Evidence& evidence, Checker& checker) {
  const FunctionReport& function = evidence.function();
  Case source = *evidence.examination.object;
  source.convention = function.convention;
  Result<Extraction> extraction = extract(source, fmt::format("{:#x}", function.rva), checker);
  if (extraction) {
    extraction->result.description = without_paths(join_command(evidence.build.command));
  }
  return extraction;
}

/// The explanation, and the function whole and minimized. A case is left out if it cannot be made.
Files files_of_finding(const Bug& bug, const Explainer& explain, Checker& checker) {
  Files files = {{"explanation.txt", explain(*bug.found.examination.object, bug.found.function())}};
  if (const Result<Extraction> whole = extract_function(bug.found, checker)) {
    files.emplace_back("function.case", write_case(whole->result));
  }
  const Result<Minimized> small =
      extract_function(bug.reduced, checker).and_then([&](const Extraction& reduced) {
        return minimize(reduced.result, {.rule = bug.reduced.finding().rule}, checker);
      });
  if (small) {
    files.emplace_back("minimized.case", write_case(small->result));
  }
  return files;
}

Result<void> write_files(const fs::path& folder, const Files& files) {
  Result<void> status = make_directories(folder);
  for (const auto& [name, contents] : files) {
    status = status ? write_file(folder / name, contents) : status;
  }
  return status;
}

Result<std::string> text_of(const fs::path& path) {
  return read_file(path).map([](const FileContents& file) { return std::string(as_text(file.bytes)); });
}

}  // namespace

Result<void> write_conclusions(const fs::path& folder, const Bug& bug, const Explainer& explain) {
  const std::string& known = bug.reduced.symptom.known_as;
  return write_files(folder,
                     {{bug.reduced.build.program.file_name("reduced"), bug.reduced.build.program.text},
                      {"report.md", format_bug_report(bug, explain)},
                      {"status.txt", known.empty() ? "new\n" : fmt::format("known {}\n", known)}});
}

Result<void> write_bug_folder(const fs::path& folder, const Bug& bug, const Explainer& explain,
                              Checker& checker) {
  const Evidence& found = bug.found;
  const Build& build = found.build;
  Files files =
      found.symptom.kind == BuildSymptom::kFinding ? files_of_finding(bug, explain, checker) : Files();
  files.emplace_back(build.program.file_name(), build.program.text);
  files.emplace_back("command.txt", compile_command(build, build.program.file_name()) + '\n');
  files.emplace_back("compiler-version.txt", build.compiler->short_version());
  if (found.symptom.needs_a_run()) {
    files.emplace_back("expected.txt", found.examination.expected_output);
    files.emplace_back("output.txt", found.examination.output);
  } else {
    files.emplace_back("interesting.sh", interestingness_script(found, folder));
  }
  std::error_code error;
  // Where the portable archive uses its own loader, that is the process's program.
  const char* launcher = std::getenv("UNSPOOL_LAUNCHER");
  const std::string self =
      launcher != nullptr ? launcher : fs::read_symlink("/proc/self/exe", error).string();
  const std::string paths =
      fmt::format("set -- {}\nunspool={}\n", join_command(build.command), join_command({self}));
  const fs::path partial = folder.parent_path() / fmt::format(".{}.{}", folder.filename().string(), getpid());
  fs::remove_all(partial, error);
  const Result<void> status = write_files(folder.parent_path() / ".paths", {{folder.filename(), paths}})
                                  .and_then([&] { return write_files(partial, files); })
                                  .and_then([&] { return write_conclusions(partial, bug, explain); });
  if (status) {
    fs::permissions(partial / "interesting.sh",
                    fs::perms::owner_exec | fs::perms::group_exec | fs::perms::others_exec,
                    fs::perm_options::add, error);
    fs::rename(partial, folder, error);
  }
  // Another shard that shares the folder may have been first.
  if (error && fs::exists(folder)) {
    fs::remove_all(partial, error);
  }
  return status && error ? fail(fmt::format("{}: cannot be written: {}", folder.string(), error.message()))
                         : status;
}

Result<Build> read_build(const fs::path& folder, const Compiler& compiler) {
  Build build{&compiler};
  build.program.is_cxx = fs::exists(folder / "program.cpp");
  Result<std::string> text = text_of(folder / build.program.file_name("reduced"));
  text = text ? text : text_of(folder / build.program.file_name());
  Result<Command> words = text_of(folder / "command.txt").and_then(split_command);
  // It ends with -c, the source, -o and the object.
  if (!text || !words || words->size() <= 4) {
    return fail(fmt::format("{} lacks its program or its command", folder.string()));
  }
  build.program.text = std::move(*text);
  build.command.assign(words->begin(), words->end() - 4);
  for (size_t index = 0; index < std::min(build.command.size(), compiler.command.size()); ++index) {
    const std::string& own = compiler.command[index];
    build.command[index] = build.command[index] == without_paths(own) ? own : build.command[index];
  }
  return build;
}

std::string read_status(const fs::path& folder) {
  const std::string text = text_of(folder / "status.txt").value_or("");
  return text.substr(0, text.find('\n'));
}

}  // namespace unspool
