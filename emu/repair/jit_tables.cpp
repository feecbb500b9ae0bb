#include "emu/repair/jit_tables.h"

#include <fmt/format.h>

#include "emu/repair/repair.h"

namespace unspool {

Result<JitTables> make_jit_tables(Checker& checker, Bytes code, std::span<const Rva> entry_points, Rva records_at) {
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
  const auto rebuild = [&](const TableEdit& edit) { return edit_module(module, edit, records_at); };
  return repair_module(module, checker, {}, rebuild).map([&](Repair repair) {
    const Bytes records = repair.module.bytes_at(records_at);
    return JitTables{std::move(repair.module.table), {records.begin(), records.end()}, std::move(repair.report)};
  });
}

}  // namespace unspool
