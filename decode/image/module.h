#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "decode/bytes.h"

namespace unspool {

/// One row of the function table (.pdata), laid out as in the file.
struct RuntimeFunction {
  Rva begin = 0;
  Rva end = 0;
  Rva unwind_info = 0;

  Range range() const { return {begin, end}; }
  /// If so, `unwind_info` less its low bit is the address of the row that stands in for this one.
  bool is_indirect() const { return (unwind_info & 1U) != 0; }
  /// Linkers leave all-zero rows in a table, which describe nothing.
  bool is_padding() const { return begin == 0 && end == 0 && unwind_info == 0; }
  auto operator<=>(const RuntimeFunction&) const = default;
};

struct Section {
  std::string name;
  Range range;
  /// The initialised part, which may be shorter than the range.
  Bytes data;
  bool executable = false;
  bool writable = false;
};

/// Ordered by how well a symbol names its address: of several at one address, the first wins.
/// The last is a name from a PDB, which is no evidence of a function.
enum class SymbolKind : uint8_t { kExported, kFunction, kGlobal, kLocal, kDebug };

struct Symbol {
  Rva rva = 0;
  SymbolKind kind = SymbolKind::kLocal;
  /// Empty for an export by ordinal. Points into storage that the module keeps alive.
  std::string_view name;
  /// No other object can refer to it.
  bool is_static = false;
};

/// Something that lives in another module.
struct Import {
  /// The slot that will hold its address or, in an object, the address that stands for it.
  Rva rva = 0;
  std::string_view name;
};

/// Something in an object's tables that a linker would refuse or mangle. `lint_entry` reports it.
struct LinkFault {
  enum Kind : uint8_t { kSize, kPadding, kFlags, kNotAssociative, kRelocation };

  /// Where the row that it concerns begins, or was meant to.
  Rva function = 0;
  Kind kind = kSize;
  std::string message;
};

/// Code and its unwind tables at their load addresses, whatever file they came from.
/// Copies share the bytes. After filling in the fields by hand, call `sort_module`.
struct Module {
  uint64_t image_base = 0;
  std::vector<Section> sections;
  /// In file order, which Windows searches as if it were sorted.
  std::vector<RuntimeFunction> table;
  /// Where an image keeps the table; zero for other inputs.
  Rva table_rva = 0;
  std::vector<Symbol> symbols;
  std::vector<Import> imports;
  /// Addresses that the loader or an indirect call enters: the entry point and the guard table.
  std::vector<Rva> entry_points;
  /// Addresses that a relocated pointer holds. They may be code or data.
  std::vector<Rva> pointer_targets;
  /// Where an image holds such pointers.
  std::vector<Rva> relocations;
  /// What identifies an image's PDB; empty if it names none.
  Bytes pdb_guid;
  std::string_view pdb_path;
  /// Keeps alive whatever the sections and names point into.
  std::vector<std::shared_ptr<const void>> storage;
  /// For an object, by function.
  std::vector<LinkFault> link_faults;
  /// Where an object holds the address of a weak symbol, or the distance to it. Each leads to the default.
  std::vector<Rva> weak_references;
  /// The first row that covers an address counts, as in an unsorted table that went to RtlAddFunctionTable.
  bool table_is_scanned = false;
  /// The image or the object that it was read from, if any.
  Bytes file;

  const Section* section_at(uint64_t rva) const;
  /// The bytes from `rva` to the end of its section's data; empty if there are none.
  Bytes bytes_at(uint64_t rva) const;
  bool is_code(uint64_t rva) const;
  /// The RVA of an address, if it is within 4 GiB above the base.
  std::optional<Rva> to_rva(uint64_t address) const;

  /// The row that covers `rva`, by the search that Windows does: it bisects on begins alone, and tests the
  /// end of one row. So nothing is found behind a nested or an empty row. Indirection is not resolved.
  const RuntimeFunction* find_entry(Rva rva) const;
  /// The best name at exactly this address; empty if there is none.
  std::string_view name_at(Rva rva) const;
  const Import* import_at(Rva rva) const;
  /// Whether the linker may make the field at `rva` lead to another definition than it does here.
  bool is_weak_reference(Rva rva) const { return std::ranges::binary_search(weak_references, rva); }

  /// Moves a buffer or a name into `storage` and returns a view that lives as long as the module.
  std::span<uint8_t> keep(std::vector<uint8_t> bytes);
  std::string_view keep(std::string text);
};

/// A JIT's buffer, which holds code and unwind info, with the rows that it would give to RtlAddFunctionTable.
/// RVAs count from the start of `memory`, which must outlive the module.
Module module_from_buffer(Bytes memory, std::span<const RuntimeFunction> rows);

/// Sorts everything that the module searches by address, except the function table.
void sort_module(Module& module);

}  // namespace unspool
