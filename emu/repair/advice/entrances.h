#pragma once

#include "emu/repair/territory.h"

namespace unspool::repair {

/// The direct jumps and calls into some territories from anywhere in the module, since functions that are
/// right or not selected may enter a wrong one too. They are looked for only when first needed.
class Entrances {
 public:
  Entrances(const FunctionIndex& index, std::span<const Territory> territories);

  /// Whether any of its code but the entry is public, called, or jumped to from outside.
  bool lead_into(const Territory& territory, Decoder& decoder);

 private:
  struct Transfer {
    Rva to;
    Rva from;
    bool is_call;
  };

  std::vector<Range> pieces_to_decode() const;
  void add_far_pieces(const Section& section, std::vector<Range>& pieces) const;
  void find_transfers(Decoder& decoder);

  const FunctionIndex& index_;
  /// Those of the territories, sorted.
  std::vector<Range> ranges_;
  /// By target.
  std::optional<std::vector<Transfer>> transfers_;
};

}  // namespace unspool::repair
