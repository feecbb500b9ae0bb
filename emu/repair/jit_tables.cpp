#include "emu/repair/jit_tables.h"

#include <fmt/format.h>

#include "emu/repair/repair.h"

namespace unspool {

Result<JitTables> make_jit_tables(Checker& checker, Bytes code, std::span<const Rva> entry_points,
                                  Rva records_at) {
  if (records_at % 4 != 0 || records_at < code.size() || records_at > INT32_MAX) {
    return fail("the records must lie behind the code, within 2 GiB of its start, at a multiple of 4");
  }
  Module module = module_from_buffer(code, {});
  for (const Rva entry : entry_points) {
    if (entry >= code.size()) {
      return fail(fmt::format("the entry point {:#x} is outside the {} bytes of code", entry, code.size()));
    }
    module.symbols.push_back({entry, SymbolKind::kFunction, module.keep(fmt::format("{:#x}", entry))});
  }
  sort_module(module);
  // The records of each pass get a section right behind those of the pass before.
  const auto rebuild = [records_at](const Module& old, const TableEdit& edit) {
    return edit_module(old, edit, std::max(records_at, old.sections.back().range.end));
  };
  return repair_module(module, checker, {}, rebuild).map([&](Repair repair) {
    JitTables tables{.rows = std::move(repair.module.table), .report = std::move(repair.report)};
    for (const Section& section : repair.module.sections) {
      std::ranges::copy(section.executable ? Bytes() : section.data, std::back_inserter(tables.records));
    }
    return tables;
  });
}

}  // namespace unspool
