#include <fmt/format.h>

#include <charconv>
#include <map>

#include "decode/build/writers.h"

namespace unspool {
namespace {

constexpr size_t kMagicSize = 8;
constexpr size_t kHeaderSize = 60;
constexpr size_t kNameSize = 16;
constexpr size_t kSizeField = 48;

/// From where a member's header was to where it is.
using Moves = std::map<uint64_t, uint64_t>;

/// An index starts with a count, and then has that many offsets of members.
struct IndexFormat {
  size_t width;
  bool is_big_endian;
  /// BSD's starts with a size in bytes, and has the offset of a name ahead of each.
  bool has_pairs = false;
};

void update_index(std::span<uint8_t> index, IndexFormat format, const Moves& moves) {
  const auto shift_of = [&](size_t byte) {
    return 8 * (format.is_big_endian ? format.width - 1 - byte : byte);
  };
  const auto number_at = [&](size_t offset) {
    uint64_t number = 0;
    for (size_t byte = 0; byte < format.width; ++byte) {
      number |= uint64_t{field<uint8_t>(index, offset + byte)} << shift_of(byte);
    }
    return number;
  };
  const uint64_t count = number_at(0) / (format.has_pairs ? format.width : 1);
  const size_t step = format.has_pairs ? 2 : 1;
  for (size_t entry = step; entry <= count && (entry + 1) * format.width <= index.size(); entry += step) {
    const auto moved = moves.find(number_at(entry * format.width));
    for (size_t byte = 0; moved != moves.end() && byte < format.width; ++byte) {
      index[(entry * format.width) + byte] = static_cast<uint8_t>(moved->second >> shift_of(byte));
    }
  }
}

/// BSD keeps a long name at the start of the member.
size_t size_of_inline_name(std::string_view header) {
  size_t size = 0;
  if (header.starts_with("#1/")) {
    std::from_chars(header.data() + 3, header.data() + kNameSize, size);
  }
  return size;
}

}  // namespace

Result<FileBytes> write_archive(Bytes file, std::span<const ArchiveMember> members) {
  const Result<std::vector<ArchiveMember>> old_members = read_archive(file);
  if (!old_members || old_members->size() != members.size()) {
    return old_members ? fail("the archive has other members than were given") : fail(old_members.error());
  }
  struct Index {
    size_t offset;
    size_t size;
    IndexFormat format;
  };
  std::vector<Index> indexes;
  Moves moves;
  FileBytes result(file.begin(), file.begin() + kMagicSize);
  size_t next = 0;
  for (uint64_t offset = kMagicSize; offset < file.size();) {
    std::string header(as_text(file.subspan(offset, kHeaderSize)));
    size_t old_size = 0;
    std::from_chars(header.data() + kSizeField, header.data() + kHeaderSize, old_size);
    const Bytes inline_name = file.subspan(offset + kHeaderSize, size_of_inline_name(header));
    const std::string_view name = inline_name.empty() ? header : as_text(inline_name);
    Bytes data = file.subspan(offset + kHeaderSize, old_size).subspan(inline_name.size());
    if (next < members.size() && (*old_members)[next].data.data() == data.data()) {
      data = members[next++].data;
    } else if (header.starts_with("/ ") || header.starts_with("/SYM64/")) {
      // Microsoft's second index is the only one in the processor's own byte order.
      indexes.push_back(
          {result.size() + kHeaderSize, old_size, {header[1] == 'S' ? 8U : 4U, indexes.empty()}});
    } else if (name.starts_with("__.SYMDEF")) {
      indexes.push_back({result.size() + kHeaderSize + inline_name.size(),
                         data.size(),
                         {name.starts_with("__.SYMDEF_64") ? 8U : 4U, false, true}});
    }
    moves[offset] = result.size();
    header.replace(kSizeField, 10, fmt::format("{:<10}", inline_name.size() + data.size()));
    result.insert(result.end(), header.begin(), header.end());
    result.insert(result.end(), inline_name.begin(), inline_name.end());
    result.insert(result.end(), data.begin(), data.end());
    result.resize(align_up(result.size(), 2), '\n');
    offset = align_up(offset + kHeaderSize + old_size, 2);
  }
  if (result.size() > UINT32_MAX) {
    return fail("too large: the archive would pass 4 GiB");
  }
  for (const Index& index : indexes) {
    update_index(std::span(result).subspan(index.offset, index.size), index.format, moves);
  }
  return result;
}

}  // namespace unspool
