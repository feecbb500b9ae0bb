#include "decode/lines/line_table.h"

namespace unspool {
namespace {

enum Subsection : uint8_t { kLines = 0xf2, kStrings = 0xf3, kFiles = 0xf4 };

std::vector<Bytes> subsections_of(std::span<const Bytes> sections, Subsection kind) {
  constexpr uint32_t kSignature = 4;
  std::vector<Bytes> found;
  for (const Bytes section : sections) {
    for (Bytes rest = field<uint32_t>(section, 0) == kSignature ? tail(section, 4) : Bytes();
         rest.size() >= 8;) {
      const Bytes contents = head(tail(rest, 8), field<uint32_t>(rest, 4));
      if (field<uint32_t>(rest, 0) == kind) {
        found.push_back(contents);
      }
      rest = tail(rest, 8 + align_up(contents.size(), 4));
    }
  }
  return found;
}

/// Each line lasts until the next one starts, whichever file that is in.
void add_subsection(Bytes lines, Bytes files, Bytes strings, LineTable& table) {
  constexpr size_t kHeadingSize = 12;
  constexpr uint32_t kLineMask = 0xffffff;
  // Numbers from here on mark code that debuggers step over.
  constexpr uint32_t kHiddenLines = 0xf00f00;
  const auto start = field<Rva>(lines, 0);
  std::vector<LineTable::Row> rows;
  for (Bytes rest = tail(lines, kHeadingSize); rest.size() >= kHeadingSize;) {
    const Bytes block = head(rest, std::max<size_t>(field<uint32_t>(rest, 8), kHeadingSize));
    const std::string_view path = c_string(tail(strings, field<uint32_t>(files, field<uint32_t>(block, 0))));
    const uint32_t file = table.add_file(std::string(path));
    Bytes entry = head(tail(block, kHeadingSize), uint64_t{field<uint32_t>(block, 4)} * 8);
    for (; entry.size() >= 8 && !path.empty(); entry = tail(entry, 8)) {
      const uint32_t line = field<uint32_t>(entry, 4) & kLineMask;
      rows.push_back({{start + field<Rva>(entry, 0), 0}, file, line < kHiddenLines ? line : 0});
    }
    rest = tail(rest, block.size());
  }
  std::ranges::stable_sort(rows, {}, &LineTable::Row::code);
  for (size_t index = 0; index < rows.size(); ++index) {
    rows[index].code.end =
        index + 1 < rows.size() ? rows[index + 1].code.begin : start + field<Rva>(lines, 8);
    table.add(rows[index]);
  }
}

}  // namespace

void add_codeview_lines(std::span<const Bytes> sections, LineTable& table) {
  const std::vector<Bytes> files = subsections_of(sections, kFiles);
  const std::vector<Bytes> strings = subsections_of(sections, kStrings);
  if (files.empty() || strings.empty()) {
    return;
  }
  for (const Bytes lines : subsections_of(sections, kLines)) {
    add_subsection(lines, files.front(), strings.front(), table);
  }
}

}  // namespace unspool
