#include "emu/repair/advice/advice.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "decode/build/table_edit.h"
#include "emu/host/text.h"
#include "emu/repair/advice/placement.h"
#include "emu/repair/atlas.h"
#include "emu/repair/obstacles.h"
#include "emu/repair/planner.h"

namespace unspool {
namespace repair {
namespace {

constexpr std::string_view kPointerToRepair = "`unspool repair FILE -o OUT` can describe the code as it is";

/// Puts a revision into words, with a line for each place.
class Adviser {
 public:
  Adviser(const Module& module, Sources& sources, const Revision& revision, const Dialect& dialect)
      : module_(module), sources_(sources), revision_(revision), dialect_(dialect) {}

  std::vector<std::string> steps() && {
    const bool is_nasm = dialect_.syntax() == Syntax::kNasm;
    if (!revision_.purposes.empty()) {
      steps_.push_back(fmt::format("{}, in this way:", fmt::join(revision_.purposes, "; ")));
    }
    if (!revision_.old || is_nasm) {
      steps_.push_back(fmt::format(
          "{} `{}`", revision_.old ? "drop its old row and record, and begin it with" : "begin it with",
          dialect_.opening()));
    }
    for (size_t index = 0; index < revision_.keeps.size() && !is_nasm; ++index) {
      if (!revision_.keeps[index]) {
        steps_.push_back(
            fmt::format("remove `{}`", dialect_.directive(revision_.old->steps[index], revision_.old->base)));
      }
    }
    for (const auto& [rva, edit] : revision_.edits) {
      add_edit(rva, edit);
    }
    if (is_nasm) {
      steps_.push_back(fmt::format("after {}, add these lines:\n    {}", place(revision_.last),
                                   fmt::join(dialect_.closing(), "\n    ")));
    } else if (!revision_.old || revision_.moves_end) {
      steps_.push_back(
          fmt::format("end it with `{}` after {}", dialect_.closing().front(), place(revision_.last)));
    }
    return std::move(steps_);
  }

 private:
  /// An offset means little to whoever edits the source, so it only tells equal instructions apart.
  std::string place(Rva rva) const {
    std::string quoted = quote_instruction(module_, rva);
    if (const LineTable::Row* row = sources_.table().find(rva)) {
      return fmt::format("{} (line {})", quoted, row->line);
    }
    const auto bytes_of = [this](Rva from, Rva last) {
      return as_text(
          head(module_.bytes_at(from), last - from + disassemble(module_.bytes_at(last), last).length));
    };
    const std::string_view code = bytes_of(revision_.entry, revision_.last);
    const std::string_view own = bytes_of(rva, rva);
    return code.find(own) == code.rfind(own) ? quoted
                                             : fmt::format("{} (+{:#x})", quoted, rva - revision_.entry);
  }

  std::string news_in(const std::vector<Line>& lines) const {
    std::vector<std::string> texts;
    for (const Line& line : lines) {
      const bool is_needed =
          line.kind != Line::kMoved && (!line.exists || dialect_.syntax() == Syntax::kNasm);
      if (const std::string text = is_needed ? dialect_.spell(line) : ""; !text.empty()) {
        const bool has_moved = line.kind == Line::kEndOfProlog && revision_.old;
        texts.push_back(fmt::format("`{}`{}", text, has_moved ? " (in place of the old one)" : ""));
      }
    }
    return fmt::format("{}", fmt::join(texts, ", "));
  }

  void add_edit(Rva rva, const Edit& edit) {
    for (const Line& line : edit.before) {
      if (line.kind == Line::kMoved) {
        steps_.push_back(fmt::format("move {} before {}", quote_instruction(module_, line.from), place(rva)));
        moved_.insert(line.from);
      }
    }
    const std::string before = news_in(edit.before);
    const std::string after = news_in(edit.after);
    if (edit.removes && !moved_.contains(rva)) {
      const std::string both =
          fmt::format("{}{}{}", before, before.empty() || after.empty() ? "" : ", ", after);
      return steps_.push_back(both.empty() ? "remove " + place(rva)
                                           : fmt::format("replace {} with {}", place(rva), both));
    }
    if (!before.empty()) {
      steps_.push_back(fmt::format("before {}, add {}", place(rva), before));
    }
    if (!after.empty()) {
      steps_.push_back(fmt::format("after {}, add {}", place(rva), after));
    }
  }

