#include "decode/image/object_layout.h"

#include <map>

namespace unspool::coff {
namespace {

constexpr Rva kFirstRva = 0x1000;
/// Only the address of a large zero-filled array matters here.
constexpr uint32_t kLargestZeroFill = 1U << 20U;
/// GNU ld fills gaps in code with nops and lld with int3. Nops leave more to check.
constexpr uint8_t kCodeFill = 0x90;

/// Indexes of sections that lie one after the other.
using Group = std::vector<size_t>;

/// A COMDAT section stays alone, since the linker may take it from another object.
std::vector<Group> group_sections(const std::vector<SectionHeader>& headers) {
  std::vector<Group> groups;
  std::map<std::pair<std::string_view, uint32_t>, size_t> positions;
  for (size_t index = 0; index < headers.size(); ++index) {
    const SectionHeader& header = headers[index];
    if (header.removed_by_linker() || header.name.starts_with(".debug")) {
      continue;
    }
    const bool is_zero_filled = header.raw_offset == 0 && header.raw_size != 0;
    size_t position = groups.size();
    if (!header.is_comdat() && !is_zero_filled) {
      const std::string_view stem = header.name.substr(0, header.name.find('$'));
      position = positions.try_emplace({stem, header.output_flags()}, position).first->second;
    }
    groups.resize(std::max(groups.size(), position + 1));
    groups[position].push_back(index);
  }
  for (Group& group : groups) {
    std::ranges::stable_sort(group, {}, [&](size_t index) { return headers[index].name; });
  }
  return groups;
}

class Placer {
 public:
  Placer(Bytes file, uint64_t limit, Module& module) : file_(file), limit_(limit), module_(module) {}

  Result<Layout> place(const std::vector<SectionHeader>& headers) && {
    for (const SectionHeader& header : headers) {
      const Result<Bytes> data = raw_data(file_, header);
      if (!data) {
        return fail(data.error());
      }
      originals_.push_back(*data);
      layout_.sections.push_back({header, {}});
      layout_.sections.back().header.rva = 0;
    }
    for (const Group& group : group_sections(headers)) {
      const Result<Range> range = give_addresses(group);
      if (!range) {
        return fail(range.error());
      }
      copy(group, *range);
    }
    return std::move(layout_);
  }

 private:
  Result<Range> give_addresses(const Group& group) {
    // Alignment is not stored in the file, so a small file could ask for gigabytes of it.
    const uint64_t most_padding = (uint64_t{16} << 20U) + file_.size();
    uint64_t next = align_up(layout_.end, kSectionGap);
    for (const size_t index : group) {
      SectionHeader& header = layout_.sections[index].header;
      const uint64_t start = align_up(next, header.alignment());
      padding_ += index != group.front() ? start - next : 0;
      copied_ += originals_[index].size();
      next =
          start + (originals_[index].empty() ? std::min(header.raw_size, kLargestZeroFill) : header.raw_size);
      if (copied_ > file_.size()) {
        return fail("damaged: sections share bytes of the file");
      }
      if (padding_ > most_padding) {
        return fail("too large: aligning the sections takes more than 16 MiB");
      }
      if (next + kSectionGap > limit_) {
        return fail("too large: the sections do not fit in 2 GiB");
      }
      header.rva = static_cast<Rva>(start);
    }
    layout_.end = next + kSectionGap;
    return Range{layout_.sections[group.front()].header.rva, static_cast<Rva>(next)};
  }

  void copy(const Group& group, Range range) {
    const SectionHeader& first = layout_.sections[group.front()].header;
    const bool has_data = group.size() > 1 || !originals_[group.front()].empty();
    const std::span<uint8_t> bytes =
        module_.keep(std::vector<uint8_t>(has_data ? range.size() : 0, first.executable() ? kCodeFill : 0));
    for (const size_t index : group) {
      PlacedSection& section = layout_.sections[index];
      section.bytes = bytes.subspan(section.header.rva - range.begin, originals_[index].size());
      std::ranges::copy(originals_[index], section.bytes.begin());
    }
    module_.sections.push_back({.name = std::string(first.name),
                                .range = range,
                                .data = bytes,
                                .executable = first.executable(),
                                .writable = first.writable()});
  }

  Bytes file_;
  uint64_t limit_;
  Module& module_;
  std::vector<Bytes> originals_;
  Layout layout_{.end = kFirstRva};
  uint64_t copied_ = 0;
  uint64_t padding_ = 0;
};

}  // namespace

Result<Layout> place_sections(Bytes file, const std::vector<SectionHeader>& headers, uint64_t limit,
                              Module& module) {
  return Placer(file, limit, module).place(headers);
}

}  // namespace unspool::coff
