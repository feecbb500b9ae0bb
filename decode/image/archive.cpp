#include "decode/image/archive.h"

#include <fmt/format.h>

#include <charconv>

namespace unspool {
namespace {

constexpr std::string_view kMagic = "!<arch>\n";
constexpr std::string_view kThinMagic = "!<thin>\n";
/// "#1/N" says that the first N bytes of the member are its name.
constexpr std::string_view kBsdName = "#1/";
constexpr size_t kMemberHeaderSize = 60;

std::string_view without_padding(std::string_view text) {
  return text.substr(0, text.find_last_not_of(' ') + 1);
}

std::optional<uint64_t> decimal(std::string_view text) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  return error == std::errc{} && end == text.data() + text.size() ? std::optional(value) : std::nullopt;
}

/// A long name is "/offset" into the name table, where Microsoft ends it with NUL and GNU with "/\n".
/// Other names that start with a slash are indexes, for which this returns nothing.
std::optional<std::string_view> member_name(std::string_view name, Bytes long_names) {
  if (name.starts_with('/')) {
    const std::optional<uint64_t> offset = decimal(name.substr(1));
    if (!offset) {
      return std::nullopt;
    }
    name = c_string(tail(long_names, *offset));
    name = name.substr(0, name.find('\n'));
  }
  if (name.ends_with('/')) {
    name.remove_suffix(1);
  }
  return name;
}

}  // namespace

bool looks_like_archive(Bytes file) {
  return as_text(file).starts_with(kMagic) || as_text(file).starts_with(kThinMagic);
}

Result<std::vector<ArchiveMember>> read_archive(Bytes file) {
  if (!as_text(file).starts_with(kMagic)) {
    return unsupported("a thin archive: it only names its members, so check those objects");
  }
  std::vector<ArchiveMember> members;
  Bytes long_names;
  for (uint64_t offset = kMagic.size(); offset < file.size();) {
    const std::string_view header = as_text(head(tail(file, offset), kMemberHeaderSize));
    if (header.size() < kMemberHeaderSize) {
      return fail("truncated: the archive ends inside a member's header");
    }
    const std::optional<uint64_t> size = decimal(without_padding(header.substr(48, 10)));
    if (!size || !header.ends_with("`\n")) {
      return fail(fmt::format("damaged: no archive member starts at offset {}", offset));
    }
    const std::optional<Bytes> data = slice(file, offset + kMemberHeaderSize, *size);
    if (!data) {
      return fail("truncated: the archive ends inside a member");
    }
    const std::string_view raw_name = without_padding(header.substr(0, 16));
    if (raw_name == "//") {
      long_names = *data;
    } else if (raw_name.starts_with(kBsdName)) {
      const std::optional<uint64_t> length = decimal(raw_name.substr(kBsdName.size()));
      if (!length || *length > data->size()) {
        return fail(
            fmt::format("damaged: the name of the member at offset {} is longer than the member", offset));
      }
      members.push_back({std::string(c_string(head(*data, *length))), tail(*data, *length)});
    } else if (const std::optional<std::string_view> name = member_name(raw_name, long_names)) {
      members.push_back({std::string(*name), *data});
    }
    offset = align_up(offset + kMemberHeaderSize + *size, 2);
  }
  std::erase_if(members, [](const ArchiveMember& member) { return member.name.starts_with("__.SYMDEF"); });
  return members;
}

}  // namespace unspool
