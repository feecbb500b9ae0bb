#pragma once

#include <string>
#include <vector>

#include "decode/bytes.h"
#include "decode/result.h"

namespace unspool {

struct ArchiveMember {
  std::string name;
  Bytes data;
};

bool looks_like_archive(Bytes file);

/// The members of a static library (.lib or .a), without its indexes. They point into `file`.
Result<std::vector<ArchiveMember>> read_archive(Bytes file);

}  // namespace unspool
