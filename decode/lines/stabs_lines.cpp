#include "decode/lines/line_table.h"

namespace unspool {

void add_stabs_lines(Bytes entries, Bytes strings, uint64_t base, LineTable& table) {
  enum : uint8_t { kFunction = 0x24, kLine = 0x44, kSource = 0x64, kIncluded = 0x84 };
  constexpr size_t kEntrySize = 12;
  // Nothing says where a line ends, and the last one holds at least its first instruction.
  constexpr Rva kLongestInstruction = 15;
  std::vector<LineTable::Row> rows;
  std::optional<uint32_t> file;
  // Inside a function, lines count from its start.
  Rva start = 0 - static_cast<Rva>(base);
  for (; entries.size() >= kEntrySize; entries = tail(entries, kEntrySize)) {
    const std::string_view name = c_string(tail(strings, field<uint32_t>(entries, 0)));
    const auto type = field<uint8_t>(entries, 4);
    const auto value = field<Rva>(entries, 8);
    if ((type == kSource || type == kIncluded) && !name.empty()) {
      file = table.add_file(std::string(name));
    } else if (type == kFunction) {
      start = (name.empty() ? 0 : value) - static_cast<Rva>(base);
    } else if (type == kLine && file) {
      rows.push_back({{start + value, 0}, *file, field<uint16_t>(entries, 6)});
    }
  }
  std::ranges::stable_sort(rows, {}, &LineTable::Row::code);
  for (size_t index = 0; index < rows.size(); ++index) {
    const Rva begin = rows[index].code.begin;
    rows[index].code.end = index + 1 < rows.size() ? rows[index + 1].code.begin : begin + kLongestInstruction;
    table.add(rows[index]);
  }
}

}  // namespace unspool
