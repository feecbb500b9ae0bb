#include "emu/repair/advice/source_text.h"

#include <fmt/format.h>

#include <utility>

#include "emu/host/text.h"

namespace unspool::repair {
namespace {

constexpr std::string_view kBlanks = " \t\r\n";

std::string_view take_word(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(kBlanks), text.size()));
  const std::string_view word = text.substr(0, text.find_first_of(" \t\r\n,;", 1));
  text.remove_prefix(word.size());
  return word;
}

bool is_among(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::count(words, word) > 0;
}

/// Conditions have several names, AT&T adds sizes, and "sal" is "shl".
bool are_alike(std::string_view written, std::string_view decoded) {
  for (const std::string_view stem : {"cmov", "set", "movs", "movz", "j", "rep"}) {
    if (written.starts_with(stem) && decoded.starts_with(stem)) {
      return true;
    }
  }
  return (written.starts_with(decoded) && written.size() <= decoded.size() + 1) ||
         (written.starts_with("sal") && decoded == "shl") ||
         (written.starts_with("movabs") && decoded == "mov") || (written == "movd" && decoded == "movq");
}

/// Whether a line makes no code: it is empty, a comment or a directive.
bool is_silent(const SourceStatement& statement) {
  return statement.word.empty() ||
         std::string_view(".;#/*%[").find(statement.word.front()) != std::string_view::npos ||
         is_among(statement.word, {"align", "global", "extern", "public"}) ||
         is_among(statement.second_word, {"proc", "equ", "="});
}

}  // namespace

SourceStatement::SourceStatement(std::string_view line) : rest(line) {
  while (true) {
    rest.remove_prefix(std::min(rest.find_first_not_of(" \t"), rest.size()));
    const size_t end = rest.find_first_of(" \t\r\n,;#:[(\"'/");
    if (end == 0 || end == std::string_view::npos || rest[end] != ':') {
      break;
    }
    rest.remove_prefix(std::min(rest.find_first_not_of(':', end), rest.size()));
  }
  labels = line.substr(0, line.size() - rest.size());
  std::string_view words = rest;
  word = to_lower(take_word(words));
  second_word = to_lower(take_word(words));
}

bool SourceStatement::spells(std::string_view text, Syntax syntax) const {
  const bool has_more =
      syntax == Syntax::kGas && rest.substr(0, rest.find('#')).find(';') != std::string_view::npos;
  return !has_more && !word.empty() && are_alike(word, text.substr(0, text.find(' ')));
}

std::vector<bool> find_macro_bodies(const SourceFile& file) {
  std::vector<bool> bodies;
  int depth = 0;
  bool is_continued = false;
  for (const std::string& line : file.lines) {
    const SourceStatement statement(line);
    const bool opens = is_among(statement.word, {".macro", ".rept", ".irp", ".irpc", "%macro", "%imacro",
                                                 "%rep", "rept", "repeat", "irp", "for", "while"}) ||
                       (file.syntax == Syntax::kMasm && statement.second_word == "macro");
    const bool continues = line.ends_with("\\\n") || line.ends_with("\\\r\n");
    depth += opens ? 1 : 0;
    bodies.push_back(depth > 0 || is_continued || continues);
    depth -=
        depth > 0 && is_among(statement.word, {".endm", ".endr", "%endmacro", "%endm", "%endrep", "endm"})
            ? 1
            : 0;
    is_continued = continues;
  }
  return bodies;
}

void align_with_source(const Module& module, Range code, std::string_view name, const SourceFile& file,
                       Syntax syntax, uint32_t file_number, LineTable& table) {
  const std::string label = fmt::format("{}:", name);
  auto line = std::ranges::find_if(file.lines, [&](std::string_view text) {
    const SourceStatement statement(text);
    const std::string_view first = take_word(text);
    return first.starts_with(label) || (first == name && statement.second_word == "proc");
  });
  for (Rva rva = code.begin; line != file.lines.end() && rva < code.end; ++line) {
    const SourceStatement statement(*line);
    if (is_silent(statement)) {
      continue;
    }
    Disassembly instruction = disassemble(module.bytes_at(rva), rva);
    // Alignment makes nops that no line spells.
    while (instruction.text.starts_with("nop") && !statement.word.starts_with("nop") && rva < code.end) {
      rva += instruction.length;
      instruction = disassemble(module.bytes_at(rva), rva);
    }
    if (!statement.spells(instruction.text, syntax)) {
      return;
    }
    table.add(
        {{rva, rva + instruction.length}, file_number, static_cast<uint32_t>(line - file.lines.begin() + 1)});
    rva += instruction.length;
  }
}

void TextEdits::add(const TextEdits& other) {
  for (const auto& [line, change] : other.changes_) {
    Change& own = changes_[line];
    own.inserted.insert(own.inserted.end(), change.inserted.begin(), change.inserted.end());
    own.removes = own.removes || change.removes;
  }
}

/// `growth` is how many lines the hunks before it have added.
std::string TextEdits::hunk(const SourceFile& file, size_t begin, size_t end, int64_t& growth) const {
  std::string body;
  // New lines wait for those that they replace.
  std::string added;
  int64_t new_count = 0;
  const auto add_line = [&](char mark, std::string_view text) {
    body += mark == ' ' ? std::exchange(added, {}) : "";
    (mark == '+' ? added : body) +=
        fmt::format("{}{}{}", mark, text, text.ends_with('\n') ? "" : "\n\\ No newline at end of file\n");
    new_count += mark != '-' ? 1 : 0;
  };
  for (size_t line = begin; line <= end; ++line) {
    const auto found = changes_.find(line);
    const Change change =
        found != changes_.end() && (line < end || end == file.lines.size()) ? found->second : Change();
    for (const std::string& text : change.inserted) {
      add_line('+', text);
    }
    if (line == end) {
      break;
    }
    // A last line without an end needs one before anything can follow it.
    const bool needs_end =
        !file.lines[line].ends_with('\n') && changes_.contains(line + 1) && !change.removes;
    add_line(change.removes || needs_end ? '-' : ' ', file.lines[line]);
    if (needs_end) {
      add_line('+', file.lines[line] + "\n");
    }
  }
  const auto old_count = static_cast<int64_t>(end - begin);
  const auto first = static_cast<int64_t>(begin + 1);
  return fmt::format("@@ -{},{} +{},{} @@\n{}", first, old_count,
                     first + std::exchange(growth, growth + new_count - old_count), new_count, body + added);
}

std::string TextEdits::unified_diff(const SourceFile& file) const {
  constexpr size_t kContext = 3;
  const auto end_of = [&](const auto& change) {
    return std::min(change.first + (change.second.removes ? 1 : 0) + kContext, file.lines.size());
  };
  std::string text;
  int64_t growth = 0;
  for (auto change = changes_.begin(); change != changes_.end();) {
    const size_t begin = change->first - std::min(change->first, kContext);
    size_t end = end_of(*change);
    for (++change; change != changes_.end() && change->first <= end + kContext; ++change) {
      end = end_of(*change);
    }
    text += hunk(file, begin, end, growth);
  }
  // A tab ends a name that has blanks in it.
  const std::string name = printable(file.path) + (file.path.find(' ') != std::string::npos ? "\t" : "");
  return text.empty() ? "" : fmt::format("--- {0}\n+++ {0}\n{1}", name, text);
}

}  // namespace unspool::repair
