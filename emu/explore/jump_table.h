#pragma once

#include "emu/explore/parts.h"
#include "emu/state/symbols.h"

namespace unspool {

struct JumpTable {
  /// An entry that two tables which touch may each claim.
  struct Border {
    Rva entry;
    Rva target;
  };

  /// The arms, each once.
  std::vector<Rva> targets;
  /// Where it would lead too, if its ends were guessed wrongly.
  std::vector<Rva> suspects;
  /// MSVC indexes a table from -1 where it needs no range check, as for a std::variant. So the entry before
  /// a table may be its own, and the last entry of a table may be the next one's.
  std::optional<Border> before;
  std::optional<Border> last;
  /// The bytes of the table.
  Range extent;
  /// A comparison or the values of the index gave its ends. Otherwise its surroundings did.
  bool is_checked = false;
  /// It goes on beyond the entries that are read.
  bool is_too_long = false;
  /// The table of indexes that selects its entries, if there is one.
  Range indexes;
};

/// Lists the arms of the indirect jump at `jump`, whose target is a function of a table entry.
///
/// The code's own arithmetic produced that value, so it does not matter how wide the entries are, or what
/// they count from. Compilers leave out the range check where they can. The table then ends at the next
/// address that code refers to, or at an entry that is no arm.
JumpTable read_jump_table(const FunctionIndex& index, Parts& parts, const Symbols& symbols, Rva jump,
                          const Value& target);

}  // namespace unspool
