// A module whose tables can be edited: records refer to each other by position, not by address.
#pragma once

#include "decode/tables/unwind_info.h"

namespace unspool {

struct DraftEntry {
  Range range;
  UnwindRecord record;
  /// For a chained record, or the entry that an indirect one points to.
  std::optional<size_t> parent;
  bool is_indirect = false;
  /// False for a parent that has no row of its own.
  bool is_listed = true;
  std::vector<uint8_t> handler_data;
  /// Stands in for a record that cannot be parsed. Empty bytes stand for one that is not in the module.
  std::optional<std::vector<uint8_t>> raw;
};

struct Draft {
  /// Its table is ignored.
  Module module;
  std::vector<DraftEntry> entries;
};

/// Takes these rows, in this order, and whatever they are chained to.
Draft lift(const Module& module, std::span<const RuntimeFunction> rows);
inline Draft lift(const Module& module) {
  return lift(module, module.table);
}

/// Puts the table and the records in a new section, after everything else.
Module lower(const Draft& draft);

/// Adds a section that holds a copy of `bytes`. The caller sorts the module afterwards.
void add_section(Module& module, Rva rva, Bytes bytes, bool executable);

}  // namespace unspool
