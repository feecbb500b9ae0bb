#include "cli/commands/checking.h"
#include "cli/reports/explanation.h"
#include "cli/reports/short_names.h"

namespace unspool::cli {

Exit run(const ExplainArguments& arguments) {
  Result<CheckOptions> options = to_options(arguments.checking);
  const Result<std::vector<Input>> inputs =
      options ? load(arguments.path, arguments.raw) : fail(options.error());
  if (!inputs) {
    return refuse(inputs.error());
  }
  if (const Result<void> found = require_functions(*inputs, options->functions); !found) {
    return refuse(found.error());
  }
  options->observe = true;
  const Console console;
  Checker checker;
  Summary summary;
  ShortNames names;
  const char* separator = "";
  for (const Input& input : *inputs) {
    const CheckOptions own = input.content->with_convention(*options);
    ModuleReport report = checker.check(input.content->module, own);
    annotate(checker, input.name, input.content->module, own,
             {syntax_from_name(arguments.checking.syntax), true}, report);
    const KnownFaults known(input.content->module);
    for (const FunctionReport& function : report.functions) {
      const std::string name = names.name_of(input.name, input.member);
      console.write(std::exchange(separator, "\n") +
                    format_explanation(console, name, input.content->module, function, &known));
    }
    summary += report.summary();
  }
  for (const std::string& line : names.legend()) {
    console.line("\n{}", line);
  }
  return summary.wrong != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong;
}

}  // namespace unspool::cli
