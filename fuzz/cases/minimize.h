#pragma once

#include "emu/inputs/case_file.h"

namespace unspool {

struct MinimizeOptions {
  /// The unwinder under test, if the finding is against one.
  std::shared_ptr<const UnwinderSource> unwinder;
  /// Which finding to keep. The default is the first against the unwinder, or else the first error.
  std::optional<Rule> rule;
  /// It must still show at this instruction.
  std::optional<Rva> at;
};

struct Minimized {
  Case result;
  Rule rule;
  size_t instructions_before = 0;
  size_t instructions_after = 0;
};

/// Removes instructions, codes, entries and data for as long as the finding stays.
/// It stays the same finding: no instruction becomes wrong that was right, and no rule or doubt is added.
Result<Minimized> minimize(const Case& source, const MinimizeOptions& options, Checker& checker);

}  // namespace unspool
