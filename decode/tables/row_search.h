// How the order of a function table's rows decides what Windows finds in it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "decode/image/module.h"

namespace unspool {

/// Makes `find_entry` give what Windows gives for rows that went to RtlAddFunctionTable, which bisects them
/// if their begins ascend and scans them if not. Returns the position that each row had before.
std::vector<uint32_t> arrange_added_rows(Module& module);

/// Whether two rows describe their code alike, wherever their records lie.
bool have_same_records(const Module& module, const RuntimeFunction& one, const RuntimeFunction& other);

/// Where the function starts that a row is meant to be part of, even if Windows would not get there: through
/// more than one indirect entry. The row's own begin if its records cannot be read.
Rva function_of(const Module& module, const RuntimeFunction& row);

/// Why a row that covers an address is not the one that Windows uses there.
struct LostRow {
  std::string cause;
  std::string advice;
};

/// Finds the rows that the search misses. It holds nothing for a table that is in order.
class LostRows {
 public:
  /// The module must outlive it.
  explicit LostRows(const Module& module);

  /// Nothing if no row covers `rva`, or if the search finds the one that is meant for it.
  std::optional<LostRow> at(Rva rva) const;

 private:
  struct Extent {
    RuntimeFunction row;
    /// Of the rows up to this one, the one that ends last.
    RuntimeFunction furthest;
  };

  std::optional<LostRow> twin_of(const RuntimeFunction& found) const;
  LostRow what_hides(const RuntimeFunction& lost, Rva rva) const;

  const Module& module_;
  /// The rows that cover something, by begin.
  std::vector<Extent> extents_;
  /// The first row that begins below the one before it.
  std::optional<size_t> first_unsorted_;
};

}  // namespace unspool
