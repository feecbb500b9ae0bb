#pragma once

#include "emu/policy/baseline.h"

namespace unspool {

/// Lines of "RULE [FUNCTION [FILE]]", with shell patterns.
class Suppressions {
 public:
  /// `name` is the file's own. Errors start with "line:column: ".
  Result<void> read(const std::string& name, Bytes file);
  void waive(const Docket& docket);
  std::vector<WaiverLine> unused() const;

 private:
  struct Suppression {
    WaiverLine line;
    std::string rule;
    std::string function;
    /// In quotes, "out\x64\a.dll" may be meant with an escape or without.
    std::array<std::string, 2> files;
    bool is_used = false;
  };

  std::vector<Suppression> suppressions_;
};

/// Stands in for a rule's name, to waive a function's doubts.
inline constexpr std::string_view kInconclusiveRule = "inconclusive";

}  // namespace unspool
