#pragma once

#include "emu/explore/code_map.h"
#include "emu/explore/function_index.h"
#include "emu/machine/data_memory.h"

namespace unspool {

struct JumpTable {
  /// The arms, each once.
  std::vector<Rva> targets;
  /// Entries that look like arms, but that the path gives no right to take.
  std::vector<Rva> doubtful_targets;
  /// The bytes of the table.
  Range extent;
};

/// Lists the arms of the indirect jump at `jump`, whose target is `first_target` for the table's first entry.
///
/// The code's own arithmetic produced that target, so it does not matter whether entries are addresses,
/// RVAs or offsets from the table. Compilers leave out the range check where they can, so the table's end
/// is found from its surroundings: the next address that code refers to, or an entry that is no arm.
JumpTable read_jump_table(const FunctionIndex& index, const CodeMap& code, Rva jump, const Table& table,
                          uint64_t first_target);

}  // namespace unspool
