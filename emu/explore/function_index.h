#pragma once

#include <optional>
#include <unordered_set>
#include <vector>

#include "decode/tables/description.h"
#include "decode/tables/row_search.h"

namespace unspool {

/// A place where execution can start, with the table entries that belong to it.
struct Function {
  /// Why it is believed that calls enter here.
  enum Evidence : uint8_t {
    /// It has a table entry, a function symbol or a caller.
    kCertain,
    /// It is exported or global, as data in a code section may be too.
    kNamed,
    /// Something holds its address, or a local label marks it.
    kReferenced,
    /// Nothing refers to it, but it follows other code or padding.
    kUnreferenced,
    /// Nothing says that it is called, and its record describes a frame that exists already. It is left until
    /// it is seen whether another function continues here.
    kFragment,
  };

  Rva entry = 0;
  Evidence evidence = kCertain;
  /// Rows of the module's table, by address. Empty for code that has none.
  std::vector<uint32_t> rows;
  /// Nothing if it has no rows, or if they cannot be parsed.
  std::optional<Link> primary;
  /// The first instruction that runs: the entry, unless padding comes first.
  Rva start = entry;
  /// Its primary record has a code for a machine frame.
  bool claims_machine_frame = false;
};

/// Groups the rows of a table into functions, and lists the code that the file names but the table omits.
class FunctionIndex {
 public:
  explicit FunctionIndex(const Module& module, unsigned jobs = 1);

  const Module& module() const { return module_; }
  /// Whether it is a linked image with no function table. An object's functions each lack their own entries.
  bool lacks_table() const { return lacks_table_; }
  /// A JIT's buffer says nothing of where it is entered, so any code in it may be.
  bool is_anonymous() const {
    return module_.symbols.empty() && module_.entry_points.empty() && module_.table_rva == 0 &&
           module_.imports.empty();
  }
  bool is_table_sorted() const { return is_table_sorted_; }
  /// Whether every search of the table finds the row that covers an address.
  bool are_rows_disjoint() const { return are_rows_disjoint_; }
  const LostRows& lost_rows() const { return lost_rows_; }
  /// The functions that have table entries, by address.
  const std::vector<Function>& functions() const { return functions_; }
  /// The function whose entries cover `rva`, or null. Unlike Windows's search, it copes with any order.
  const Function* owner(Rva rva) const;
  /// The stretch around an uncovered `rva` that no entry covers.
  Range gap_around(Rva rva) const;
  /// That, or the entry that covers it.
  Range piece_around(Rva rva) const;

  /// Exports, symbols and guard targets at which no table function starts, by address.
  const std::vector<Function>& named_entries() const { return named_entries_; }
  /// Notes where calls were seen to go. Not while other threads use the index.
  void add_called(std::span<const Rva> addresses) { called_.insert(addresses.begin(), addresses.end()); }
  void forget_called() { called_.clear(); }
  /// Whether the table, a name or a call says that a function starts here.
  bool starts_function(Rva rva) const;
  Rva next_named_entry(Rva rva) const;
  bool has_empty_entry_at(Rva rva) const { return std::ranges::binary_search(empty_entries_, rva); }
  /// Whether code outside the module may call it by name.
  bool is_public(Rva rva) const;

  /// The addresses in a range that a `lea reg, [rip+x]` or a relocated pointer refers to.
  std::span<const Rva> references_in(Range range) const;
  /// The first of those after `rva`. A jump table ends before it.
  Rva next_reference(Rva rva) const;
  /// Likewise for arrays of bytes or words that some `movzx` indexes from the image base.
  Rva next_narrow_array(Rva rva) const;

 private:
  struct Extent {
    Range range;
    uint32_t function;
  };

  void group_rows();
  void set_primary(Function& function, const Link& primary) const;
  void index_extents();
  void find_named_entries();
  void find_references();
  void find_narrow_arrays();
  std::vector<Extent>::const_iterator extent_after(Rva rva) const;

  const Module& module_;
  bool lacks_table_;
  bool is_table_sorted_;
  bool are_rows_disjoint_;
  LostRows lost_rows_{module_};
  std::vector<Function> functions_;
  std::vector<Function> named_entries_;
  std::vector<Extent> extents_;
  /// For each stretch of `1 << stretch_bits_` bytes, the first extent that begins in it or later.
  std::vector<uint32_t> first_extents_;
  unsigned stretch_bits_ = 0;
  /// The named entries, and those of functions that cover no code there.
  std::vector<Rva> other_starts_;
  std::vector<Rva> references_;
  std::vector<Rva> narrow_arrays_;
  std::vector<Rva> empty_entries_;
  std::unordered_set<Rva> called_;
};

/// The first of some sorted addresses that is above `rva`, or the highest address there is.
inline Rva first_after(std::span<const Rva> addresses, Rva rva) {
  const auto after = std::ranges::upper_bound(addresses, rva);
  return after != addresses.end() ? *after : UINT32_MAX;
}

template <class T>
void sort_unique(std::vector<T>& items) {
  if (!std::ranges::is_sorted(items)) {
    std::ranges::sort(items);
  }
  items.erase(std::unique(items.begin(), items.end()), items.end());
}

}  // namespace unspool
