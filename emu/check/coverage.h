#pragma once

#include <atomic>
#include <vector>

#include "decode/image/module.h"

namespace unspool {

/// The addresses of a module at which the comparison was made. Threads may add to it at once.
class Coverage {
 public:
  explicit Coverage(const Module& module);

  void add(std::span<const Rva> addresses);
  bool contains(Rva rva) const;
  uint64_t count() const;

 private:
  std::optional<size_t> position(Rva rva) const;

  const Module& module_;
  /// Where the bits of each section start.
  std::vector<size_t> starts_;
  std::vector<std::atomic<uint64_t>> words_;
};

}  // namespace unspool
