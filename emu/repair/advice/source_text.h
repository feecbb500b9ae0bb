// Assembly source as far as patching has to understand it.
#pragma once

#include "emu/inputs/sources.h"
#include "emu/machine/decoder.h"

namespace unspool::repair {

/// One line, in three parts that together give it back.
struct SourceStatement {
  /// With its colon, or the blanks that the line starts with.
  std::string_view labels;
  std::string_view rest;
  /// The first two words of `rest`, in lower case.
  std::string word;
  std::string second_word;

  explicit SourceStatement(std::string_view line);

  bool has_label() const { return labels.find(':') != std::string_view::npos; }
  /// Whether it is this instruction and no other, and no macro. `text` is its disassembly.
  bool spells(std::string_view text, Syntax syntax) const;
};

/// What surrounds a line, and what shares it.
struct LineContext {
  /// The line at which its branch of conditional assembly opens, from 1. Zero outside all of them.
  size_t branch = 0;
  bool starts_in_comment = false;
  /// It opens, switches or closes a branch.
  bool is_conditional = false;
  /// It holds one statement at most, and no end of a comment that other lines depend on.
  bool is_alone = true;
  /// Without comments.
  std::string code;
};

/// One for each line, and one for the end of the file.
std::vector<LineContext> find_contexts(const SourceFile& file);

/// Whether all its operands are made of registers and numbers. `code` is a line without comments.
bool has_plain_operands(std::string_view code, Syntax syntax);
/// Whether a plain operand differs from that of the instruction whose disassembly is `text`.
bool contradicts(std::string_view code, std::string_view text, Syntax syntax, bool is_att);

/// For each line, whether it is in the body of a macro or of a repeated block.
std::vector<bool> find_macro_bodies(const SourceFile& file);

/// Makes up for missing line numbers: reads the source from a function's label on, beside its code, and adds
/// a row for each instruction for as long as the two agree.
void align_with_source(const Module& module, Range code, std::string_view name, const SourceFile& file,
                       Syntax syntax, uint32_t file_number, LineTable& table);

/// Changes to the lines of one file.
class TextEdits {
 public:
  /// They go ahead of the line of that index, behind any that were put there before. Each has its line end.
  void insert(size_t line, std::string text) { changes_[line].inserted.push_back(std::move(text)); }
  void remove(size_t line) { changes_[line].removes = true; }
  void add(const TextEdits& other);

  /// With three lines of context. Empty if nothing changes.
  std::string unified_diff(const SourceFile& file) const;

 private:
  struct Change {
    std::vector<std::string> inserted;
    bool removes = false;
  };

  std::string hunk(const SourceFile& file, size_t begin, size_t end, int64_t& growth) const;

  std::map<size_t, Change> changes_;
};

}  // namespace unspool::repair
