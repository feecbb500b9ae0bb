#include "decode/build/table_edit.h"

#include <map>

namespace unspool {

NewTables NewTables::moved_to(Rva new_origin) const {
  const auto move_row = [&](RuntimeFunction row) {
    row.unwind_info += holds(row.unwind_info) ? new_origin - origin : 0;
    return row;
  };
  NewTables moved = *this;
  moved.origin = new_origin;
  std::ranges::transform(rows, moved.rows.begin(), move_row);
  for (const uint32_t offset : inner_rows) {
    store(moved.records, offset, move_row(field<RuntimeFunction>(records, offset)));
  }
  return moved;
}

LinkedTables link_tables(std::span<const RuntimeFunction> old_rows, const TableEdit& edit, Rva origin) {
  LinkedTables linked;
  std::ranges::copy_if(old_rows, std::back_inserter(linked.rows), [&](const RuntimeFunction& row) {
    return !row.is_padding() && !edit.removes(row.begin);
  });
  for (const NewTables& tables : edit.added) {
    const NewTables moved = tables.moved_to(origin + static_cast<Rva>(linked.records.size()));
    linked.rows.insert(linked.rows.end(), moved.rows.begin(), moved.rows.end());
    linked.records.insert(linked.records.end(), moved.records.begin(), moved.records.end());
  }
  std::ranges::stable_sort(linked.rows, {}, &RuntimeFunction::begin);
  return linked;
}

std::optional<Rva> first_free_address(const Module& module) {
  constexpr uint64_t kPageSize = 0x1000;
  constexpr uint64_t kHighestOrigin = 0xf000'0000;
  uint64_t end = module.sections.empty() ? 0 : module.sections.back().range.end;
  end = std::max<uint64_t>(end, module.imports.empty() ? 0 : module.imports.back().rva + sizeof(uint64_t));
  end = align_up(end + 1, kPageSize);
  return end <= kHighestOrigin ? std::optional(static_cast<Rva>(end)) : std::nullopt;
}

Module edit_module(const Module& module, const TableEdit& edit, Rva origin) {
  Module edited = module;
  std::map<const Section*, std::span<uint8_t>> copies;
  for (const NewTables& tables : edit.added) {
    const Section* section = tables.patch ? module.section_at(tables.patch->rva) : nullptr;
    if (section == nullptr) {
      continue;
    }
    const auto [copy, is_new] = copies.try_emplace(section);
    if (is_new) {
      copy->second = edited.keep(std::vector<uint8_t>(section->data.begin(), section->data.end()));
      edited.sections[static_cast<size_t>(section - module.sections.data())].data = copy->second;
    }
    std::ranges::copy(tables.patch->bytes, copy->second.begin() + (tables.patch->rva - section->range.begin));
  }
  LinkedTables linked = link_tables(module.table, edit, origin);
  const Range range{origin, origin + static_cast<Rva>(linked.records.size())};
  edited.sections.push_back(
      {.name = ".xdata", .range = range, .data = edited.keep(std::move(linked.records))});
  edited.table = std::move(linked.rows);
  edited.table_rva = 0;
  edited.table_is_scanned = false;
  sort_module(edited);
  return edited;
}

}  // namespace unspool
