#pragma once

#include "decode/result.h"
#include "decode/tables/unwind_info.h"

namespace unspool {

/// Turns MASM's pseudo-operations into a record, and enforces their constraints.
/// `at` is always the number of code bytes that the entry has so far.
class Prolog {
 public:
  Prolog() = default;
  /// For a fragment that is chained to a record with this header. It may only save registers.
  explicit Prolog(const UnwindHeader& parent);

  Result<void> pushreg(uint64_t at, Gpr reg);
  Result<void> setframe(uint64_t at, Gpr reg, uint64_t offset);
  Result<void> allocstack(uint64_t at, uint64_t size);
  Result<void> savereg(uint64_t at, Gpr reg, uint64_t offset);
  Result<void> savexmm128(uint64_t at, unsigned xmm, uint64_t offset);
  Result<void> pushframe(uint64_t at, bool error_code);
  Result<void> endprolog(uint64_t at);

  bool has_ended() const { return has_ended_; }
  const UnwindRecord& record() const { return record_; }

 private:
  Result<void> require_open(std::string_view name, uint64_t at) const;
  Result<void> add(std::string_view name, uint64_t at, Operation operation);
  bool has(Operation::Kind kind) const;

  UnwindRecord record_;
  bool has_ended_ = false;
};

}  // namespace unspool
