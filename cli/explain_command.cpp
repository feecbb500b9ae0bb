#include "cli/checking.h"
#include "cli/finding_text.h"
#include "emu/inputs/text.h"

namespace unspool::cli {
namespace {

void write_listing(const Console& console, const Module& module, const FunctionReport& function) {
  constexpr size_t kWidestText = 44;
  const std::vector<ListingLine> lines = full_listing(module, function);
  size_t width = std::string_view("instruction").size();
  for (const ListingLine& line : lines) {
    width = std::max(width, std::min(line.text.size(), kWidestText));
  }
  const std::string heading = fmt::format("  {:>8}  {:<{}}  {:<6}  {:<12}  {:<12}  {}", "rva", "instruction",
                                          width, "region", "caller's RSP", "unwound RSP", "restored from");
  console.line("{}", console.paint(Style::kDim, lines.empty() ? "" : heading));
  std::string previous_saves;
  for (const ListingLine& line : lines) {
    if (line.is_after_gap) {
      console.line("  {:>8}", "...");
    }
    if (line.observation == nullptr) {
      console.line("? {:>8x}  {:<{}}  {}", line.rva, line.text, width,
                   console.paint(Style::kYellow, "not reached"));
      continue;
    }
    const Observation& seen = *line.observation;
    // The same list on every line of the body would hide the lines where it changes.
    const bool repeats = seen.saves == previous_saves && !seen.saves.empty();
    console.line("{} {:>8x}  {:<{}}  {:<6}  {:<12}  {:<12}  {}",
                 line.note.empty() ? " " : console.paint(Style::kRed, ">"), line.rva, line.text, width,
                 region_name(seen.region), seen.true_rsp, seen.unwound_rsp, repeats ? "\"" : seen.saves);
    if (!line.note.empty()) {
      console.line("  {:>8}  {}", "", console.paint(Style::kRed, "^ " + printable(line.note)));
    }
    previous_saves = seen.saves;
  }
}

void write_path(const Console& console, const FunctionReport& function, const Finding& finding) {
  if (finding.notes.empty()) {
    return;
  }
  const bool is_cut = finding.path.size() == kMostTurns;
  console.line(
      "  {} {}", console.paint(Style::kCyan, "path:"),
      is_cut ? fmt::format("its last {} turns", kMostTurns) : fmt::format("enters at {:x}", function.rva));
  for (const Turn& turn : finding.path) {
    console.line("    {:x} -> {:x}  {}", turn.from, turn.to, describe(turn.kind));
  }
  console.line("    runs on to {:x}", finding.location());
}

void explain(const Console& console, const Input& input, const FunctionReport& function) {
  const Module& module = input.content->module;
  console.line("{}: {} at {:#x}: {}{}{}", printable(input.name),
               console.paint(Style::kBold, display_name(function)), function.rva,
               verdict_name(function.verdict), function.has_table ? "" : ", with no table entry",
               function.convention == Convention::kWindows ? "" : ", held to RIP, RSP and RBP only");
  write_listing(console, module, function);
  for (const Finding& finding : function.findings) {
    console.write("\n" + format_finding(console, input.name, module, function, finding));
    write_path(console, function, finding);
    console.write(format_advice(console, finding));
  }
  if (!function.doubts.empty()) {
    console.line("\n{} {}", console.paint(Style::kYellow, "in doubt:"), format_doubts(function));
  }
}

}  // namespace

Exit run(const ExplainArguments& arguments) {
  Result<CheckOptions> options = to_options(arguments.checking);
  const Result<std::vector<Input>> inputs = options ? load(arguments.path) : fail(options.error());
  if (!inputs) {
    return refuse(inputs.error());
  }
  options->observe = true;
  const Console console;
  Checker checker;
  Summary summary;
  for (const Input& input : *inputs) {
    const ModuleReport report =
        checker.check(input.content->module, input.content->with_convention(*options));
    for (const FunctionReport& function : report.functions) {
      console.write(summary.functions() == 0 && &function == report.functions.data() ? "" : "\n");
      explain(console, input, function);
    }
    summary += report.summary();
  }
  if (summary.functions() == 0 && !options->functions.empty()) {
    return refuse(no_such_function(options->functions.front()));
  }
  return summary.wrong != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong;
}

}  // namespace unspool::cli
