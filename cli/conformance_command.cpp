#include "cli/checking.h"
#include "emu/host/files.h"
#include "emu/host/text.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/conformance/conformance.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"

namespace unspool::cli {
namespace {

Exit add_inputs(const ConformanceArguments& arguments, Conformance& conformance) {
  Exit status = Exit::kNothingWrong;
  for (const InputFile& file : list_files(arguments.paths)) {
    for (const Input& input : read_inputs(file)) {
      if (input.content) {
        conformance.add(*input.content);
      } else if (!input.is_skipped) {
        status = refuse(describe_error(input.name, input.content.error()));
      }
    }
  }
  ProgressBar progress;
  for (uint64_t index = 0; index < arguments.count; ++index) {
    progress.show("generated functions", index, arguments.count);
    conformance.add(
        {generate(seeded_bytes(arguments.seed, index, kRecipeSize)).value().module, Expectation{}});
  }
  return status;
}

/// Returns where the case is.
Result<std::string> save_example(const std::filesystem::path& folder, size_t feature, const Case& example) {
  const std::filesystem::path path = folder / fmt::format("{}.case", feature_name(feature));
  return make_directories(folder).and_then([&] { return write_file(path, write_case(example)); }).map([&] {
    return path.string();
  });
}

}  // namespace

Exit run(const ConformanceArguments& arguments) {
  const Result<std::shared_ptr<const UnwinderSource>> unwinder = open_unwinder(arguments.unwinder);
  if (!unwinder) {
    return refuse(unwinder.error());
  }
  Checker checker;
  Conformance conformance(*unwinder, checker);
  Exit status = add_inputs(arguments, conformance);
  const std::vector<Conformance::Row> rows = conformance.finish();
  const Console console;
  console.line("{:<28}{:<10}{:>9}{:>9}{:>11}  {}", "feature", "result", "passed", "failed", "elsewhere",
               arguments.output.empty() ? "" : "case");
  size_t failures = 0;
  for (size_t feature = 0; feature < rows.size(); ++feature) {
    const Conformance::Row& row = rows[feature];
    const Result<std::string> path =
        row.example && !arguments.output.empty() ? save_example(arguments.output, feature, *row.example) : "";
    status = path ? status : refuse(path.error());
    const std::string result = row.failed != 0 ? console.paint(Style::kRed, "FAIL      ")
                                               : fmt::format("{:<10}", row.passed != 0 ? "pass" : "untested");
    console.line("{:<28}{}{:>9}{:>9}{:>11}  {}", feature_name(feature), result, row.passed, row.failed,
                 row.explained_elsewhere, printable(path.value_or("")));
    failures += row.failed != 0 ? 1 : 0;
  }
  console.line("\nThe counts are instructions. Those under `elsewhere` fail because of another feature.");
  console.line("{}", count_of(failures, "distinct failure"));
  return std::max(status, failures != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong);
}

}  // namespace unspool::cli
