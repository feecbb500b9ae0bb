// Repairs whole files: objects, static libraries, images and cases.
#pragma once

#include "emu/repair/repair.h"

namespace unspool {

struct FileRepairOptions {
  CheckOptions checking;
  /// Otherwise a signed image that needs other tables is refused.
  bool may_drop_signature = false;
};

struct RepairedFile {
  struct Part {
    /// The path, or "path(member)".
    std::string name;
    /// Its name in a static library.
    std::string member;
    /// An error leaves that member as it was.
    Result<Repair> repair;
  };

  /// The same as before, unless some part has changed.
  std::vector<uint8_t> bytes;
  std::vector<Part> parts;
};

/// The parts may point into `file`.
Result<RepairedFile> repair_file(const std::string& name, Bytes file, Checker& checker,
                                 const FileRepairOptions& options);

}  // namespace unspool
