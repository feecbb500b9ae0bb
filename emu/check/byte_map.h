#pragma once

#include <set>

#include "emu/check/byte_set.h"
#include "emu/check/report.h"
#include "emu/explore/parts.h"

namespace unspool {

/// What is known of each executable byte of a module.
class ByteMap {
 public:
  ByteMap(const FunctionIndex& index, Decoder& decoder);

  /// Threads may call these at once.
  void add_executed(std::span<const Range> ranges);
  bool is_dead(Rva rva) const { return dead_.contains(rva); }
  bool is_executed(Rva rva) const { return executed_.contains(rva); }

  /// An empty range runs on to the next byte that is executed or referred to.
  void add_data(Range range);
  void add_dead(Range range) { dead_.add(range); }

  /// The stretches outside all entries of which nothing is known.
  std::vector<Range> gaps() const;
  /// Drops the start of a gap, as far as it is padding or has been accounted for since.
  Range trim(Range gap) const;
  /// Drops the start of a gap, up to where padding suggests that code starts.
  Range skip_to_next_start(Range gap) const;

  void account(ModuleReport& report);

 private:
  void add_records();
  void account_unknown(Range range, ModuleReport& report) const;

  const FunctionIndex& index_;
  const Module& module_;
  Decoder& decoder_;
  ByteSet executed_;
  ByteSet data_;
  ByteSet dead_;
  std::set<Rva> open_data_;
};

}  // namespace unspool
