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
