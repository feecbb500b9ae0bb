// One bug of a campaign, as a folder that is ready to be filed. It holds no path of this machine.
#pragma once

#include "fuzz/compilers/reduction.h"

namespace unspool {

/// Puts one function in words, as `unspool explain` does.
using Explainer = std::function<std::string(const Case& object, const FunctionReport& function)>;

struct Bug {
  /// As the campaign met it, and as small as it has been made.
  const Evidence& found;
  const Evidence& reduced;
  /// What Wine made of a program that goes wrong when it runs, as a sentence.
  std::string confirmation;
};

/// The folder appears whole or not at all.
Result<void> write_bug_folder(const std::filesystem::path& folder, const Bug& bug, const Explainer& explain,
                              Checker& checker);

/// Writes the reduced source, the report and the status into a folder that is there.
Result<void> write_conclusions(const std::filesystem::path& folder, const Bug& bug, const Explainer& explain);

/// The command and the smallest program that a folder has.
Result<Build> read_build(const std::filesystem::path& folder, const Compiler& compiler);

/// "new", or "known" and the bug's name. Empty if the folder does not say.
std::string read_status(const std::filesystem::path& folder);

}  // namespace unspool
