// One finding of a campaign, as a folder that is ready for a bug report.
#pragma once

#include "fuzz/compilers/compilers.h"
#include "fuzz/compilers/programs.h"

namespace unspool {

/// What findings are merged by, besides their compiler.
struct Cause {
  Rule rule;
  /// Text in the function's name or the message that tells this cause from others of its rule; may be empty.
  std::string mark;

  static Cause of(const FunctionReport& function, const Finding& finding);
  /// Fit for a file name.
  std::string name() const;
};

struct BugReport {
  const Compiler& compiler;
  const Command& command;
  const SourceProgram& program;
  const Case& object;
  const FunctionReport& function;
  const Finding& finding;
  /// The finding and the listing, as `unspool explain` gives them.
  std::string explanation;
};

/// The folder appears whole or not at all.
Result<void> write_bug_folder(const std::filesystem::path& folder, const BugReport& report, Checker& checker);

}  // namespace unspool
