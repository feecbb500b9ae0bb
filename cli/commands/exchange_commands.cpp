// export and compare.
#include "cli/commands/checking.h"
#include "emu/check/selection.h"
#include "emu/host/text.h"
#include "fuzz/exchange/compare.h"
#include "fuzz/exchange/export.h"

namespace unspool::cli {
namespace {

void write_bug(const Console& console, const Scorecard::Bug& bug, bool show_all) {
  constexpr size_t kFewStates = 3;
  console.line("{} {} [{}]: {}", console.paint(Style::kRed, "wrong:"), bug.cause.description, bug.cause.name,
               count_of(bug.states.size(), "state"));
  for (const Scorecard::Example& state :
       std::span(bug.states).first(show_all ? bug.states.size() : std::min(bug.states.size(), kFewStates))) {
    console.line("  thread {} of {}, at {}+{:#x} `{}`: {}", state.thread, printable(state.dump),
                 printable(state.image), state.rva, state.instruction, state.difference);
  }
  console.write("\n");
}

}  // namespace

Exit run(const ExportArguments& arguments) {
  const Result<CheckOptions> options = to_options(arguments.checking);
  if (!options) {
    return refuse(options.error());
  }
  // Before the export's own files can appear in a folder that is being read.
  const std::vector<InputFile> files = list_files(arguments.paths);
  Result<Exporter> exporter = Exporter::create(arguments.output);
  if (!exporter) {
    return refuse(exporter.error());
  }
  Checker checker;
  rehearse(files, *options, checker);
  Exit status = Exit::kNothingWrong;
  std::vector<std::string> unmatched = options->functions;
  for (const InputFile& file : files) {
    for_each_input(file, [&](const Input& input) {
      const Result<void> added = input.content.and_then([&](const Case& subject) {
        std::erase_if(unmatched, [&](const std::string& selector) {
          return selects_anything(subject.module, selector);
        });
        return exporter->add(input.member.empty() ? input.name : input.member, subject, *options, checker);
      });
      status = added || input.is_skipped ? status : refuse(describe_error(input.name, added.error()));
    });
  }
  const Result<Exporter::Totals> totals =
      unmatched.empty() ? exporter->finish() : fail(no_such_function(unmatched.front()));
  if (!totals) {
    return refuse(totals.error());
  }
  if (exporter->has_skipped_version_3()) {
    Console(stderr).line(
        "functions with version 3 tables are left out: the exported files do not carry R30 and R31");
  }
  if (totals->states == 0) {
    return status != Exit::kNothingWrong
               ? status
               : refuse(options->unwinder != nullptr
                            ? "there is nothing to export: the unwinder fails nowhere"
                            : "there is nothing to export: no state has right tables");
  }
  Console().line("{}: {} of {}, in {}", printable(arguments.output), count_of(totals->states, "state"),
                 count_of(totals->images, "image"), count_of(totals->dumps, "dump"));
  return status;
}

Exit run(const CompareArguments& arguments) {
  const Result<Scorecard> card = compare_answers(arguments.folder, arguments.answers);
  if (!card) {
    return refuse(card.error());
  }
  if (card->right + card->wrong == 0) {
    return refuse(fmt::format("{}: it holds no answer that can be judged", arguments.answers));
  }
  const Console console;
  for (const Scorecard::Bug& bug : card->bugs) {
    write_bug(console, bug, arguments.all);
  }
  const size_t missing = card->missing.size();
  if (missing != 0) {
    console.line("{} no answer for {}, such as thread {}\n", console.paint(Style::kRed, "missing:"),
                 count_of(missing, "state"), card->missing.front());
  }
  console.line("{}: {} right, {} wrong, {} unsupported, {} missing; {}",
               count_of(card->right + card->wrong + card->unsupported + missing, "state"), card->right,
               card->wrong, card->unsupported, missing, count_of(card->bugs.size(), "distinct failure"));
  return card->wrong + missing != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong;
}

}  // namespace unspool::cli
