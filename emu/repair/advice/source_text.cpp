#include "emu/repair/advice/source_text.h"

#include <fmt/format.h>

#include <charconv>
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

/// A line for GNU as without its comments and the contents of its strings.
std::string without_gas_comments(std::string_view line, bool& is_in_comment) {
  std::string code;
  while (!line.empty()) {
    size_t length = 1;
    if (line.starts_with(is_in_comment ? "*/" : "/*")) {
      is_in_comment = !is_in_comment;
      length = 2;
      code += ' ';
    } else if (!is_in_comment && (line.starts_with('#') || line.starts_with("//"))) {
      break;
    } else if (!is_in_comment) {
      code += line.front();
      while (line.front() == '"' && length < line.size() && line[length] != '"') {
        length += line[length] == '\\' ? 2U : 1U;
      }
      length += line.front() == '"' || line.front() == '\'' ? 1U : 0U;
    }
    line.remove_prefix(std::min(length, line.size()));
  }
  return code;
}

/// The first word without the mark of a directive, as "ifdef" of `# ifdef`, `.ifdef` and `%ifdef`.
std::string directive_of(const SourceStatement& statement, Syntax syntax) {
  if (syntax == Syntax::kMasm) {
    // A name comes first here, and may start like a directive, as "ifft" does.
    return is_among(statement.second_word, {"proc", "endp"}) ? "" : statement.word;
  }
  if (!statement.word.starts_with('#') && !statement.word.starts_with(syntax == Syntax::kGas ? '.' : '%')) {
    return "";
  }
  std::string word = statement.word == "#" ? statement.second_word : statement.word.substr(1);
  word.resize(std::min(word.find_first_of("(!/"), word.size()));
  return word;
}

/// The sum of an operand's numbers, and its registers whatever their width.
struct PlainOperand {
  uint64_t sum = 0;
  uint64_t registers = 0;
};

std::optional<uint64_t> plain_number(std::string_view word, Syntax syntax) {
  int base = syntax == Syntax::kGas && word.starts_with('0') ? 8 : 10;
  if (word.empty() || std::isdigit(static_cast<unsigned char>(word.front())) == 0) {
    return std::nullopt;
  }
  if (word.starts_with("0x") || word.ends_with('h')) {
    base = 16;
    word = word.ends_with('h') ? word.substr(0, word.size() - 1) : word.substr(2);
  }
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), value, base);
  return error == std::errc() && end == word.data() + word.size() ? std::optional(value) : std::nullopt;
}

/// Zero if it names none.
uint64_t plain_register(std::string_view word) {
  constexpr unsigned kGprs = 16;
  if (word.size() > 3 && is_among(word.substr(0, 3), {"xmm", "ymm", "zmm"})) {
    const std::optional<uint64_t> number = plain_number(word.substr(3), Syntax::kNasm);
    return number && *number < 32 ? uint64_t{1} << (kGprs + *number) : 0;
  }
  for (unsigned number = 0; number < kGprs; ++number) {
    const std::string name(gpr_name(static_cast<Gpr>(number)));
    if (word == name || word == (number < 8 ? "e" + name.substr(1) : name + "d")) {
      return uint64_t{1} << number;
    }
  }
  return 0;
}

/// Nothing if it has a symbol, or more arithmetic than a sum of products.
std::optional<PlainOperand> plain_operand(std::string_view text, Syntax syntax) {
  PlainOperand operand;
  // A register counts as zero, which drops its scale too.
  uint64_t term = 0;
  uint64_t factor = 1;
  while (!text.empty()) {
    const size_t length = std::min(text.find_first_of(" \t\r\n$%[](),+-*"), text.size());
    const std::string_view word = text.substr(0, std::max<size_t>(length, 1));
    text.remove_prefix(word.size());
    const std::optional<uint64_t> number = plain_number(word, syntax);
    if (word == "(" && text.find_first_not_of(" %,") == 0) {
      return std::nullopt;
    }
    if (word == "*" || word == ",") {
      factor = word == "*" ? std::exchange(term, 0) : 0;
    } else if (word == "-") {
      factor = 0 - factor;
    } else if (number || plain_register(word) != 0) {
      operand.sum += std::exchange(term, std::exchange(factor, 1) * number.value_or(0));
      operand.registers |= plain_register(word);
    } else if (length != 0 && !is_among(word, {"ptr", "byte", "word", "dword", "qword", "oword", "xmmword",
                                               "yword", "ymmword", "zword", "zmmword"})) {
      return std::nullopt;
    }
  }
  operand.sum += term;
  return operand;
}

