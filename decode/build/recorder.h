#pragma once

#include "decode/result.h"
#include "decode/tables/unwind_info.h"

namespace unspool::v3 {

/// Turns pseudo-operations into a version 3 record, and enforces their constraints.
/// `at` always counts from the start of the entry.
class Recorder {
 public:
  /// Adds to the prolog, or to the epilog that is open. The step's instruction starts at `at`.
  Result<void> add(uint64_t at, Step::Kind kind, unsigned reg, uint64_t operand);
  Result<void> endprolog(uint64_t at);
  Result<void> begin_epilog(uint64_t at, bool returns_to_parent = false);
  /// `at` is where the return or the jump starts.
  Result<void> end_epilog(uint64_t at);
  /// Otherwise they count from the end, where they can.
  void count_epilogs_from_start() { counts_from_start_ = true; }

  bool has_ended() const { return prolog_size_.has_value(); }
  bool is_in_epilog() const { return is_in_epilog_; }
  /// For an entry of `size` bytes, with no flags.
  Result<UnwindRecord> record(uint32_t size) const;

 private:
  Body body_;
  std::optional<uint16_t> prolog_size_;
  bool is_in_epilog_ = false;
  bool counts_from_start_ = false;
};

}  // namespace unspool::v3
