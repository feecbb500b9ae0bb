#pragma once

#include "fuzz/compilers/compilers.h"

namespace unspool {

/// One source, built by one command and checked.
struct DiffBuild {
  std::string source;
  /// As the user gave it.
  std::string cc;
  Result<Case> object = fail("not built");
  ModuleReport report;
};

/// Builds every source with every command, in parallel. `consume` gets the builds of each source in turn.
Result<void> build_matrix(const std::vector<std::string>& sources, const std::vector<std::string>& commands,
                          const CheckOptions& options, std::chrono::seconds time_limit,
                          const std::function<void(std::span<DiffBuild>)>& consume);

}  // namespace unspool
