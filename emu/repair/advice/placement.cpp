#include "emu/repair/advice/placement.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool::repair {
namespace {

bool is_step(std::string_view word) {
  constexpr std::array<std::string_view, 12> kWords = {
      ".seh_pushreg", ".seh_stackalloc", ".seh_setframe", ".seh_savereg", ".seh_savexmm", ".seh_pushframe",
      ".pushreg",     ".allocstack",     ".setframe",     ".savereg",     ".savexmm128",  ".pushframe"};
  return std::ranges::count(kWords, word) > 0;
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
      edits_.insert(last + 1, formatted(text));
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
      return edits_.insert(first, formatted(dialect_.opening()));
    }
    const std::optional<size_t> line =
        find_above(first, [](const SourceStatement& one) { return one.second_word == "proc"; });
    if (!line) {
      return note("it has no PROC of its own");
    }
    std::string text = lines_[*line];
    const size_t end = text.substr(0, text.find(';')).find_last_not_of(" \t\r\n") + 1;
    edits_.remove(*line);
    edits_.insert(*line, text.insert(end, " FRAME"));
  }

  void remove_statement(size_t line) {
    const SourceStatement statement(lines_[line]);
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
      const std::string word = source_.is_reused[line] ? "" : SourceStatement(lines_[line]).word;
      const bool is_obsolete = is_step(word) && steps < revision_.keeps.size() && !revision_.keeps[steps];
      const bool ends_early = word == ".seh_endproc" && revision_.moves_end;
      if (is_obsolete || ends_early ||
          (moves_prolog_end && (word == ".seh_endprologue" || word == ".endprolog"))) {
        remove_statement(line);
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
      kept -= is_step(SourceStatement(lines_[line]).word) ? 1 : 0;
    }
    return line;
  }

  void place_edit(Rva rva, const Edit& edit) {
    const std::vector<std::string> before = texts_of(edit.before);
    const std::vector<std::string> after = texts_of(edit.after);
    if (edit.removes || !before.empty()) {
      const size_t line = line_of(rva, edit.removes ? Need::kAll : Need::kStart);
      const SourceStatement statement(lines_[line]);
      if (edit.removes || statement.has_label()) {
        remove_statement(line);
      }
      for (const std::string& text : before) {
        edits_.insert(line, text);
      }
      if (!edit.removes && statement.has_label()) {
        edits_.insert(line, own_line(statement.rest));
      }
    }
    for (const std::string& text : after) {
      edits_.insert(line_behind(line_of(rva, Need::kEnd), edit.after), text);
    }
  }

  const NumberedSource& source_;
  const std::vector<std::string>& lines_;
  const Revision& revision_;
  const Dialect& dialect_;
  std::string indent_;
  std::string_view line_end_;
  TextEdits edits_;
  std::optional<std::string> error_;
};

}  // namespace

NumberedSource::NumberedSource(const Module& code, const LineTable& lines, const SourceFile& source,
                               uint32_t file_number)
    : module(code), table(lines), file(source), number(file_number), is_reused(find_macro_bodies(source)) {
  std::vector<bool> is_used(source.lines.size());
  for (const LineTable::Row& row : lines.rows()) {
    if (row.file == number && row.line <= is_used.size()) {
      is_reused[row.line - 1] = is_reused[row.line - 1] || is_used[row.line - 1];
      is_used[row.line - 1] = true;
    }
  }
}

Result<TextEdits> place_revision(const NumberedSource& source, const Revision& revision,
                                 const Dialect& dialect) {
  return Placer(source, revision, dialect).run();
}

}  // namespace unspool::repair
