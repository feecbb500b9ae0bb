// Which programs a number of a campaign stands for, and with which flags each compiler builds them.
#pragma once

#include "fuzz/compilers/compilers.h"

namespace unspool {

struct Plan {
  std::vector<Compiler> compilers;
  uint64_t seed = 0;
  bool uses_csmith = false;
  bool has_frames = true;
  bool has_exotic = true;
  bool has_traced = true;

  /// They point into `compilers`. A number gives the same builds whichever run or shard makes them.
  Result<std::vector<Build>> builds_of(uint64_t number) const;
  /// What a journal must have been started with.
  std::string settings() const;
};

}  // namespace unspool
