// Stores into the buffer in the frame, and into memory that the body allocates.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

/// The offset of the buffer's last slot or, with this slip, of the one after it.
uint32_t last_slot(Writer& writer, Slip slip) {
  const Layout& layout = writer.layout;
  return layout.buffer + (8 * layout.buffer_slots) - (writer.slips.here(slip) ? 0 : 8);
}

void store_directly(Writer& writer) {
  const uint32_t slot = last_slot(writer, Slip::kStoreTooFar);
  if (writer.choices.one_in(2)) {
    writer.code.emit(ZYDIS_MNEMONIC_MOVUPS, {writer.layout.local(slot - 8, 16), xmm(0)});
  } else {
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {writer.layout.local(slot), imm(0)});
  }
}

/// The pointer is copied, and may be kept in a variable while other statements run.
void store_through_copy(Writer& writer, Scope scope) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRax), layout.local(layout.buffer)});
  if (writer.choices.one_in(2) && !scope.is_paired) {
    scope.is_paired = true;
    code.emit(ZYDIS_MNEMONIC_MOV, {layout.variable(kPointerVariable, 8), reg(kRax)});
    write_block(writer, scope);
    code.emit(ZYDIS_MNEMONIC_MOV, {reg(kR10), layout.variable(kPointerVariable, 8)});
  } else {
    code.emit(ZYDIS_MNEMONIC_MOV, {reg(kR10), reg(kRax)});
  }
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kR10, last_slot(writer, Slip::kStoreTooFar) - layout.buffer), imm(0)});
}

/// One of two pointers: into the buffer, and either into the buffer too or into the caller's array.
void store_through_choice(Writer& writer, const Scope& scope) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  if (writer.choices.one_in(3)) {
    const Gpr array = array_register(writer);
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR10), mem(array, kOutputWord)});
  } else {
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR10), layout.local(layout.buffer)});
  }
  const Condition condition = write_test(writer, scope);
  if (writer.choices.one_in(4)) {
    // After a branch each path knows its address. After CMOV it depends on the inputs, so there is no slip.
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRax), layout.local(layout.buffer + 8)});
    code.emit(condition.move_if, {reg(kR10), reg(kRax)});
  } else {
    const Label join = code.new_label();
    code.branch(condition.jump_unless, join);
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR10), layout.local(last_slot(writer, Slip::kChosenPointerTooFar))});
    code.bind(join);
  }
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kR10, 0), imm(0)});
}

void fill_by_index(Writer& writer) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  const uint32_t last_index = (last_slot(writer, Slip::kLoopTooFar) - layout.buffer) / 8;
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kRax), reg32(kRax)});
  const Label top = code.label_at(code.here());
  code.emit(ZYDIS_MNEMONIC_MOV, {layout.element(layout.buffer, kRax), imm(0)});
  code.emit(ZYDIS_MNEMONIC_INC, {reg32(kRax)});
  code.emit(ZYDIS_MNEMONIC_CMP, {reg32(kRax), imm(last_index + 1)});
  code.branch(ZYDIS_MNEMONIC_JB, top);
}

/// With `is_open`, an input says where to stop.
void fill_by_walking(Writer& writer, bool is_open) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  if (is_open) {
    load_masked(writer, layout.buffer_slots - 1, {0, layout.buffer_slots - 1});
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR11), layout.element(layout.buffer + 8, kRax)});
  } else {
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR11), layout.local(last_slot(writer, Slip::kLoopTooFar) + 8)});
  }
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR10), layout.local(layout.buffer)});
  const Label top = code.label_at(code.here());
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kR10, 0), imm(0)});
  code.emit(ZYDIS_MNEMONIC_ADD, {reg(kR10), imm(8)});
  code.emit(ZYDIS_MNEMONIC_CMP, {reg(kR10), reg(kR11)});
  code.branch(writer.choices.pick({ZYDIS_MNEMONIC_JNZ, ZYDIS_MNEMONIC_JB}), top);
}

void store_at_index(Writer& writer) {
  const Layout& layout = writer.layout;
  load_masked(writer, layout.buffer_slots - 1, {0, layout.buffer_slots - 1});
  writer.code.emit(ZYDIS_MNEMONIC_MOV, {layout.element(layout.buffer, kRax), imm(0)});
}

/// REP STOS. With `is_open`, an input is the count.
void fill_as_string(Writer& writer, bool is_open) {
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  const bool by_bytes = writer.choices.one_in(3) && layout.buffer_slots <= 4;
  const uint32_t count = layout.buffer_slots * (by_bytes ? 8 : 1);
  if (is_open) {
    load_masked(writer, count - 1, {0, count - 1});
  } else {
    const bool is_too_far = writer.slips.here(Slip::kStringTooFar);
    code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), imm(is_too_far ? count + 1 : count)});
  }
  // RCX may still hold its argument.
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kR10), reg(kRcx)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRcx), reg32(kRax)});
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRdi), layout.local(layout.buffer)});
  code.emit(ZYDIS_MNEMONIC_XOR, {reg32(kRax), reg32(kRax)});
  if (by_bytes) {
    code.emit_encoded({0xf3, 0xaa});  // rep stosb
  } else {
    code.emit_encoded({0xf3, 0x48, 0xab});  // rep stosq
  }
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRcx), reg(kR10)});
}

}  // namespace

void write_store(Writer& writer, const Scope& scope) {
  const bool is_open = writer.choices.one_in(3) && can_afford(writer, 2);
  const bool has_rdi = std::ranges::count(writer.layout.spare, kRdi) > 0;
  switch (writer.choices.below(has_rdi ? 7 : 5)) {
    case 0:
      return store_directly(writer);
    case 1:
      return store_through_copy(writer, scope);
    case 2:
      return store_through_choice(writer, scope);
    case 3:
      return is_open ? store_at_index(writer) : fill_by_index(writer);
    case 4:
      return fill_by_walking(writer, is_open);
    default:
      return fill_as_string(writer, is_open);
  }
}

void write_alloca(Writer& writer) {
  // Sixteen bytes, and a new home area below them.
  constexpr uint32_t kLeastSize = 48;
  Assembler& code = writer.code;
  if (writer.choices.below(3) != 0 && can_afford(writer, 2)) {
    load_masked(writer, writer.choices.pick({3U, 255U}), {0, 3});
    code.emit(ZYDIS_MNEMONIC_SHL, {reg32(kRax), imm(4)});
    code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRax), imm(kLeastSize)});
    code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), reg(kRax)});
  } else {
    code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(kLeastSize)});
  }
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kR10), mem(kRsp, 32)});
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kR10, 8), imm(0)});
}

}  // namespace unspool::paths
