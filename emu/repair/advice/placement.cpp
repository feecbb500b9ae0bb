#include "emu/repair/advice/placement.h"

#include <fmt/format.h>

#include <set>

#include "emu/host/text.h"

namespace unspool::repair {
namespace {

bool is_step(std::string_view word) {
  constexpr std::array<std::string_view, 12> kWords = {
      ".seh_pushreg", ".seh_stackalloc", ".seh_setframe", ".seh_savereg", ".seh_savexmm", ".seh_pushframe",
      ".pushreg",     ".allocstack",     ".setframe",     ".savereg",     ".savexmm128",  ".pushframe"};
  return std::ranges::count(kWords, word) > 0;
}

std::string location(const NumberedSource& source, size_t line) {
  return fmt::format("{}:{}", source.file.path, line + 1);
}

/// The line whose code starts with the instruction, unless that is part of a macro.
std::optional<size_t> own_line_of(const NumberedSource& source, Rva rva) {
  const LineTable::Row* row = source.table.find(rva);
  const bool is_own = row != nullptr && row->file == source.number && row->code.begin == rva &&
                      row->line - 1 < source.file.lines.size() && !source.is_reused[row->line - 1];
  return is_own ? std::optional<size_t>(row->line - 1) : std::nullopt;
}

std::optional<std::string> find_stale_line(const NumberedSource& source, const Revision& revision) {
  const Syntax syntax = *source.file.syntax;
  const bool is_att = syntax == Syntax::kGas &&
                      !is_intel_at(source.file, own_line_of(source, revision.entry).value_or(SIZE_MAX));
  for (Rva rva = revision.entry; rva <= revision.last;) {
    const Disassembly instruction = disassemble(source.module.bytes_at(rva), rva);
    const std::optional<size_t> line = own_line_of(source, rva);
    const std::string_view code = line ? std::string_view(source.contexts[*line].code) : "";
    if (SourceStatement(code).spells(instruction.text, syntax) &&
        contradicts(code, instruction.text, syntax, is_att)) {
      return fmt::format("the object has `{}`, which is not what {} says: assemble it again",
                         instruction.text, location(source, *line));
    }
    rva += instruction.length;
  }
  return std::nullopt;
}

/// Looks from the function's label to its last instruction.
std::optional<size_t> find_conditional(const NumberedSource& source, const Revision& revision,
                                       std::string_view name) {
  const LineTable::Row* first = source.table.find(revision.entry);
  const LineTable::Row* last = source.table.find(revision.last);
  if (first == nullptr || last == nullptr || first->line - 1 >= source.file.lines.size()) {
    return std::nullopt;
  }
  const auto is_head = [&](size_t line) {
    const SourceStatement statement(source.contexts[line].code);
    return statement.labels.find(fmt::format("{}:", name)) != std::string_view::npos ||
           statement.second_word == "proc";
  };
  size_t line = first->line - 1;
  while (line > 0 && !is_head(line) && !source.makes_code[line - 1]) {
    --line;
  }
  for (; line < std::min<size_t>(last->line, source.file.lines.size()); ++line) {
    if (source.contexts[line].is_conditional) {
      return line;
    }
  }
  return std::nullopt;
}

/// The first mistake is kept, so the steps need no checks between them.
class Placer {
 public:
  Placer(const NumberedSource& source, const Revision& revision, const Dialect& dialect)
      : source_(source), lines_(source.file.lines), revision_(revision), dialect_(dialect) {}

  Result<TextEdits> run() && {
    const size_t first = line_of(revision_.entry, Need::kStart);
    const size_t last = line_of(revision_.last, Need::kEnd);
    if (error_) {
      return fail(*error_);
    }
    line_end_ = lines_[first].ends_with("\r\n") ? "\r\n" : "\n";
    const SourceStatement start(lines_[first]);
    indent_ = start.has_label() || start.labels.empty() ? "\t" : start.labels;
    home_ = source_.contexts[first].branch;
    if (revision_.old) {
      remove_old_directives(first, last);
    } else {
      open_entry(first);
    }
    for (const auto& [rva, edit] : revision_.edits) {
      place_edit(rva, edit);
    }
    const bool closes_itself = dialect_.syntax() == Syntax::kMasm || (revision_.old && !revision_.moves_end);
    for (const std::string& text : closes_itself ? std::vector<std::string>() : dialect_.closing()) {
      insert(line_of_closing(last), formatted(text));
    }
    return error_ ? fail(*error_) : Result<TextEdits>(std::move(edits_));
  }

 private:
  /// What an edit needs of an instruction's line: that its code starts with it, ends with it, or is just
  /// that.
  enum class Need : uint8_t { kStart, kEnd, kAll };

  void note(std::string reason) { error_ = error_ ? error_ : std::move(reason); }

