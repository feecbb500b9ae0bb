// Switches, with the jump tables of several compilers.
#include <numeric>

#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

enum class TableShape : uint8_t {
  /// Distances from the table, as GCC and clang emit.
  kFromTable,
  /// RVAs, as MSVC emits.
  kFromImage,
  /// The same, behind a table of one-byte indexes.
  kTwoLevels,
  kAddresses,
  /// Distances from the first arm, as Intel's compilers emit.
  kWords,
  kBytes,
  kCount,
};

/// Leaves a number below `cases` in EAX, or goes to `otherwise`.
void write_index(Writer& writer, unsigned cases, Label otherwise) {
  const bool is_masked = writer.choices.one_in(3) && std::has_single_bit(cases);
  std::vector<uint32_t> values(is_masked ? cases : cases + 1);
  if (is_masked) {
    std::iota(values.begin(), values.end(), 0);
    load_masked(writer, cases - 1, std::move(values));
    return;
  }
  const uint32_t first = writer.choices.pick({0U, 0U, 1U, 10U});
  std::iota(values.begin(), values.end(), first);
  load_number(writer, std::move(values));
  if (first != 0) {
    writer.code.emit(ZYDIS_MNEMONIC_SUB, {reg32(kRax), imm(first)});
  }
  const bool is_strict = writer.choices.one_in(2);
  writer.code.emit(ZYDIS_MNEMONIC_CMP, {reg32(kRax), imm(is_strict ? cases : cases - 1)});
  writer.code.branch(is_strict ? ZYDIS_MNEMONIC_JNB : ZYDIS_MNEMONIC_JNBE, otherwise);
}

void load_from_image(Assembler& code, TableShape shape, JumpTable& table) {
  table.base = code.label_at(0);
  code.load_address(kR10, table.base);
  if (shape == TableShape::kTwoLevels) {
    table.indexes.resize(table.targets.size());
    std::iota(table.indexes.rbegin(), table.indexes.rend(), 0);
    code.emit(ZYDIS_MNEMONIC_MOVZX, {reg32(kRax), scaled(kR10, kRax, 1, INT32_MAX, 1)});
    code.patch_last(table.indexes_start, table.base);
  }
  code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), scaled(kR10, kRax, 4, INT32_MAX, 4)});
  code.patch_last(table.start, table.base);
}

/// Jumps by the index in EAX, and says in `table` what its entries must be.
void write_table_jump(Assembler& code, TableShape shape, JumpTable& table) {
  table.base = table.start;
  if (shape == TableShape::kAddresses) {
    table.entry_size = 8;
    code.load_address(kR10, table.start);
    code.emit(ZYDIS_MNEMONIC_JMP, {scaled(kR10, kRax, 8, 0, 8)});
    return;
  }
  if (shape == TableShape::kFromTable) {
    code.load_address(kR10, table.start);
    code.emit(ZYDIS_MNEMONIC_MOVSXD, {reg(kRax), scaled(kR10, kRax, 4, 0, 4)});
  } else if (shape == TableShape::kWords || shape == TableShape::kBytes) {
    table.entry_size = shape == TableShape::kWords ? 2 : 1;
    table.base = table.targets.front();
    code.load_address(kR10, table.start);
    code.emit(ZYDIS_MNEMONIC_MOVZX, {reg32(kRax), scaled(kR10, kRax, table.entry_size, 0, table.entry_size)});
    code.load_address(kR10, table.base);
  } else {
    load_from_image(code, shape, table);
  }
  code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRax), reg(kR10)});
  code.emit(ZYDIS_MNEMONIC_JMP, {reg(kRax)});
}

}  // namespace

void write_switch(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  const auto shape = static_cast<TableShape>(writer.choices.below(static_cast<size_t>(TableShape::kCount)));
  const Label join = code.new_label();
  JumpTable table{.start = code.new_label(), .indexes_start = code.new_label()};
  table.is_in_code = writer.choices.one_in(3) && shape != TableShape::kAddresses;
  const unsigned cases = 2 + writer.choices.below(3);
  for (unsigned arm = 0; arm < cases; ++arm) {
    table.targets.push_back(code.new_label());
  }
  write_index(writer, cases, join);
  write_table_jump(code, shape, table);
  for (const Label arm : table.targets) {
    code.bind(arm);
    if (shape == TableShape::kBytes) {
      write_work(writer, scope);
    } else {
      write_block(writer, scope);
    }
    // Some arms fall into the next one.
    if (!writer.choices.one_in(4)) {
      code.branch(ZYDIS_MNEMONIC_JMP, join);
    }
  }
  code.bind(join);
  if (table.entry_size >= 4 && writer.layout.has_frame && writer.slips.here(Slip::kWrongCase)) {
    table.targets[writer.slips.variant(cases)] = writer.exit_pops;
  }
  writer.jump_tables.push_back(std::move(table));
}

void write_jump_tables(Writer& writer, bool in_code) {
  Assembler& code = writer.code;
  for (const JumpTable& table : writer.jump_tables) {
    if (table.is_in_code != in_code) {
      continue;
    }
    code.align(table.entry_size);
    code.bind(table.start);
    for (const Label target : table.targets) {
      code.distance(target, table.base, table.entry_size);
    }
    code.bind(table.indexes_start);
    code.data(table.indexes);
  }
}

}  // namespace unspool::paths
