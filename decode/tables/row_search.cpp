#include "decode/tables/row_search.h"

#include <fmt/format.h>

#include <numeric>

#include "decode/tables/chain.h"

namespace unspool {
namespace {

/// Whether each row begins at or after the begin and the end of the one before it.
bool lie_apart(std::span<const RuntimeFunction> rows) {
  const auto collide = [](const RuntimeFunction& row, const RuntimeFunction& next) {
    return next.begin < std::max(row.begin, row.end);
  };
  return std::ranges::adjacent_find(rows, collide) == rows.end();
}

/// The records of a row's chain, without the addresses at which they lie.
std::vector<UnwindRecord> records_of(const Module& module, const RuntimeFunction& row) {
  std::vector<UnwindRecord> records;
  for (const Link& link : whole_chain(module, row).value_or(std::vector<Link>())) {
    records.push_back(to_record(link.info));
    records.back().parent.unwind_info = 0;
  }
  return records;
}

std::string extent_of(const RuntimeFunction& row) {
  return fmt::format("{:#x}-{:#x}", row.begin, row.end);
}

LostRow lost_to_disorder(const RuntimeFunction& lost, const RuntimeFunction& earlier,
                         const RuntimeFunction& later) {
  if (later.is_padding()) {
    return {fmt::format("the search misses the entry {}, because an all-zero row follows the entry for {:#x}",
                        extent_of(lost), earlier.begin),
            "put all-zero rows first, or leave them out of the table's size"};
  }
  return {
      fmt::format("the search misses the entry {}, because the rows are out of order: {:#x} follows {:#x}",
                  extent_of(lost), later.begin, earlier.begin),
      "sort the rows by their begin address; only RtlAddFunctionTable takes them in any order"};
}

}  // namespace

std::vector<uint32_t> arrange_added_rows(Module& module) {
  std::vector<uint32_t> positions(module.table.size());
  std::iota(positions.begin(), positions.end(), 0);
  if (std::ranges::is_sorted(module.table, {}, &RuntimeFunction::begin)) {
    return positions;
  }
  // Unless rows overlap, bisecting a sorted copy finds what a scan finds, and sooner.
  std::vector<RuntimeFunction> sorted = module.table;
  std::ranges::sort(sorted);
  module.table_is_scanned = !lie_apart(sorted);
  if (!module.table_is_scanned) {
    std::ranges::stable_sort(positions, {}, [&](uint32_t position) { return module.table[position]; });
    module.table = std::move(sorted);
  }
  return positions;
}

bool have_same_records(const Module& module, const RuntimeFunction& one, const RuntimeFunction& other) {
  return one.unwind_info == other.unwind_info || records_of(module, one) == records_of(module, other);
}

Rva function_of(const Module& module, const RuntimeFunction& row) {
  RuntimeFunction direct = row;
  for (unsigned hops = 0; direct.is_indirect() && hops < kMaxChainLinks; ++hops) {
    direct = load<RuntimeFunction>(module.bytes_at(direct.unwind_info - 1)).value_or(direct);
  }
  const UnwindResult<Link> primary = primary_link(module, direct);
  return primary ? primary->entry.begin : row.begin;
}

LostRows::LostRows(const Module& module) : module_(module) {
  if (lie_apart(module.table)) {
    return;
  }
  const auto unsorted = std::ranges::is_sorted_until(module.table, {}, &RuntimeFunction::begin);
  if (unsorted != module.table.end()) {
    first_unsorted_ = static_cast<size_t>(unsorted - module.table.begin());
  }
  for (const RuntimeFunction& row : module.table) {
    if (row.range().size() != 0) {
      extents_.push_back({row, row});
    }
  }
  std::ranges::stable_sort(extents_, {}, [](const Extent& extent) { return extent.row.begin; });
  for (size_t index = 1; index < extents_.size(); ++index) {
    if (extents_[index - 1].furthest.end > extents_[index].row.end) {
      extents_[index].furthest = extents_[index - 1].furthest;
    }
  }
}

std::optional<LostRow> LostRows::at(Rva rva) const {
  const auto after =
      std::ranges::upper_bound(extents_, rva, {}, [](const Extent& extent) { return extent.row.begin; });
  if (after == extents_.begin() || std::prev(after)->furthest.end <= rva) {
    return std::nullopt;
  }
  const RuntimeFunction* found = module_.find_entry(rva);
  return found != nullptr ? twin_of(*found) : what_hides(std::prev(after)->furthest, rva);
}

std::optional<LostRow> LostRows::twin_of(const RuntimeFunction& found) const {
  // Code folding may leave thousands of equal rows, and each comparison parses two chains.
  constexpr size_t kMostCompared = 16;
  const auto twins =
      std::ranges::equal_range(extents_, found.begin, {}, [](const Extent& one) { return one.row.begin; });
  for (const Extent& twin : std::span(twins).first(std::min(twins.size(), kMostCompared))) {
    if (twin.row.range() == found.range() && !have_same_records(module_, twin.row, found)) {
      return LostRow{
          fmt::format("two rows cover {}, and the search finds the record at {:#x}, not the one at {:#x}",
                      extent_of(found), found.unwind_info, twin.row.unwind_info),
          "keep only the row whose record describes the code"};
    }
  }
  return std::nullopt;
}

LostRow LostRows::what_hides(const RuntimeFunction& lost, Rva rva) const {
  if (first_unsorted_) {
    return lost_to_disorder(lost, module_.table[*first_unsorted_ - 1], module_.table[*first_unsorted_]);
  }
  const RuntimeFunction& last =
      *std::prev(std::ranges::upper_bound(module_.table, rva, {}, &RuntimeFunction::begin));
  if (last.range().size() == 0) {
    return {fmt::format("the search stops at the empty row at {:#x}, and misses the entry {}", last.begin,
                        extent_of(lost)),
            "remove the empty row"};
  }
  return {fmt::format("the search stops at the row {}, which is nested in the entry {}, and finds nothing "
                      "behind it",
                      extent_of(last), extent_of(lost)),
          "end the outer entry where the nested one begins, and cover the rest with a chained entry"};
}

}  // namespace unspool
