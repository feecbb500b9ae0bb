// Unwind tables for code that has none, made from the code alone.
#pragma once

#include "decode/result.h"
#include "emu/check/checker.h"

namespace unspool {

struct JitTables {
  /// Sorted, for RtlAddFunctionTable with the start of the buffer as the base. A leaf gets none.
  std::vector<RuntimeFunction> rows;
  /// To be copied to the place that was named for them.
  std::vector<uint8_t> records;
  /// On the code with these tables. Where a function is still wrong, its code has to change.
  ModuleReport report;
};

/// `code` is the part of a JIT's buffer that holds code and its data, and `entry_points` are the offsets in
/// it at which functions are called. The records are laid out for the offset `records_at`, which must be a
/// multiple of four, and not inside `code`.
Result<JitTables> make_jit_tables(Checker& checker, Bytes code, std::span<const Rva> entry_points,
                                  Rva records_at);

}  // namespace unspool
