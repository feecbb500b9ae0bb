#include "fuzz/cases/draft.h"

#include <map>

#include "decode/tables/handler_data.h"

namespace unspool {
namespace {

/// As much as a header promises, or as much as there is.
std::vector<uint8_t> unparsed_record(Bytes bytes) {
  const Bytes record =
      head(bytes, 4 + (size_t{field<uint8_t>(bytes, 2)} * kSlotSize) + 2 + sizeof(RuntimeFunction));
  return {record.begin(), record.end()};
}

std::vector<uint8_t> inline_handler_data(const Module& module, const Link& link) {
  const Bytes start = module.bytes_at(link.info.handler_data());
  Bytes data = head(start, 4);
  for (const Bytes source : read_handler_data(module, link).sources) {
    data = source.data() == start.data() ? source : data;
  }
  return {data.begin(), data.end()};
}

/// Returns the row that the entry refers to, if any.
std::optional<RuntimeFunction> fill_in(const Module& module, const RuntimeFunction& row, DraftEntry& entry) {
  if (row.is_indirect()) {
    const std::optional<RuntimeFunction> target = load<RuntimeFunction>(module.bytes_at(row.unwind_info - 1));
    entry.is_indirect = target.has_value();
    entry.raw = target ? std::nullopt : std::optional(std::vector<uint8_t>());
    return target;
  }
  if (row.is_padding()) {
    entry.raw.emplace();
    return std::nullopt;
  }
  const UnwindResult<UnwindInfo> info = parse_unwind_info(module, row.unwind_info);
  if (!info) {
    entry.raw = unparsed_record(module.bytes_at(row.unwind_info));
    return std::nullopt;
  }
  entry.record = to_record(*info);
  if (info->has_handler()) {
    entry.handler_data = inline_handler_data(module, {row, *info});
  }
  return info->is_chained() ? std::optional(info->parent) : std::nullopt;
}

std::vector<uint8_t> bytes_of(const DraftEntry& entry, const RuntimeFunction& parent) {
  if (entry.raw || entry.is_indirect) {
    return entry.raw.value_or(std::vector<uint8_t>());
  }
  UnwindRecord record = entry.record;
  record.parent = entry.parent ? parent : record.parent;
  std::vector<uint8_t> bytes = encode(record);
  if (record.has_handler()) {
    bytes.insert(bytes.end(), entry.handler_data.begin(), entry.handler_data.end());
  }
  return bytes;
}

}  // namespace

Draft lift(const Module& module, std::span<const RuntimeFunction> rows) {
  Draft draft{module, {}};
  std::vector<RuntimeFunction> known(rows.begin(), rows.end());
  std::map<RuntimeFunction, size_t> positions;
  for (size_t index = 0; index < known.size(); ++index) {
    positions.emplace(known[index], index);
  }
  for (size_t index = 0; index < known.size(); ++index) {
    DraftEntry entry{.range = known[index].range(), .is_listed = index < rows.size()};
    if (const std::optional<RuntimeFunction> parent = fill_in(module, known[index], entry)) {
      const auto [position, is_new] = positions.emplace(*parent, known.size());
      if (is_new) {
        known.push_back(*parent);
      }
      entry.parent = position->second;
    }
    draft.entries.push_back(std::move(entry));
  }
  return draft;
}

void add_section(Module& module, Rva rva, Bytes bytes, bool executable) {
  const Range range{rva, rva + static_cast<Rva>(bytes.size())};
  module.sections.push_back({executable ? "code" : "data", range,
                             module.keep(std::vector<uint8_t>(bytes.begin(), bytes.end())), executable,
                             false});
}

Module lower(const Draft& draft) {
  constexpr Rva kNowhere = 0xfffffff0;
  Module module = draft.module;
  const Rva top = std::max(module.sections.empty() ? 0 : module.sections.back().range.end,
                           module.imports.empty() ? 0 : module.imports.back().rva);
  const auto start = static_cast<Rva>(align_up(uint64_t{top} + 1, 0x1000));
  // Only indirect entries need rows in memory, and a case reads better without them.
  const bool stores_rows = std::ranges::any_of(draft.entries, &DraftEntry::is_indirect);
  const auto row_address = [&](size_t index) {
    return start + static_cast<Rva>(index * sizeof(RuntimeFunction));
  };
  Rva next = stores_rows ? row_address(draft.entries.size()) : start;
  std::vector<RuntimeFunction> rows;
  for (const DraftEntry& entry : draft.entries) {
    const Rva info = entry.is_indirect ? row_address(entry.parent.value_or(0)) + 1 : next;
    const Rva no_info = entry.range == Range{} ? 0 : kNowhere;
    rows.push_back({entry.range.begin, entry.range.end, entry.raw && entry.raw->empty() ? no_info : info});
    next += static_cast<Rva>(align_up(bytes_of(entry, {}).size(), 4));
  }
  std::vector<uint8_t> data;
  module.table.clear();
  for (size_t index = 0; index < rows.size(); ++index) {
    if (stores_rows) {
      append(data, rows[index]);
    }
    if (draft.entries[index].is_listed) {
      module.table.push_back(rows[index]);
    }
  }
  for (const DraftEntry& entry : draft.entries) {
    std::ranges::copy(bytes_of(entry, rows[entry.parent.value_or(0)]), std::back_inserter(data));
    data.resize(align_up(data.size(), 4));
  }
  module.table_rva = 0;
  add_section(module, start, data, false);
  sort_module(module);
  return module;
}

}  // namespace unspool
