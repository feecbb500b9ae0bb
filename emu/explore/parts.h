#pragma once

#include <vector>

#include "emu/explore/function_index.h"
#include "emu/machine/decoder.h"

namespace unspool {

/// The ranges of code that belong to one function.
class Parts {
 public:
  Parts(const Module& module, Decoder& decoder) : module_(module), decoder_(decoder) {}

  void add(const Function& function);
  void add(std::span<const Range> ranges);
  bool is_empty() const { return ranges_.empty(); }
  /// Sorted and disjoint.
  const std::vector<Range>& ranges() const { return ranges_; }
  /// The part that holds `rva`; empty if none does.
  Range around(Rva rva) const {
    const auto after = std::ranges::upper_bound(ranges_, rva, {}, &Range::begin);
    return after != ranges_.begin() && std::prev(after)->contains(rva) ? *std::prev(after) : Range{};
  }
  bool contains(Rva rva) const { return around(rva).size() != 0; }

  Instruction decode(Rva rva) const { return decoder_.decode(module_, rva); }
  /// Whether the bytes from `rva` read as ordinary instructions up to the next transfer of control.
  bool looks_like_code(Rva rva) const;

  // These decode the parts from start to end, which data in them may mislead.
  bool starts_instruction(Rva rva) const;
  /// Whether a direct jump or call in the parts goes into the stretch.
  bool is_jumped_into(Range stretch) const;
  /// The first address after `rva` that an indexed operand names. MSVC's inline tables are found so.
  Rva next_array(Rva rva) const;

 private:
  void sweep() const;

  const Module& module_;
  Decoder& decoder_;
  std::vector<Range> ranges_;
  mutable bool is_swept_ = false;
  mutable std::vector<Rva> starts_;
  mutable std::vector<Rva> targets_;
  mutable std::vector<Rva> arrays_;
};

/// Nops, breakpoints and zeros, which fill the space between pieces of code.
Rva skip_padding(const Module& module, Decoder& decoder, Range range);

}  // namespace unspool
