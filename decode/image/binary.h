// Tells Windows binaries from other files by their content, and reads them.
#pragma once

#include <string>
#include <vector>

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// Whether the file starts as a PE image, a COFF object or an archive does, for any processor.
bool looks_like_binary(Bytes file);

/// Reads a PE32+ image or a COFF object. For anything else, the error says what the file is.
/// The module points into `file`, which must outlive it or be added to its `storage`.
Result<Module> read_module(Bytes file);

struct Member {
  /// The name inside a static library; empty if the file is not one.
  std::string name;
  Result<Module> module;
};

/// Like `read_module`, and takes static libraries too. A bad member does not cost the others.
/// Members that hold no code by design (import stubs, metadata) are left out.
Result<std::vector<Member>> read_modules(Bytes file);

}  // namespace unspool
