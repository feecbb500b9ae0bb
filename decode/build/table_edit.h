// A change to a module's unwind tables, which the writers of each kind of file carry out.
#pragma once

#include "decode/image/module.h"

namespace unspool {

/// Bytes that replace as many others.
struct Patch {
  Rva rva = 0;
  std::vector<uint8_t> bytes;

  bool operator==(const Patch&) const = default;
};

/// The rows of one function, and the records that they lead to.
struct NewTables {
  /// Where the records are taken to lie, which is beyond the end of the module.
  Rva origin = 0;
  std::vector<RuntimeFunction> rows;
  std::vector<uint8_t> records;
  /// The offsets in `records` at which rows lie: parents, and what indirect rows point to. They hold all
  /// its addresses.
  std::vector<uint32_t> inner_rows;
  /// To a record that has to stay where it is.
  std::optional<Patch> patch;

  /// Whether the address is that of one of the new records.
  bool holds(Rva rva) const { return rva - origin < records.size(); }
  /// The same with its records at another address.
  NewTables moved_to(Rva new_origin) const;

  bool operator==(const NewTables&) const = default;
};

struct TableEdit {
  /// The old rows that begin at these addresses go. Sorted.
  std::vector<Rva> removed;
  std::vector<NewTables> added;

  bool removes(Rva begin) const { return std::ranges::binary_search(removed, begin); }
  bool is_empty() const { return removed.empty() && added.empty(); }
  bool operator==(const TableEdit&) const = default;
};

/// A whole function table, and the new records in one block.
struct LinkedTables {
  /// Sorted.
  std::vector<RuntimeFunction> rows;
  std::vector<uint8_t> records;
};

/// Joins the rows that stay with the new ones, for records at `origin`. The patches are left to the caller.
LinkedTables link_tables(std::span<const RuntimeFunction> old_rows, const TableEdit& edit, Rva origin);

/// The first page boundary above all that a module holds or imports. Nothing if too little room is left
/// there.
std::optional<Rva> first_free_address(const Module& module);

/// A copy with the edit made, and the new records in a section of their own at `origin`.
Module edit_module(const Module& module, const TableEdit& edit, Rva origin);

}  // namespace unspool
