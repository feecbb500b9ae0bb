// Checks real binaries, and measures what is reached and what is missed. Prints Markdown tables.
#include <fmt/format.h>

#include <map>
#include <sstream>

#include "emu/inputs/inputs.h"
#include "tests/bench/planted_changes.h"
#include "tests/bench/planted_handler_changes.h"
#include "tests/support/programs.h"

namespace unspool::test {
namespace {

namespace fs = std::filesystem;

double percent(uint64_t part, uint64_t whole) {
  return 100.0 * static_cast<double>(part) / static_cast<double>(whole);
}

/// Prints one row for all the files. Returns whether each was checked without a fault of unspool's own.
bool survey(const std::string& title, const std::vector<fs::path>& paths, Checker& checker) {
  Summary summary;
  PlantedChanges changes;
  std::map<std::string_view, uint64_t> rules;
  bool is_sound = true;
  for (const fs::path& path : paths) {
    const Module module = load_case(path).module;
    const ModuleReport report = checker.check(module, {.jobs = 0});
    is_sound = is_sound && report.internal_errors == 0;
    summary += report.summary();
    for (const FunctionReport& function : report.functions) {
      for (const Finding& finding : function.findings) {
        ++rules[info(finding.rule).name];
      }
    }
    const PlantedChanges own = plant_changes(module, report, checker);
    changes = {changes.planted + own.planted, changes.caught + own.caught};
  }
  std::string causes;
  for (const auto& [name, count] : rules) {
    causes += fmt::format("{}{} {}", causes.empty() ? "" : ", ", count, name);
  }
  fmt::print("| {} | {} | {} | {} | {} ({:.2f}%) | {} of {} ({:.2f}%) | {} |\n", title, summary.instructions,
             summary.functions(), summary.wrong, summary.inconclusive,
             percent(summary.inconclusive, summary.functions()), changes.caught, changes.planted,
             percent(changes.caught, changes.planted), causes);
  std::fflush(stdout);
  return is_sound;
}

/// Of the instructions that llvm-objdump shows inside table entries, padding aside, how many are checked.
void measure_reach(const fs::path& path, Checker& checker) {
  const Module module = load_case(path).module;
  std::vector<bool> is_checked(module.sections.back().range.end);
  for (const FunctionReport& function : checker.check(module, {.jobs = 0, .observe = true}).functions) {
    for (const Observation& seen : function.observations) {
      is_checked.at(seen.rva) = true;
    }
  }
  std::istringstream addresses(Sandbox().must(fmt::format(
      R"(llvm-objdump-19 -d --no-show-raw-insn '{}' | awk '$1 ~ /^[0-9a-f]+:$/ && $2 !~ /^(nop|int3)/ {{ print $1 }}' | tr -d :)",
      path.string())));
  uint64_t shown = 0;
  uint64_t checked = 0;
  for (uint64_t address = 0; addresses >> std::hex >> address;) {
    const auto rva = static_cast<Rva>(address - module.image_base);
    if (module.find_entry(rva) != nullptr) {
      ++shown;
      checked += is_checked.at(rva) ? 1U : 0U;
    }
  }
  fmt::print("| {} | {} of {} ({:.2f}%) |\n", path.filename().string(), checked, shown,
             percent(checked, shown));
}

std::vector<fs::path> files_in(const fs::path& folder, std::string_view ending) {
  std::vector<fs::path> paths;
  for (const InputFile& file : list_files({folder})) {
    if (file.path.string().ends_with(ending)) {
      paths.push_back(file.path);
    }
  }
  return paths;
}

int survey_all() {
  Checker checker;
  fmt::print(
      "| Binary | Instructions | Functions | Wrong | Inconclusive | Planted changes caught | Findings "
      "|\n|---|---|---|---|---|---|---|\n");
  std::vector<fs::path> singles = files_in(BINARIES_DIR, "");
  singles.insert(singles.begin(), {ZLIB_DLL, LIBSTDCXX_DLL});
  bool is_sound = true;
  for (const fs::path& path : singles) {
    is_sound = survey(path.filename(), {path}, checker) && is_sound;
  }
  const std::vector<fs::path> mingw = files_in(fs::path(LIBSTDCXX_DLL).parent_path(), ".dll");
  is_sound = survey(fmt::format("MinGW's {} runtime DLLs", mingw.size()), mingw, checker) && is_sound;
  const std::vector<fs::path> wine = files_in(fs::path(WINE_NTDLL).parent_path(), ".dll");
  is_sound = survey(fmt::format("Wine's {} DLLs", wine.size()), wine, checker) && is_sound;

  survey_handler_data(singles, checker);

  fmt::print("\n| Binary | Reach |\n|---|---|\n");
  measure_reach(LIBSTDCXX_DLL, checker);
  measure_reach(BINARIES_DIR "/rollup.win32-x64-msvc.node", checker);
  return is_sound ? 0 : 1;
}

}  // namespace
}  // namespace unspool::test

/// With files as arguments, it only plants changes in their handler data.
int main(int argc, char** argv) {
  if (argc > 1) {
    unspool::Checker checker;
    unspool::test::survey_handler_data({argv + 1, argv + argc}, checker);
    return 0;
  }
  return unspool::test::survey_all();
}
