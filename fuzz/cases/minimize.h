#pragma once

#include <functional>

#include "emu/inputs/case_file.h"
#include "fuzz/conformance/causes.h"

namespace unspool {

struct MinimizeOptions {
  /// The unwinder under test, if the finding is against one.
  std::shared_ptr<const UnwinderSource> unwinder;
  /// Which finding to keep. The default is the first against the unwinder, or else the first error.
  std::optional<Rule> rule;
  /// It must show at this instruction.
  std::optional<Rva> at;
  /// For a finding against the unwinder, that instruction must keep one of these.
  Circumstances features = Circumstances().set();
  /// Called for each candidate that is checked.
  std::function<void()> on_check;
};

struct Minimized {
  Case result;
  Rule rule;
  size_t instructions_before = 0;
  size_t instructions_after = 0;
  /// What is wrong in the result, as a sentence.
  std::string difference;
  /// For a finding against the unwinder: its cause, as far as the source tells.
  std::optional<UnwinderCause> cause;
  /// The work ran out, so minimizing the result may shrink it further.
  bool is_cut_short = false;
};

/// Removes instructions, codes, entries and data for as long as the finding stays.
/// It keeps its culprit, its cause and its impact. No instruction becomes wrong that was right, no rule or
/// doubt is added, and each function still leaves, and uses the stack, as properly as it did.
Result<Minimized> minimize(const Case& source, const MinimizeOptions& options, Checker& checker);

}  // namespace unspool