  const Module& module_;
  Sources& sources_;
  const Revision& revision_;
  const Dialect& dialect_;
  std::vector<std::string> steps_;
  std::set<Rva> moved_;
};

bool has_very_many_faults(const ModuleReport& report) {
  constexpr uint64_t kManyFunctions = 100;
  return report.summary().wrong > kManyFunctions;
}

/// A function is surveyed with all that shares its entry, or that it jumps into with its frame, as V8's
/// builtins do.
bool is_quick_to_advise(const Module& module, const FunctionReport& function) {
  constexpr uint32_t kMostInstructions = 500;
  constexpr Rva kMostBytes = 4096;
  const RuntimeFunction* row = module.find_entry(function.rva);
  return function.convention == Convention::kWindows && function.instructions <= kMostInstructions &&
         (row == nullptr || row->range().size() <= kMostBytes);
}

std::vector<Rva> functions_to_advise(const Module& module, const ModuleReport& report, bool is_for_all) {
  constexpr unsigned kFewOfEachRule = 3;
  const bool wants_all = is_for_all || !has_very_many_faults(report);
  std::map<Rule, unsigned> counts;
  std::vector<Rva> entries;
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (can_be_advised_on(finding) &&
          (wants_all || (++counts[finding.rule] <= kFewOfEachRule && is_quick_to_advise(module, function)))) {
        entries.push_back(function.rva);
      }
    }
  }
  sort_unique(entries);
  return entries;
}

std::vector<std::string> steps_for(const Module& module, Sources& sources, const Revision& revision,
                                   Syntax syntax, std::string_view name) {
  const LineTable::Row* row = sources.table().find(revision.entry);
  const bool is_intel = row != nullptr ? is_intel_at(*sources.file_at(revision.entry), row->line)
                                       : is_intel_at(sources.likely_file(), SIZE_MAX);
  const Dialect dialect(syntax, is_intel, name, revision);
  return revision.changes_anything() ? Adviser(module, sources, revision, dialect).steps()
                                     : std::vector<std::string>();
}

/// Where the edits are not the whole cure, each finding keeps its own advice too.
void set_advice(const std::vector<std::string>& steps, const std::vector<std::string>& obstacles,
                bool is_whole_cure, bool can_be_repaired, FunctionReport& function) {
  for (Finding& finding : function.findings) {
    if (!can_be_advised_on(finding)) {
      continue;
    }
    std::vector<std::string> lines;
    if (!is_whole_cure && (finding.rule != Rule::kMissingTableEntry || steps.empty())) {
      lines.emplace_back(finding.fix());
    }
    lines.insert(lines.end(), obstacles.begin(), obstacles.end());
    lines.insert(lines.end(), steps.begin(), steps.end());
    if (!is_whole_cure && can_be_repaired) {
      lines.push_back(fmt::format("or else {}", kPointerToRepair));
    }
    finding.advice = fmt::format("{}", fmt::join(lines, "\n"));
  }
}

/// Takes back a revision that could harm the source, and leaves what it was for.
void withdraw_if_harmful(const Module& module, Sources& sources, std::string_view name,
                         std::map<uint32_t, NumberedSource>& numbered, Revision& revision) {
  const SourceFile* file = sources.file_at(revision.entry);
  if (file == nullptr || !file->syntax || !revision.changes_code()) {
    return;
  }
  const uint32_t number = sources.table().find(revision.entry)->file;
  const NumberedSource& source =
      numbered.try_emplace(number, module, sources.table(), *file, number).first->second;
  if (const std::optional<std::string> hazard = find_hazard(source, revision, name)) {
    std::vector<std::string> obstacles = revision.purposes;
    obstacles.push_back("there are no exact steps, since " + printable(*hazard));
    revision = {.entry = revision.entry, .last = revision.last, .obstacles = std::move(obstacles)};
  }
}

}  // namespace

bool can_be_repaired(Atlas& atlas, const Territory& territory, Rva origin) {
  Planner planner(atlas.module(), atlas.decoder(0), territory, origin);
  return find_obstacles(atlas.index(), territory, planner.probes()).empty() && planner.plan().has_value();
}

}  // namespace repair

bool can_be_advised_on(const Finding& finding) {
  return finding.level() == Level::kError && finding.rule < Rule::kFrameLeftToHandler &&
         finding.rule != Rule::kCallAtEndOfFunction;
}

void add_advice(Checker& checker, const Module& module, Sources& sources, const CheckOptions& checking,
                const AdviceOptions& options, ModuleReport& report) {
  const std::vector<Rva> entries = repair::functions_to_advise(module, report, options.is_for_all);
  const std::optional<Rva> origin = first_free_address(module);
  if (entries.empty() || !origin) {
    return;
  }
  repair::Atlas atlas(checker, module, report, checking, options.index);
  // There the fault is one of the link, or of the table's order, and no function's own.
  if (atlas.index().lacks_table() || !atlas.index().are_rows_disjoint()) {
    return;
  }
  atlas.add(entries, false);
  const std::vector<repair::Territory> territories = atlas.territories();
  repair::Entrances entrances(atlas.index(), territories);
  std::map<uint32_t, repair::NumberedSource> numbered;
  for (const repair::Territory& territory : territories) {
    if (!std::ranges::binary_search(entries, territory.entry)) {
      continue;
    }
    FunctionReport& function =
        *std::ranges::lower_bound(report.functions, territory.entry, {}, &FunctionReport::rva);
    const std::optional<Syntax> syntax = options.syntax ? options.syntax : sources.syntax_at(territory.entry);
    std::optional<repair::Revision> revision =
        syntax ? repair::revise(atlas.index(), atlas.decoder(0), territory, *origin, entrances)
               : std::nullopt;
    if (revision) {
      repair::withdraw_if_harmful(module, sources, function.name, numbered, *revision);
    }
    const std::vector<std::string> steps =
        revision ? repair::steps_for(module, sources, *revision, *syntax, function.name)
                 : std::vector<std::string>();
    const bool is_whole_cure = !steps.empty() && revision->obstacles.empty();
    repair::set_advice(steps, revision ? revision->obstacles : std::vector<std::string>(), is_whole_cure,
                       !is_whole_cure && repair::can_be_repaired(atlas, territory, *origin), function);
  }
}

}  // namespace unspool
