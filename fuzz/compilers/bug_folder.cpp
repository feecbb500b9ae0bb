#include "fuzz/compilers/bug_folder.h"

#include <fmt/format.h>
#include <unistd.h>

#include "emu/host/files.h"
#include "fuzz/cases/extract.h"
#include "fuzz/cases/minimize.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kScript = R"(#!/bin/sh
# For C-Vise or C-Reduce: exits 0 only while {source} in the current folder gives the finding.
object=$(mktemp) || exit 1
trap 'rm -f "$object"' EXIT
timeout 30 {command} -c {source} -o "$object" >/dev/null 2>&1 || exit 1
unspool=${{UNSPOOL:-{unspool}}}
[ -x "$unspool" ] || unspool=unspool
"$unspool" check --all --jobs 1 "$object" 2>/dev/null | {filter} | grep -qF -- {rule}
)";

std::string interestingness_script(const BugReport& report) {
  const Cause cause = Cause::of(report.function, report.finding);
  std::error_code ignored;
  std::string filter = "grep -F -- " + join_command({cause.mark});
  if (report.function.name.find(kPrivateAbiMark) == std::string::npos) {
    filter += fmt::format(" | grep -vF {}", kPrivateAbiMark);
  }
  return fmt::format(
      kScript, fmt::arg("source", report.program.file_name()),
      fmt::arg("command", join_command(report.command)),
      fmt::arg("unspool", join_command({fs::read_symlink("/proc/self/exe", ignored).string()})),
      fmt::arg("filter", filter),
      fmt::arg("rule", join_command({fmt::format("[{}]", info(cause.rule).name)})));
}

/// The function whole, and minimized. Either is left out if it cannot be made.
std::vector<std::pair<std::string, std::string>> cases_for(const BugReport& report, Checker& checker) {
  std::vector<std::pair<std::string, std::string>> files;
  Case source = report.object;
  source.convention = report.function.convention;
  Result<Extraction> extraction = extract(source, fmt::format("{:#x}", report.function.rva), checker);
  if (extraction) {
    extraction->result.description = join_command(report.command);
    files.emplace_back("function.case", write_case(extraction->result));
    if (const Result<Minimized> small =
            minimize(extraction->result, {.rule = report.finding.rule}, checker)) {
      files.emplace_back("minimized.case", write_case(small->result));
    }
  }
  return files;
}

}  // namespace

Cause Cause::of(const FunctionReport& function, const Finding& finding) {
  const std::string& message = finding.message;
  // APX has four instructions that pop, and version 1 misses each for one reason.
  if (finding.rule == Rule::kInstructionInEpilog && message.starts_with("`pop")) {
    return {finding.rule, "`pop"};
  }
  // These messages start with the instruction that is to blame.
  if (finding.rule == Rule::kInstructionInEpilog ||
      (finding.rule == Rule::kEpilogNotListed && message.starts_with('`'))) {
    return {finding.rule, message.substr(0, message.find_first_of(" `", 1))};
  }
  if (finding.rule == Rule::kEpilogPairOrder) {
    return {finding.rule, ""};
  }
  // Compilers build these frames with code of their own.
  for (const std::string_view mark : {std::string_view("hot and cold"), std::string_view("catch$"),
                                      std::string_view("dtor$"), kPrivateAbiMark}) {
    if ((message + function.name).find(mark) != std::string::npos) {
      return {finding.rule, std::string(mark)};
    }
  }
  return {finding.rule, ""};
}

std::string Cause::name() const {
  std::string suffix = mark;
  std::erase_if(suffix, [](char letter) { return letter == '`' || letter == '$'; });
  std::ranges::replace(suffix, ' ', '-');
  return fmt::format("{}{}{}", info(rule).name, suffix.empty() ? "" : ".", suffix);
}

Result<void> write_bug_folder(const fs::path& folder, const BugReport& report, Checker& checker) {
  const fs::path partial = folder.parent_path() / fmt::format(".{}.{}", folder.filename().string(), getpid());
  std::vector<std::pair<std::string, std::string>> files = cases_for(report, checker);
  files.emplace_back(report.program.file_name(), report.program.text);
  files.emplace_back("command.txt", fmt::format("{} -c {} -o program.obj\n", join_command(report.command),
                                                report.program.file_name()));
  files.emplace_back("compiler-version.txt", report.compiler.version);
  files.emplace_back("explanation.txt", report.explanation);
  files.emplace_back("interesting.sh", interestingness_script(report));
  std::error_code error;
  fs::remove_all(partial, error);
  Result<void> status = make_directories(partial);
  for (const auto& [name, contents] : files) {
    status = status ? write_file(partial / name, contents) : status;
  }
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

}  // namespace unspool
