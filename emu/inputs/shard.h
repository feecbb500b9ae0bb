#pragma once

#include "emu/inputs/inputs.h"

namespace unspool {

/// One of several machines that share a piece of work.
struct Shard {
  /// From 1.
  uint64_t index = 1;
  uint64_t count = 1;

  /// From "I/N". Empty text is the only shard of one.
  static Result<Shard> parse(std::string_view text);

  bool owns(uint64_t item) const { return item % count == index - 1; }
  /// The positions of this shard's files, in ascending order. The largest files are dealt out first.
  /// A file is never split: what is found in one function decides where others are looked for.
  std::vector<size_t> share_of(const std::vector<InputFile>& files) const;
};

}  // namespace unspool
