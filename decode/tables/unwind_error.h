#pragma once

#include <cstdint>
#include <string>
#include <tl/expected.hpp>

namespace unspool {

/// Why tables could not be parsed, or a frame unwound. Small, and never allocates.
struct UnwindError {
  enum Kind : uint8_t {
    kInfoOutOfRange,
    kInfoTruncated,
    kBadVersion,
    /// Never given: version 3 is read like the others.
    kVersion3,
    kUnknownOpcode,
    kCodeTruncated,
    kChainTooLong,
    kBadIndirection,
    kStackUnreadable,
    kStackNotAdvancing,
    // Of version 3.
    kPayloadOverrun,
    kNothingToInherit,
  };

  Kind kind = kInfoOutOfRange;
  /// The stack address for the two kinds that concern the stack; otherwise the RVA of the record.
  uint64_t address = 0;

  bool operator==(const UnwindError&) const = default;
};

template <class T>
using UnwindResult = tl::expected<T, UnwindError>;

inline tl::unexpected<UnwindError> fail(UnwindError error) {
  return tl::unexpected<UnwindError>(error);
}

inline tl::unexpected<UnwindError> fail(UnwindError::Kind kind, uint64_t address) {
  return fail(UnwindError{kind, address});
}

std::string describe(const UnwindError& error);

}  // namespace unspool
