// Case files: a module and its expected result as text. docs/case-format.md defines the format.
#pragma once

#include "decode/result.h"
#include "emu/check/checker.h"

namespace unspool {

/// What checking a whole module comes to.
struct Expectation {
  /// The worst of its functions' verdicts: wrong, then inconclusive, then correct.
  Verdict verdict = Verdict::kCorrect;
  /// Each rule that has findings, with the lowest address at which one shows, if that is stated.
  struct Cause {
    Rule rule;
    std::optional<Rva> first;
  };
  std::vector<Cause> causes;

  static Expectation of(const ModuleReport& report);
  bool is_met_by(const Expectation& actual) const;
  /// As it follows the word `expect`.
  std::string text() const;
};

struct Case {
  Module module;
  std::optional<Expectation> expected;
  std::optional<Convention> convention;
  /// The comment at the top, without the marks.
  std::string description;

  /// The options with this case's convention, unless they have one.
  CheckOptions with_convention(CheckOptions options) const {
    options.convention = options.convention ? options.convention : convention;
    return options;
  }
};

/// Whether the first word of the file is `unspool-case`.
bool looks_like_case(Bytes file);

/// Errors start with "line:column: ".
Result<Case> read_case(Bytes file);

std::string write_case(const Case& subject);

}  // namespace unspool
