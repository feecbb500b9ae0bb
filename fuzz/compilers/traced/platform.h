// What it takes to link a traced program, and to run it under Wine.
#pragma once

#include <mutex>

#include "emu/host/wine.h"
#include "emu/run/libraries.h"
#include "fuzz/compilers/compilers.h"

namespace unspool::traced {

/// Threads may share one.
class Platform {
 public:
  /// `dlls` hold the C++ runtime for the msvc target.
  static Result<std::unique_ptr<Platform>> open(const std::vector<std::string>& dlls);
  Platform();
  Platform(const Platform&) = delete;
  Platform& operator=(const Platform&) = delete;

  /// The DLLs that this build runs on. It fails if it needs one that is not at hand.
  Result<std::span<const Library>> libraries_for(const Build& build) const;
  Result<void> link(const Build& build, const std::filesystem::path& object,
                    const std::filesystem::path& program);

  /// Whether those DLLs are Wine's, whose faults a run under Wine would only repeat.
  bool runs_on_wines_dlls(const Build& build) const;
  bool has_wine() const { return !wine_.empty(); }
  /// What it prints on Wine's own DLLs, so that a quirk of the given ones is not taken for a compiler's.
  Result<std::string> run_under_wine(const std::filesystem::path& program);

 private:
  Result<Command> make_msvc_linker(const Compiler& compiler) const;

  TemporaryFolder folder_;
  std::vector<Library> libraries_;
  std::string wine_;
  std::once_flag has_msvc_linker_;
  Result<Command> msvc_linker_;
  /// Held while Wine runs.
  std::mutex mutex_;
  WinePrefix prefix_{"vcruntime140"};
};

}  // namespace unspool::traced
