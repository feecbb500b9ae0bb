#pragma once

#include <atomic>
#include <vector>

#include "decode/image/module.h"

namespace unspool {

/// Some of the bytes of a module's executable sections. Threads may add to it at once.
class ByteSet {
 public:
  explicit ByteSet(const Module& module);

  void add(Range range);
  void add(std::span<const Rva> addresses);
  bool contains(Rva rva) const;
  uint64_t count() const;
  /// The first address of a range, which lies in one section, that is or is not in the set. Or else its end.
  Rva find(Range range, bool is_member) const;

 private:
  std::optional<size_t> position(Rva rva) const;

  const Module& module_;
  /// Where the bits of each section start.
  std::vector<size_t> starts_;
  std::vector<std::atomic<uint64_t>> words_;
};

/// The bytes of each executable section that the file holds.
std::vector<Range> executable_ranges(const Module& module);

}  // namespace unspool
