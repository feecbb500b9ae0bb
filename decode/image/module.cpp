#include "decode/image/module.h"

#include <limits>
#include <tuple>

#include "decode/tables/row_search.h"

namespace unspool {
namespace {

void sort_unique(std::vector<Rva>& addresses) {
  std::ranges::sort(addresses);
  addresses.erase(std::unique(addresses.begin(), addresses.end()), addresses.end());
}

/// The one row whose end Windows tests. It probes the same rows in the same order, which decides what is
/// found in a table that is not sorted.
const RuntimeFunction& bisect(std::span<const RuntimeFunction> rows, Rva rva) {
  const RuntimeFunction* probe = &rows.back();
  if (rva >= probe->begin) {
    return *probe;
  }
  for (std::span<const RuntimeFunction> rest = rows.first(rows.size() - 1); !rest.empty();) {
    const size_t middle = (rest.size() - 1) / 2;
    probe = &rest[middle];
    if (rva < probe->begin) {
      rest = rest.first(middle);
    } else if (rva >= std::next(probe)->begin) {
      rest = rest.subspan(middle + 1);
    } else {
      break;
    }
  }
  return *probe;
}

}  // namespace

const Section* Module::section_at(uint64_t rva) const {
  // An image has its code and tables in its first few sections, where a scan is quicker than a search.
  constexpr size_t kScanned = 6;
  for (const Section& section : std::span(sections).first(std::min(sections.size(), kScanned))) {
    if (rva < section.range.end) {
      return rva >= section.range.begin ? &section : nullptr;
    }
  }
  const auto after =
      std::ranges::upper_bound(sections, rva, {}, [](const Section& s) { return s.range.begin; });
  if (after == sections.begin() || !std::prev(after)->range.contains(rva)) {
    return nullptr;
  }
  return &*std::prev(after);
}

Bytes Module::bytes_at(uint64_t rva) const {
  const Section* section = section_at(rva);
  return section != nullptr ? tail(section->data, rva - section->range.begin) : Bytes{};
}

bool Module::is_code(uint64_t rva) const {
  const Section* section = section_at(rva);
  return section != nullptr && section->executable && rva - section->range.begin < section->data.size();
}

std::optional<Rva> Module::to_rva(uint64_t address) const {
  const uint64_t offset = address - image_base;
  if (offset > std::numeric_limits<Rva>::max()) {
    return std::nullopt;
  }
  return static_cast<Rva>(offset);
}

const RuntimeFunction* Module::find_entry(Rva rva) const {
  const auto covers = [rva](const RuntimeFunction& row) { return row.range().contains(rva); };
  if (table_is_scanned || table.empty()) {
    const auto first = std::ranges::find_if(table, covers);
    return first != table.end() ? &*first : nullptr;
  }
  const RuntimeFunction& row = bisect(table, rva);
  return covers(row) ? &row : nullptr;
}

std::string_view Module::name_at(Rva rva) const {
  for (const Symbol& symbol : std::ranges::equal_range(symbols, rva, {}, &Symbol::rva)) {
    if (!symbol.name.empty()) {
      return symbol.name;
    }
  }
  return {};
}

const Import* Module::import_at(Rva rva) const {
  const auto found = std::ranges::lower_bound(imports, rva, {}, &Import::rva);
  return found != imports.end() && found->rva == rva ? &*found : nullptr;
}

std::span<uint8_t> Module::keep(std::vector<uint8_t> bytes) {
  const auto kept = std::make_shared<std::vector<uint8_t>>(std::move(bytes));
  storage.push_back(kept);
  return *kept;
}

std::string_view Module::keep(std::string text) {
  const auto kept = std::make_shared<std::string>(std::move(text));
  storage.push_back(kept);
  return *kept;
}

Module module_from_buffer(Bytes memory, std::span<const RuntimeFunction> rows) {
  Module module;
  // The real address, so that absolute pointers in the buffer mean what they will at run time.
  module.image_base = reinterpret_cast<uintptr_t>(memory.data());
  const Bytes reachable = head(memory, UINT32_MAX);
  module.sections.push_back({"buffer", {0, static_cast<Rva>(reachable.size())}, reachable, true, false});
  module.table.assign(rows.begin(), rows.end());
  arrange_added_rows(module);
  return module;
}

void sort_module(Module& module) {
  std::erase_if(module.sections, [](const Section& section) { return section.range.size() == 0; });
  std::ranges::stable_sort(module.sections, {}, [](const Section& section) { return section.range.begin; });
  std::ranges::stable_sort(module.symbols, {}, [](const Symbol& s) { return std::tuple(s.rva, s.kind); });
  std::ranges::stable_sort(module.imports, {}, &Import::rva);
  sort_unique(module.entry_points);
  sort_unique(module.pointer_targets);
  sort_unique(module.weak_references);
}

}  // namespace unspool
