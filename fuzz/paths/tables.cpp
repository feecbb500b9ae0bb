// The unwind tables of a generated module. Their slips keep them well formed, so that only what they mean
// can be wrong.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

Operation with_wrong_operand(const Writer& writer, const Operation& operation) {
  const Layout& layout = writer.layout;
  const Gpr other = layout.unsaved[writer.slips.variant(layout.unsaved.size())];
  const bool is_number = writer.slips.variant(2) == 0;
  switch (operation.kind) {
    case Operation::kPush:
      return push_operation(0, other);
    case Operation::kAllocate:
      return allocate_operation(0, operation.value + (is_number ? 8 : 16));
    case Operation::kSave:
      return is_number ? save_operation(0, static_cast<Gpr>(operation.info), operation.value - 8)
                       : save_operation(0, other, operation.value);
    default:
      return is_number ? save_xmm_operation(0, operation.info, operation.value - 16)
                       : save_xmm_operation(0, layout.unsaved_xmm.front(), operation.value);
  }
}

/// Leaves the last few instructions of the open entry outside it, but none of its prolog.
void end_early(Writer& writer) {
  TableEntry& entry = writer.entries.back();
  const std::vector<Rva>& starts = writer.code.starts();
  const size_t count = std::min<size_t>(1 + writer.slips.variant(3), starts.size());
  const Rva end = starts[starts.size() - count];
  if (end > entry.range.begin + entry.record.prolog_size) {
    entry.range.end = end;
  }
}

void end_entry(Writer& writer) {
  writer.entries.back().range.end = writer.code.here();
  // Version 2 counts its epilogs from the end.
  if (writer.layout.version == 1 && writer.layout.has_frame && writer.slips.here(Slip::kEntryEndsEarly)) {
    end_early(writer);
  }
}

void append_uleb128(std::vector<uint8_t>& bytes, size_t value) {
  for (; value >= 0x80; value >>= 7U) {
    bytes.push_back(static_cast<uint8_t>(value | 0x80U));
  }
  bytes.push_back(static_cast<uint8_t>(value));
}

void write_lsda(Writer& writer) {
  const Rva function = writer.entries.front().range.begin;
  std::vector<uint8_t> rows;
  for (const GuardedCall& guarded : writer.guarded_calls) {
    append_uleb128(rows, guarded.call.begin - function);
    append_uleb128(rows, guarded.call.size());
    append_uleb128(rows, writer.code.address(guarded.pad) - function);
    rows.push_back(0);  // A cleanup, with no action.
  }
  // No base for the pads, no types, and rows in ULEB128.
  std::vector<uint8_t> header = {0xff, 0xff, 1};
  append_uleb128(header, rows.size());
  writer.code.data(header);
  writer.code.data(rows);
}

void write_scope_table(Writer& writer) {
  constexpr uint32_t kCatchesAll = 1;
  writer.code.word(static_cast<uint32_t>(writer.guarded_calls.size()));
  for (const GuardedCall& guarded : writer.guarded_calls) {
    writer.code.word(guarded.call.begin);
    writer.code.word(guarded.call.end + 1);
    writer.code.word(kCatchesAll);
    writer.code.word(writer.code.address(guarded.pad));
  }
}

UnwindRecord finished_record(const TableEntry& entry, const Module& module) {
  UnwindRecord record = entry.record;
  if (entry.parent) {
    record.flags = kFlagChained;
    record.parent = module.table[*entry.parent];
  }
  if (!entry.epilogs.empty()) {
    std::vector<uint32_t> distances;
    distances.reserve(entry.epilogs.size());
    for (const Range epilog : entry.epilogs) {
      distances.push_back(entry.range.end - epilog.begin);
    }
    const auto size = static_cast<uint8_t>(entry.epilogs.front().size() + 1);
    const std::vector<Operation> list = epilog_operations(size, std::move(distances));
    record.operations.insert(record.operations.begin(), list.begin(), list.end());
  }
  return record;
}

}  // namespace

void start_fragment(Writer& writer, size_t parent) {
  end_entry(writer);
  TableEntry entry{.range = {writer.code.here(), 0}};
  entry.record.version = writer.layout.version;
  if (!writer.slips.here(Slip::kUnchained)) {
    entry.parent = parent;
    entry.record.frame_register = writer.entries[parent].record.frame_register;
    entry.record.frame_offset = writer.entries[parent].record.frame_offset;
  }
  writer.entries.push_back(std::move(entry));
}

void describe_last(Writer& writer, Operation operation) {
  Slips& slips = writer.slips;
  TableEntry& entry = writer.entries.back();
  std::vector<Operation>& operations = entry.record.operations;
  // The header names the frame register, and would contradict a change to its code.
  if (operation.kind != Operation::kSetFrame) {
    if (slips.here(Slip::kMissingCode)) {
      return;
    }
    if (slips.here(Slip::kWrongOperand)) {
      operation = with_wrong_operand(writer, operation);
    }
  }
  Rva applies_at = writer.code.here();
  if (slips.here(Slip::kWrongCodeOffset)) {
    if (slips.variant(2) == 0) {
      applies_at = writer.code.starts().back();
    } else {
      writer.code.emit(ZYDIS_MNEMONIC_NOP);
      applies_at = writer.code.here();
    }
  }
  const auto offset = static_cast<uint8_t>(applies_at - entry.range.begin);
  operation.code_offset = operations.empty() ? offset : std::max(offset, operations.front().code_offset);
  operations.insert(operations.begin(), operation);
}

void end_prolog(Writer& writer) {
  TableEntry& entry = writer.entries.back();
  entry.record.prolog_size = static_cast<uint8_t>(writer.code.here() - entry.range.begin);
}

void end_entries(Writer& writer) {
  end_entry(writer);
  const Rva end_of_code = writer.code.here();
  write_jump_tables(writer, true);
  // MSVC's entries take in the jump tables that follow the code.
  Range& last = writer.entries.back().range;
  if (last.end == end_of_code) {
    last.end = writer.code.here();
  }
}

void write_tables(Writer& writer, size_t own_entries, Module& module) {
  const Layout& layout = writer.layout;
  const bool has_entries = layout.has_frame ? !writer.slips.here(Slip::kNoEntry) : writer.choices.one_in(2);
  if (has_entries && !writer.guarded_calls.empty()) {
    UnwindRecord& primary = writer.entries.front().record;
    primary.handler = write_handler(writer, module);
    primary.flags = layout.handler == Layout::kLsda ? kFlagAnyHandler : kFlagExceptionHandler;
  }
  writer.code.start_constants();
  write_jump_tables(writer, false);
  for (size_t index = has_entries ? 0 : own_entries; index < writer.entries.size(); ++index) {
    const TableEntry& entry = writer.entries[index];
    const UnwindRecord record = finished_record(entry, module);
    writer.code.align(4);
    module.table.push_back({entry.range.begin, entry.range.end, writer.code.here()});
    writer.code.data(encode(record));
    if (record.has_handler() && layout.handler == Layout::kLsda) {
      write_lsda(writer);
    } else if (record.has_handler()) {
      write_scope_table(writer);
    }
  }
}

}  // namespace unspool::paths
