#pragma once

#include <map>

#include "decode/result.h"
#include "emu/check/report.h"

namespace unspool {

/// Decides which results fail a run. It changes no verdict: a waived finding is still reported, as waived.
class Policy {
 public:
  bool fails_on_warnings = false;
  bool fails_on_inconclusive = false;

  /// Lines of "RULE [FUNCTION [FILE]]". Errors in both kinds of file start with "line:column: ".
  Result<void> add_suppressions(Bytes file);
  Result<void> add_baseline(Bytes file);

  /// Gives each finding its fingerprint and its waiver. Returns whether the module fails.
  bool apply(std::string_view file, const Module& module, ModuleReport& report);

  /// A baseline of all that `apply` has seen, except what is suppressed.
  std::string baseline() const;

 private:
  struct Suppression {
    std::string rule;
    std::string function;
    std::string file;

    bool matches(std::string_view rule_name, std::string_view path, const FunctionReport& report) const;
  };
  /// Functions with no name may share a fingerprint, so a baseline says how many findings have it.
  using Allowance = std::map<std::string, unsigned>;

  Waiver waive(std::string_view rule, const std::string& print, std::string_view file,
               const FunctionReport& function, Allowance& used);

  std::vector<Suppression> suppressions_;
  Allowance baseline_;
  std::vector<std::string> seen_;
};

}  // namespace unspool
