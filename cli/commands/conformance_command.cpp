#include "cli/commands/checking.h"
#include "emu/host/files.h"
#include "emu/host/text.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/conformance/conformance.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"

namespace unspool::cli {
namespace {

Exit add_inputs(const ConformanceArguments& arguments, bool with_version_3, Conformance& conformance) {
  Exit status = Exit::kNothingWrong;
  for (const InputFile& file : list_files(arguments.paths)) {
    for_each_input(file, [&](const Input& input) {
      if (input.content) {
        conformance.add(*input.content);
      } else if (!input.is_skipped) {
        status = refuse(describe_error(input.name, input.content.error()));
      }
    });
  }
  ProgressBar progress;
  for (uint64_t index = 0; index < arguments.count; ++index) {
    progress.show("generated functions", index, arguments.count);
    const std::vector<uint8_t> recipe = seeded_bytes(arguments.seed, index, kRecipeSize);
    conformance.add({generate(recipe).value().module, Expectation{}});
    if (with_version_3 && index % 4 == 0) {
      conformance.add({generate(marked_for_version_3(recipe)).value().module, Expectation{}});
    }
  }
  return status;
}

/// Returns where the case is.
Result<std::string> save_example(const std::filesystem::path& folder, const std::string& name,
                                 const Case& example) {
  const std::filesystem::path path = folder / (name + ".case");
  return make_directories(folder).and_then([&] { return write_file(path, write_case(example)); }).map([&] {
    return path.string();
  });
}

void write_rows(const Console& console, const std::vector<Conformance::Row>& rows, bool knows_version_3) {
  console.line("{:<28}{:<10}{:>9}{:>9}{:>11}", "feature", "result", "passed", "failed", "elsewhere");
  for (size_t feature = 0; feature < rows.size(); ++feature) {
    const Conformance::Row& row = rows[feature];
    const bool is_lacking = !knows_version_3 && feature_name(feature).starts_with("version-3");
    const std::string_view unseen = row.declined != 0 || is_lacking ? "declined" : "untested";
    const std::string result = row.failed != 0 ? console.paint(Style::kRed, "FAIL      ")
                                               : fmt::format("{:<10}", row.passed != 0 ? "pass" : unseen);
    console.line("{:<28}{}{:>9}{:>9}{:>11}", feature_name(feature), result, row.passed, row.failed,
                 row.explained_elsewhere);
  }
  console.line("\nThe counts are instructions. Those under `elsewhere` fail because of another feature.\n");
  if (!knows_version_3) {
    console.line("The unwinder lacks version 3, so it is not asked about functions that use it.\n");
  }
}

}  // namespace

Exit run(const ConformanceArguments& arguments) {
  const Result<std::shared_ptr<const UnwinderSource>> unwinder = open_unwinder(arguments.unwinder);
  if (!unwinder) {
    return refuse(unwinder.error());
  }
  Checker checker;
  Conformance conformance(*unwinder, checker);
  const bool knows_version_3 = *unwinder == nullptr || (*unwinder)->create()->abilities().knows_version_3;
  Exit status = add_inputs(arguments, knows_version_3, conformance);
  const Conformance::Results results = conformance.finish(
      !arguments.output.empty(), std::bind_front(&ProgressBar::show, std::make_shared<ProgressBar>()));
  const Console console;
  write_rows(console, results.rows, knows_version_3);
  uint64_t wrong = 0;
  for (const Conformance::Bug& bug : results.bugs) {
    wrong += bug.instructions;
    console.line("{}: {}, at {}\n    such as: {}", console.paint(Style::kRed, bug.cause.name),
                 bug.cause.description, count_of(bug.instructions, "instruction"), printable(bug.difference));
    if (bug.example) {
      const Result<std::string> path =
          save_example(arguments.output, bug.cause.name, found_with(arguments.unwinder, *bug.example));
      status = path ? status : refuse(path.error());
      console.line("    case: {}", printable(path.value_or("none")));
    }
  }
  console.line("wrong at {} of {}", wrong, count_of(results.instructions, "instruction"));
  console.line("{}", count_of(results.bugs.size(), "distinct failure"));
  if (results.instructions == 0) {
    return refuse(nothing_tested());
  }
  return std::max(status, wrong != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong);
}

}  // namespace unspool::cli
