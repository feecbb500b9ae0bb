// Loops whose count is in the code, and loops whose count is an input.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

Operand counter_for(const Writer& writer, const Scope& outside) {
  return writer.layout.variable(outside.loops == 0 ? kOuterCounter : kInnerCounter);
}

Scope inside_loop(Scope scope, unsigned rounds) {
  ++scope.loops;
  scope.rounds = rounds;
  scope.loop_depth = scope.depth + 1;
  return scope;
}

/// while (n-- != 0), tested at the bottom.
void write_countdown(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  const Label done = code.new_label();
  load_number(writer, {0, 1, 2});
  code.emit(ZYDIS_MNEMONIC_MOV, {counter_for(writer, scope), reg32(kRax)});
  code.emit(ZYDIS_MNEMONIC_TEST, {reg32(kRax), reg32(kRax)});
  code.branch(ZYDIS_MNEMONIC_JZ, done);
  const Label top = code.label_at(code.here());
  write_block(writer, inside_loop(scope, 0));
  code.emit(ZYDIS_MNEMONIC_SUB, {counter_for(writer, scope), imm(1)});
  code.branch(ZYDIS_MNEMONIC_JNZ, top);
  code.bind(done);
}

/// do ... while (n >>= 1).
void write_shifting_loop(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  load_number(writer, {1, 2});
  code.emit(ZYDIS_MNEMONIC_MOV, {counter_for(writer, scope), reg32(kRax)});
  const Label top = code.label_at(code.here());
  write_block(writer, inside_loop(scope, 0));
  code.emit(ZYDIS_MNEMONIC_SHR, {counter_for(writer, scope), imm(1)});
  code.branch(ZYDIS_MNEMONIC_JNZ, top);
}

/// for (i = 0; i < n; ++i), or for (i = 0; list[i] != 0; ++i), tested at the top.
void write_rising_loop(Writer& writer, const Scope& scope, bool walks_list) {
  Assembler& code = writer.code;
  const Operand counter = counter_for(writer, scope);
  const Label done = code.new_label();
  code.emit(ZYDIS_MNEMONIC_MOV, {counter, imm(0)});
  const Label top = code.label_at(code.here());
  if (walks_list) {
    const uint32_t position = next_array_position(writer);
    add_unknown(writer, Unknown::kListLength, position, {0, 1, 2});
    code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), counter});
    const Gpr array = array_register(writer);
    code.emit(ZYDIS_MNEMONIC_CMP, {scaled(array, kRax, 4, position, 4), imm(0)});
    code.branch(ZYDIS_MNEMONIC_JZ, done);
  } else {
    load_number(writer, {0, 1, 2});
    code.emit(ZYDIS_MNEMONIC_CMP, {counter, reg32(kRax)});
    code.branch(ZYDIS_MNEMONIC_JNL, done);
  }
  write_block(writer, inside_loop(scope, 0));
  code.emit(ZYDIS_MNEMONIC_INC, {counter});
  code.branch(ZYDIS_MNEMONIC_JMP, top);
  code.bind(done);
}

}  // namespace

void write_counted_loop(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  const Operand counter = counter_for(writer, scope);
  // A long loop is kept plain and outermost, because every path runs all its rounds.
  const bool is_long = writer.choices.one_in(8) && scope.loops == 0;
  const unsigned rounds = is_long ? writer.choices.pick({9U, 17U, 40U, 70U}) : 2 + writer.choices.below(3);
  const bool counts_down = writer.choices.one_in(2);
  code.emit(ZYDIS_MNEMONIC_MOV, {counter, imm(counts_down ? rounds : 0)});
  const Label top = code.label_at(code.here());
  Scope inside = inside_loop(scope, rounds);
  if (is_long) {
    ++inside.depth;
    const Label next = code.new_label();
    code.branch(write_test(writer, inside).jump_unless, next);
    write_work(writer, inside);
    code.bind(next);
  } else {
    write_block(writer, inside);
  }
  if (counts_down) {
    code.emit(ZYDIS_MNEMONIC_DEC, {counter});
    code.branch(ZYDIS_MNEMONIC_JNZ, top);
  } else {
    code.emit(ZYDIS_MNEMONIC_ADD, {counter, imm(1)});
    code.emit(ZYDIS_MNEMONIC_CMP, {counter, imm(rounds)});
    code.branch(writer.choices.pick({ZYDIS_MNEMONIC_JB, ZYDIS_MNEMONIC_JL, ZYDIS_MNEMONIC_JNZ}), top);
  }
}

void write_open_loop(Writer& writer, const Scope& scope) {
  const unsigned shape = writer.choices.below(4);
  if (shape == 0) {
    write_countdown(writer, scope);
  } else if (shape == 1) {
    write_shifting_loop(writer, scope);
  } else {
    write_rising_loop(writer, scope, shape == 3);
  }
}

}  // namespace unspool::paths
