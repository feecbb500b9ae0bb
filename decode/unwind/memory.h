#pragma once

#include <cstdint>
#include <optional>

namespace unspool {

/// The stack of the thread that is being unwound. Code and tables come from the Module instead.
class Memory {
 public:
  virtual ~Memory() = default;

  /// Gets the eight bytes at `address`, and returns whether they can be read.
  /// GCC returns an optional through memory, with a stall that would be a fifth of an unwind.
  virtual bool read(uint64_t address, uint64_t& value) const = 0;

  std::optional<uint64_t> value_at(uint64_t address) const {
    uint64_t value = 0;
    return read(address, value) ? std::optional(value) : std::nullopt;
  }
};

}  // namespace unspool
