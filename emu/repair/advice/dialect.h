#pragma once

#include "emu/inputs/sources.h"
#include "emu/repair/advice/revision.h"

namespace unspool::repair {

/// Spells the lines of one function's revision for one assembler. Each comes without indentation.
class Dialect {
 public:
  /// `name` is the function's, or empty. `is_intel` matters only for GNU as.
  Dialect(Syntax syntax, bool is_intel, std::string_view name, const Revision& revision);

  Syntax syntax() const { return syntax_; }

  /// Any but a moved instruction. NASM has no directives, so it gets the label that its tables refer to.
  /// Empty if nothing needs to be written.
  std::string spell(const Line& line) const;
  /// For GNU as and MASM.
  std::string directive(const Step& step, const std::optional<FrameBase>& base) const;

  /// What goes ahead of the first instruction of a function that has no entry yet.
  std::string opening() const;
  /// What goes behind its last instruction: for NASM, all of its .pdata and .xdata.
  std::vector<std::string> closing() const;

 private:
  std::string number(int64_t value) const;
  std::string reg(std::string_view name) const;
  std::string instruction(const Line& line) const;
  std::string label(std::string_view part) const;
  std::string label_for(const Line* line) const;
  std::vector<std::string> nasm_codes() const;

  Syntax syntax_;
  bool is_att_;
  std::string name_;
  const Revision& revision_;
  /// Those that say steps, in order.
  std::vector<const Line*> directives_;
};

/// Whether a file for GNU as is in Intel's syntax at a line.
bool is_intel_at(const SourceFile& file, size_t line);

}  // namespace unspool::repair
