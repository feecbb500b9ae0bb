#pragma once

#include "decode/build/table_edit.h"
#include "emu/repair/atlas.h"
#include "emu/repair/plan.h"

namespace unspool::repair {

/// What is to become of one territory.
struct Change {
  Rva entry = 0;
  std::vector<Range> ranges;
  Shape form = Shape::kOneRecord;
};

struct Proposal {
  TableEdit edit;
  std::vector<Change> changes;
  /// By entry, why a territory that needs other tables gets none.
  std::map<Rva, std::string> refusals;
  /// By entry, what the code has to change before any tables can be right.
  std::map<Rva, std::vector<std::string>> obstacles;
};

/// New tables for each territory of the atlas that needs them. Territories that share an old row change
/// together or not at all. `module` has all its old rows, and `refusals` are those made so far.
Proposal propose(const Module& module, Atlas& atlas, Rva origin, std::map<Rva, std::string> refusals);

}  // namespace unspool::repair