  size_t line_of(Rva rva, Need need) {
    const LineTable::Row* row = source_.table.find(rva);
    const Disassembly instruction = disassemble(source_.module.bytes_at(rva), rva);
    if (row == nullptr || row->file != source_.number || row->line > lines_.size()) {
      note(fmt::format("`{}` is not on a known line of {}", instruction.text, source_.file.path));
      return 0;
    }
    const size_t line = row->line - 1;
    const bool starts = row->code.begin == rva;
    // The row may go on over padding, which has no line of its own.
    const bool is_spelled =
        starts && SourceStatement(lines_[line]).spells(instruction.text, dialect_.syntax());
    const bool ends = row->code.end == rva + instruction.length || is_spelled;
    if (source_.is_reused[line] || !(need == Need::kStart ? starts
                                     : need == Need::kEnd ? ends
                                                          : is_spelled)) {
      note(fmt::format("`{}` comes from a macro or an included file, at {}:{}", instruction.text,
                       source_.file.path, row->line));
    }
    return line;
  }

  void require_alone(size_t line) {
    const bool follows_comment = SourceStatement(lines_[line]).word.starts_with("/*");
    if (!source_.contexts[line].is_alone || follows_comment) {
      note(fmt::format("{} has several statements, or a comment that is in the way: give each its own line",
                       location(source_, line)));
    }
  }

  /// A new line must be assembled whenever the rest of the function's record is, and only then.
  void insert(size_t line, std::string text) {
    const LineContext& context = source_.contexts[line];
    const bool joins_old_steps = revision_.old && is_step(SourceStatement(text).word);
    if (context.starts_in_comment) {
      note(fmt::format("a new line would land inside the comment at {}", location(source_, line)));
    }
    if (guards_.empty() ? context.branch != home_ && !joins_old_steps : !guards_.contains(context.branch)) {
      note(fmt::format("a new line at {} would be on the wrong side of conditional assembly",
                       location(source_, line)));
    }
    edits_.insert(line, std::move(text));
  }

  /// Behind the ends of the branches that the last instruction is in, and the first is not.
  size_t line_of_closing(size_t last) const {
    for (size_t line = last + 1; line < source_.contexts.size(); ++line) {
      const LineContext& context = source_.contexts[line];
      if (context.branch == home_ && !context.starts_in_comment) {
        return line;
      }
      if (!context.is_conditional && !SourceStatement(context.code).word.empty()) {
        break;
      }
    }
    return last + 1;
  }

  /// A directive that replaces one inside a guard takes its place.
  size_t line_in_guard(size_t from) const {
    for (size_t line = from; line < lines_.size() && !source_.makes_code[line]; ++line) {
      if (guarded_lines_.contains(line)) {
        return line;
      }
    }
    return from;
  }

  std::string formatted(const std::string& text) const {
    return fmt::format("{}{}{}", text.ends_with(':') ? "" : indent_, text, line_end_);
  }

  std::string own_line(std::string_view rest) const {
    return formatted(std::string(rest.substr(0, rest.find_last_not_of("\r\n") + 1)));
  }

  /// The nearest line at or above `line` that is such, with no instruction in between.
  template <class Predicate>
  std::optional<size_t> find_above(size_t line, Predicate is_such) const {
    constexpr size_t kMostLines = 64;
    for (size_t count = 0; count <= std::min(line, kMostLines); ++count) {
      const SourceStatement statement(lines_[line - count]);
      if (is_such(statement) && !source_.is_reused[line - count]) {
        return line - count;
      }
      if (statement.word == ".seh_endproc" || statement.second_word == "endp") {
        break;
      }
    }
    return std::nullopt;
  }

  void open_entry(size_t first) {
    if (dialect_.syntax() != Syntax::kMasm) {
      return insert(first, formatted(dialect_.opening()));
    }
    const std::optional<size_t> line =
        find_above(first, [](const SourceStatement& one) { return one.second_word == "proc"; });
    if (!line) {
      return note("it has no PROC of its own");
    }
    std::string text = lines_[*line];
    const size_t end = text.substr(0, text.find(';')).find_last_not_of(" \t\r\n") + 1;
    edits_.remove(*line);
    insert(*line, text.insert(end, " FRAME"));
  }

  void remove_statement(size_t line) {
    const SourceStatement statement(lines_[line]);
    require_alone(line);
    edits_.remove(line);
    if (statement.has_label()) {
      edits_.insert(line, own_line(statement.labels.substr(0, statement.labels.rfind(':') + 1)));
    }
  }

  void remove_old_directives(size_t first, size_t last) {
    if (dialect_.syntax() == Syntax::kNasm) {
      return note("it has tables that are written by hand");
    }
    const auto opens = [](const SourceStatement& one) {
      return one.word == ".seh_proc" || one.second_word == "proc";
    };
    const std::vector<const Line*> wanted = revision_.lines();
    const bool moves_prolog_end = std::ranges::any_of(
        wanted, [](const Line* line) { return line->kind == Line::kEndOfProlog && !line->exists; });
    size_t steps = 0;
    bool has_moved_end = false;
    for (size_t line = find_above(first, opens).value_or(first); line <= last; ++line) {
      const std::string word =
          source_.is_reused[line] ? "" : SourceStatement(source_.contexts[line].code).word;
      const bool is_obsolete = is_step(word) && steps < revision_.keeps.size() && !revision_.keeps[steps];
      const bool ends_early = word == ".seh_endproc" && revision_.moves_end;
      if (is_obsolete || ends_early ||
          (moves_prolog_end && (word == ".seh_endprologue" || word == ".endprolog"))) {
        remove_statement(line);
        if (source_.contexts[line].branch != home_) {
          guards_.insert(source_.contexts[line].branch);
          guarded_lines_.insert(line);
        }
      }
      steps += is_step(word) ? 1U : 0U;
      has_moved_end = has_moved_end || ends_early;
    }
    if (steps != revision_.keeps.size() || has_moved_end != revision_.moves_end) {
      note("its directives come from macros, or its tables are written by hand");
    }
  }