std::vector<std::optional<PlainOperand>> operands_of(std::string_view code, Syntax syntax) {
  const std::string lower = to_lower(SourceStatement(code).rest);
  std::string_view text = lower;
  take_word(text);
  std::vector<std::optional<PlainOperand>> operands;
  while (text.find_first_not_of(" \t\r\n;") != std::string_view::npos) {
    const size_t end = text.find_first_of(",;", text.find('(') < text.find(',') ? text.find(')') : 0);
    operands.push_back(plain_operand(text.substr(0, end), syntax));
    text = end != std::string_view::npos ? text.substr(end + 1) : "";
  }
  return operands;
}

/// A negative number may be written as an unsigned one of the operand's width.
bool are_equal(const PlainOperand& one, const PlainOperand& other) {
  const uint64_t distance = std::min(one.sum - other.sum, other.sum - one.sum);
  const bool wraps = static_cast<int64_t>(one.sum ^ other.sum) < 0 &&
                     (distance == 0x100 || distance == 0x10000 || distance == 0x100000000);
  return one.registers == other.registers && (distance == 0 || wraps);
}

}  // namespace

std::vector<LineContext> find_contexts(const SourceFile& file) {
  const Syntax syntax = file.syntax.value_or(Syntax::kGas);
  std::vector<LineContext> contexts;
  std::vector<size_t> branches = {0};
  bool is_in_comment = false;
  for (const std::string& line : file.lines) {
    LineContext context{.branch = branches.back(), .starts_in_comment = is_in_comment};
    context.code =
        syntax == Syntax::kGas ? without_gas_comments(line, is_in_comment) : line.substr(0, line.find(';'));
    const bool has_more =
        context.code.find_first_not_of(" \t\r\n;", context.code.find(';')) != std::string::npos;
    context.is_alone = !has_more && !context.starts_in_comment && !is_in_comment;
    const std::string word = context.starts_in_comment ? "" : directive_of(SourceStatement(line), syntax);
    // In a file that no preprocessor reads, `# if ...` is a comment.
    const bool is_prose = SourceStatement(line).word == "#" && file.path.ends_with(".s");
    const bool switches = branches.size() > 1 && (word.starts_with("else") || word.starts_with("elif"));
    const bool closes = branches.size() > 1 && word == "endif";
    context.is_conditional = !is_prose && (word.starts_with("if") || switches || closes);
    if (context.is_conditional && (switches || closes)) {
      branches.pop_back();
    }
    if (context.is_conditional && !closes) {
      branches.push_back(contexts.size() + 1);
    }
    contexts.push_back(std::move(context));
  }
  contexts.push_back({.branch = branches.back(), .starts_in_comment = is_in_comment});
  return contexts;
}

bool has_plain_operands(std::string_view code, Syntax syntax) {
  return std::ranges::all_of(operands_of(code, syntax), [](const auto& one) { return one.has_value(); });
}

bool contradicts(std::string_view code, std::string_view text, Syntax syntax, bool is_att) {
  auto written = operands_of(code, syntax);
  const auto decoded = operands_of(text, Syntax::kNasm);
  // Assemblers may swap the operands of these.
  if (written.size() != decoded.size() || is_among(take_word(text), {"xchg", "test", "enter"})) {
    return false;
  }
  if (is_att) {
    std::ranges::reverse(written);
  }
  return !std::ranges::equal(written, decoded, [](const auto& one, const auto& other) {
    return !one || !other || are_equal(*one, *other);
  });
}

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
  const std::string_view mnemonic = text.substr(0, text.find(' '));
  // A prefix may have a line of its own, which is then only a part of the instruction.
  const bool has_no_mnemonic =
      second_word.empty() || std::isalpha(static_cast<unsigned char>(second_word.front())) == 0;
  if (has_no_mnemonic &&
      (word.starts_with("rep") || is_among(word, {"lock", "xacquire", "xrelease", "bnd", "notrack"}))) {
    return false;
  }
  // A disassembly leaves out a prefix that has no effect, as in `rep ret`.
  const bool has_prefix = is_among(word, {"rep", "repe", "repz", "bnd", "notrack"});
  return !has_more && !word.empty() &&
         (are_alike(word, mnemonic) || (has_prefix && are_alike(second_word, mnemonic)));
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
