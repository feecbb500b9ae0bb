#include "decode/unwind/function_tables.h"

#include "decode/tables/row_search.h"

namespace unspool {

void FunctionTables::add_image(std::shared_ptr<const Module> image, uint64_t table_address) {
  const Range range{0, image->sections.empty() ? 0 : image->sections.back().range.end};
  images_.push_back({.key = table_address, .module = std::move(image), .range = range});
}

void FunctionTables::add_table(Module memory, uint64_t table_address) {
  Table table{.key = table_address, .range = {kNoRva, 0}, .positions = arrange_added_rows(memory)};
  for (const RuntimeFunction& row : memory.table) {
    table.range = {std::min(table.range.begin, row.begin), std::max(table.range.end, row.end)};
  }
  table.module = std::make_shared<const Module>(std::move(memory));
  added_.push_back(std::move(table));
}

void FunctionTables::add_callback(uint64_t identifier, Module memory, uint64_t length, Callback callback) {
  added_.push_back({.key = identifier,
                    .module = std::make_shared<const Module>(std::move(memory)),
                    .range = {0, static_cast<Rva>(std::min<uint64_t>(length, UINT32_MAX))},
                    .callback = std::move(callback)});
}

bool FunctionTables::remove(uint64_t key) {
  const auto found = std::ranges::find(added_, key, &Table::key);
  if (found == added_.end()) {
    return false;
  }
  added_.erase(found);
  return true;
}

std::optional<FoundFunction> FunctionTables::search(const Table& table, uint64_t pc) {
  if (table.callback) {
    // The callback may add or remove tables, and `table` with them.
    const Table copy = table;  // NOLINT(performance-unnecessary-copy-initialization)
    const std::optional<Row> row = copy.callback(pc);
    return row ? std::optional(FoundFunction{copy.module, row->entry, row->address}) : std::nullopt;
  }
  const RuntimeFunction* entry = table.module->find_entry(static_cast<Rva>(pc - table.module->image_base));
  if (entry == nullptr) {
    return std::nullopt;
  }
  const auto index = static_cast<size_t>(entry - table.module->table.data());
  const size_t position = table.positions.empty() ? index : table.positions[index];
  return FoundFunction{table.module, *entry, table.key + (position * sizeof(RuntimeFunction))};
}

const FunctionTables::Table* FunctionTables::table_at(uint64_t pc) const {
  for (const std::vector<Table>* tables : {&images_, &added_}) {
    for (const Table& table : *tables) {
      if (table.range.contains(pc - table.module->image_base)) {
        return &table;
      }
    }
  }
  return nullptr;
}

std::optional<FoundFunction> FunctionTables::find(uint64_t pc) const {
  const Table* table = table_at(pc);
  return table != nullptr ? search(*table, pc) : std::nullopt;
}

std::shared_ptr<const Module> FunctionTables::module_at(uint64_t pc) const {
  const Table* table = table_at(pc);
  return table != nullptr ? table->module : nullptr;
}

std::vector<FunctionTables::Added> FunctionTables::added() const {
  std::vector<Added> tables;
  tables.reserve(added_.size());
  for (const Table& table : added_) {
    tables.push_back({table.key, table.module, table.range, table.callback != nullptr});
  }
  return tables;
}

}  // namespace unspool
