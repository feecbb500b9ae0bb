// Which line of source each instruction came from.
#pragma once

#include <map>

#include "decode/image/coff_object.h"

namespace unspool {

class LineTable {
 public:
  struct Row {
    Range code;
    uint32_t file = 0;
    uint32_t line = 0;
  };

  uint32_t add_file(std::string path);
  /// Joins it to the row before, if that is of the same line. Call `sort` after the last.
  void add(const Row& row);
  void sort();

  /// By address.
  const std::vector<Row>& rows() const { return rows_; }
  const Row* find(Rva rva) const;
  /// As the debug information spells it.
  const std::string& path(const Row& row) const { return paths_[row.file]; }

 private:
  std::vector<Row> rows_;
  std::vector<std::string> paths_;
  std::map<std::string, uint32_t> numbers_;
};

/// From DWARF or stabs, or from the CodeView of an object. Whatever is damaged is left out.
LineTable read_line_table(const Module& module);

/// The sections that DWARF's line programs are read from.
struct DwarfLines {
  Bytes programs;
  Bytes strings;
  Bytes line_strings;
  /// What their addresses count from.
  uint64_t base = 0;
};

/// Versions 2 to 5.
void add_dwarf_lines(const DwarfLines& dwarf, LineTable& table);
/// The .stab and .stabstr sections, which `as -g` makes for this target. `base` is as for DWARF.
void add_stabs_lines(Bytes entries, Bytes strings, uint64_t base, LineTable& table);
/// The .debug$S sections of one object, relocated so that they hold RVAs.
void add_codeview_lines(std::span<const Bytes> sections, LineTable& table);

}  // namespace unspool
