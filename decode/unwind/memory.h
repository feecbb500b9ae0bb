#pragma once

#include <cstdint>
#include <optional>

namespace unspool {

/// The stack of the thread that is being unwound. Code and tables come from the Module instead.
class Memory {
 public:
  virtual ~Memory() = default;

  /// The eight bytes at `address`, or nothing if they cannot be read.
  virtual std::optional<uint64_t> read(uint64_t address) const = 0;
};

}  // namespace unspool