  std::vector<std::string> texts_of(const std::vector<Line>& lines) {
    std::vector<std::string> texts;
    for (const Line& line : lines) {
      if (line.kind == Line::kMoved) {
        texts.push_back(own_line(SourceStatement(lines_[line_of(line.from, Need::kAll)]).rest));
      } else if (const std::string text = line.exists ? "" : dialect_.spell(line); !text.empty()) {
        texts.push_back(formatted(text));
      }
    }
    return texts;
  }

  /// New lines go behind the directives that stay.
  size_t line_behind(size_t line, const std::vector<Line>& after) const {
    auto kept = std::ranges::count_if(
        after, [](const Line& one) { return one.exists && one.kind == Line::kDirective; });
    for (++line; kept > 0 && line < lines_.size(); ++line) {
      kept -= is_step(SourceStatement(source_.contexts[line].code).word) ? 1 : 0;
    }
    return line;
  }

  void place_edit(Rva rva, const Edit& edit) {
    const std::vector<std::string> before = texts_of(edit.before);
    const std::vector<std::string> after = texts_of(edit.after);
    const auto is_code = [](const Line& line) { return line.kind > Line::kEndOfProlog; };
    // Another statement of the line may be a label, which new code must not cross.
    if (std::ranges::any_of(edit.before, is_code) || std::ranges::any_of(edit.after, is_code)) {
      require_alone(line_of(rva, Need::kStart));
    }
    if (edit.removes || !before.empty()) {
      const size_t line = line_of(rva, edit.removes ? Need::kAll : Need::kStart);
      const SourceStatement statement(lines_[line]);
      if (edit.removes || statement.has_label()) {
        remove_statement(line);
      }
      for (const std::string& text : before) {
        insert(line, text);
      }
      if (!edit.removes && statement.has_label()) {
        edits_.insert(line, own_line(statement.rest));
      }
    }
    for (const std::string& text : after) {
      insert(line_in_guard(line_behind(line_of(rva, Need::kEnd), edit.after)), text);
    }
  }

  const NumberedSource& source_;
  const std::vector<std::string>& lines_;
  const Revision& revision_;
  const Dialect& dialect_;
  std::string indent_;
  std::string_view line_end_;
  /// The branch of conditional assembly that the function starts in.
  size_t home_ = 0;
  /// The other branches that directives are removed from, and those directives.
  std::set<size_t> guards_;
  std::set<size_t> guarded_lines_;
  TextEdits edits_;
  std::optional<std::string> error_;
};

}  // namespace

NumberedSource::NumberedSource(const Module& code, const LineTable& lines, const SourceFile& source,
                               uint32_t file_number)
    : module(code),
      table(lines),
      file(source),
      number(file_number),
      is_reused(find_macro_bodies(source)),
      makes_code(source.lines.size()),
      contexts(find_contexts(source)) {
  for (const LineTable::Row& row : lines.rows()) {
    if (row.file == number && row.line <= makes_code.size()) {
      is_reused[row.line - 1] = is_reused[row.line - 1] || makes_code[row.line - 1];
      makes_code[row.line - 1] = true;
    }
  }
}

std::optional<std::string> find_hazard(const NumberedSource& source, const Revision& revision,
                                       std::string_view name) {
  if (std::optional<std::string> stale = find_stale_line(source, revision);
      stale || !revision.changes_code()) {
    return stale;
  }
  if (const std::optional<size_t> line = find_conditional(source, revision, name)) {
    return fmt::format("its instructions have to change, and the conditional assembly at {} may hide some",
                       location(source, *line));
  }
  const std::vector<const Line*> lines = revision.lines();
  for (const auto& [rva, edit] : revision.edits) {
    const bool only_moves = std::ranges::count(lines, rva, &Line::from) > 0;
    const std::optional<size_t> line = edit.removes && !only_moves ? own_line_of(source, rva) : std::nullopt;
    if (line && !has_plain_operands(source.contexts[*line].code, *source.file.syntax)) {
      return fmt::format(
          "the instruction at {} has to change, and other code may count on its symbolic operand",
          location(source, *line));
    }
  }
  return std::nullopt;
}

Result<TextEdits> place_revision(const NumberedSource& source, const Revision& revision,
                                 const Dialect& dialect) {
  return Placer(source, revision, dialect).run();
}

}  // namespace unspool::repair
