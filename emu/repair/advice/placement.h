#pragma once

#include "emu/repair/advice/dialect.h"
#include "emu/repair/advice/source_text.h"

namespace unspool::repair {

/// A source file with the line numbers of a module's code.
struct NumberedSource {
  const Module& module;
  const LineTable& table;
  const SourceFile& file;
  /// Its number in the table.
  uint32_t number;
  /// For each line, whether it makes code in several places, or is part of a macro.
  std::vector<bool> is_reused;
  std::vector<bool> makes_code;
  std::vector<LineContext> contexts;

  NumberedSource(const Module& code, const LineTable& lines, const SourceFile& source, uint32_t file_number);
};

/// Why the revision could harm this source, although it suits the code that was assembled.
std::optional<std::string> find_hazard(const NumberedSource& source, const Revision& revision,
                                       std::string_view name);

/// All of a revision as changes of lines. The error says why some part has no line of its own.
Result<TextEdits> place_revision(const NumberedSource& source, const Revision& revision,
                                 const Dialect& dialect);

}  // namespace unspool::repair
