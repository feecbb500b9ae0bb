#pragma once

#include "emu/host/subprocess.h"

namespace unspool {

/// A Wine prefix of unspool's own, so that ending its server ends nothing of the user's.
class WinePrefix {
 public:
  /// `native_dlls` are names, between commas, for which a file at hand goes before Wine's own.
  explicit WinePrefix(std::string native_dlls);
  ~WinePrefix();
  WinePrefix(const WinePrefix&) = delete;
  WinePrefix& operator=(const WinePrefix&) = delete;

  /// Where programs run.
  const std::filesystem::path& folder() const { return folder_.path(); }
  /// For running `wine` in it.
  ProgramOptions options(std::chrono::seconds time_limit) const;

 private:
  std::string native_dlls_;
  TemporaryFolder folder_;
  TemporaryFolder server_folder_{"/tmp/wine-XXXXXX"};
};

}  // namespace unspool
