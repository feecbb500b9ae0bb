// Blocks, plain work and branches.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

/// No byte of a caller's value equals one of these, so even a narrow store shows.
constexpr int32_t kOtherValue = 0x77777777;

void change_register(Assembler& code, Gpr target, unsigned way) {
  switch (way % 4) {
    case 0:
      return code.emit(ZYDIS_MNEMONIC_XOR, {reg32(target), reg32(target)});
    case 1:
      return code.emit(ZYDIS_MNEMONIC_MOV, {reg32(target), imm(kOtherValue)});
    case 2:
      return code.emit(ZYDIS_MNEMONIC_INC, {reg(target)});
    default:
      return code.emit(ZYDIS_MNEMONIC_MOV, {reg32(target), reg32(target)});
  }
}

void change_xmm(Assembler& code, unsigned target, unsigned way) {
  switch (way % 4) {
    case 0:
      return code.emit(ZYDIS_MNEMONIC_XORPS, {xmm(target), xmm(target)});
    case 1:
      return code.emit(ZYDIS_MNEMONIC_MOVAPS, {xmm(target), xmm(0)});
    case 2:
      return code.emit(ZYDIS_MNEMONIC_MOVSD, {xmm(target), xmm(1)});
    default:
      return code.emit(ZYDIS_MNEMONIC_MOVLHPS, {xmm(target), xmm(2)});
  }
}

void store_on_save(Writer& writer) {
  const Layout& layout = writer.layout;
  std::vector<uint32_t> slots;
  for (uint32_t offset = layout.allocation; offset <= layout.return_address(); offset += 8) {
    slots.push_back(offset);
  }
  for (const std::vector<Save>* list : {&layout.saves, &layout.home_saves, &layout.late_saves}) {
    for (const Save& save : *list) {
      slots.push_back(save.offset + save.size() - 8);
    }
  }
  constexpr std::array<uint16_t, 3> kSizes = {8, 4, 1};
  const unsigned variant = writer.slips.variant(slots.size() * kSizes.size());
  const uint16_t size = kSizes[variant % kSizes.size()];
  writer.code.emit(ZYDIS_MNEMONIC_MOV, {layout.local(slots[variant / kSizes.size()], size),
                                        imm(size == 1 ? kOtherValue & 0xff : kOtherValue)});
}

void offer_body_slips(Writer& writer) {
  Slips& slips = writer.slips;
  const Layout& layout = writer.layout;
  if (slips.here(Slip::kClobber)) {
    const unsigned variant = slips.variant(4 * layout.unsaved.size());
    change_register(writer.code, layout.unsaved[variant / 4], variant);
  }
  if (slips.here(Slip::kClobberXmm)) {
    const unsigned variant = slips.variant(4 * layout.unsaved_xmm.size());
    change_xmm(writer.code, layout.unsaved_xmm[variant / 4], variant);
  }
  if (layout.frame_register && slips.here(Slip::kClobberFrameRegister)) {
    change_register(writer.code, *layout.frame_register, slips.variant(4));
  }
  if (slips.here(Slip::kStrayPush)) {
    writer.code.emit(ZYDIS_MNEMONIC_PUSH, {reg(kRax)});
    if (slips.variant(2) == 1) {
      writer.code.emit(ZYDIS_MNEMONIC_POP, {reg(kRax)});
    }
  }
  if (slips.here(Slip::kStoreOnSave)) {
    store_on_save(writer);
  }
}

void write_if(Writer& writer, const Scope& scope) {
  const Label otherwise = writer.code.new_label();
  writer.code.branch(write_test(writer, scope).jump_unless, otherwise);
  write_block(writer, scope);
  if (!writer.choices.one_in(2)) {
    writer.code.bind(otherwise);
    return;
  }
  const Label join = writer.code.new_label();
  writer.code.branch(ZYDIS_MNEMONIC_JMP, join);
  writer.code.bind(otherwise);
  write_block(writer, scope);
  writer.code.bind(join);
}

void write_out_of_line(Writer& writer, const Scope& scope) {
  const Label block = writer.code.new_label();
  writer.code.branch(write_test(writer, scope).jump_if, block);
  const Label back = writer.code.label_at(writer.code.here());
  writer.deferred.emplace_back([&writer, scope, block, back] {
    writer.code.bind(block);
    write_block(writer, scope);
    const unsigned ending = writer.choices.below(6);
    if (ending == 4) {
      write_epilog(writer, scope, false);
    } else if (ending == 5) {
      writer.code.emit(ZYDIS_MNEMONIC_UD2);
    } else {
      writer.code.branch(ZYDIS_MNEMONIC_JMP, back);
    }
  });
}

void write_early_exit(Writer& writer, const Scope& scope) {
  const Condition condition = write_test(writer, scope);
  if (writer.choices.one_in(3) && scope.late_saves == 0 && scope.loops == 0) {
    writer.code.branch(condition.jump_if, writer.exit);
    return;
  }
  const Label stay = writer.code.new_label();
  writer.code.branch(condition.jump_unless, stay);
  write_work(writer, scope);
  write_epilog(writer, scope, false);
  writer.code.bind(stay);
}

void write_conditional_move(Writer& writer, const Scope& scope) {
  const Layout& layout = writer.layout;
  Gpr target = layout.spare.empty() ? kRax : writer.choices.pick(layout.spare);
  if (writer.slips.here(Slip::kClobberByCmov)) {
    target = layout.unsaved[writer.slips.variant(layout.unsaved.size())];
  }
  writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kR10), imm(kOtherValue)});
  writer.code.emit(write_test(writer, scope).move_if, {reg(target), reg(kR10)});
}

/// Two branches that always go the same way, because they make the same test or the first sets a flag.
/// The function may be right only because they do.
void write_pair(Writer& writer, Scope scope) {
  enum Stake : uint8_t { kNothing, kPointer, kStack };
  Assembler& code = writer.code;
  const Layout& layout = writer.layout;
  const auto stake = static_cast<Stake>(writer.choices.below(layout.is_dynamic ? 3 : 2));
  const bool has_pointer = stake == kPointer && layout.has_frame;
  const bool has_flag = writer.choices.one_in(2);
  const auto point_at = [&](uint32_t offset) {
    code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRax), layout.local(offset)});
    code.emit(ZYDIS_MNEMONIC_MOV, {layout.variable(kPointerVariable, 8), reg(kRax)});
  };
  scope.is_paired = true;
  if (has_pointer) {
    point_at(layout.buffer + (8 * layout.buffer_slots));
  }
  if (has_flag) {
    code.emit(ZYDIS_MNEMONIC_MOV, {layout.variable(kFlagVariable), imm(0)});
  }
  const ArgumentTest test = choose_argument_test(writer);
  const Label between = code.new_label();
  code.branch(write_argument_test(writer, test).jump_unless, between);
  if (has_flag) {
    code.emit(ZYDIS_MNEMONIC_MOV, {layout.variable(kFlagVariable), imm(1)});
  }
  if (has_pointer) {
    point_at(layout.buffer);
  } else if (stake == kStack) {
    code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(32)});
  }
  write_work(writer, scope);
  code.bind(between);
  write_block(writer, scope);

  Condition again;
  if (has_flag) {
    code.emit(ZYDIS_MNEMONIC_CMP, {layout.variable(kFlagVariable), imm(0)});
  } else {
    again = write_argument_test(writer, test);
  }
  const Label after = code.new_label();
  const bool is_opposite = has_pointer && writer.slips.here(Slip::kOppositeTest);
  code.branch(is_opposite ? again.jump_if : again.jump_unless, after);
  if (has_pointer) {
    code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), layout.variable(kPointerVariable, 8)});
    code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRax, 0), imm(0)});
  } else if (stake == kStack) {
    code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(32)});
  }
  write_work(writer, scope);
  code.bind(after);
}

enum class Statement : uint8_t {
  kIf,
  kOutOfLine,
  kEarlyExit,
  kConditionalMove,
  kPair,
  kCountedLoop,
  kOpenLoop,
  kSwitch,
  kStore,
  kAlloca,
  kCall,
  kGuardedCall,
  kLateSave,
};

/// Those that fit here, each as often as it should be picked.
std::vector<Statement> possible_statements(const Writer& writer, const Scope& scope) {
  const Layout& layout = writer.layout;
  std::vector<Statement> list;
  const auto offer = [&](Statement statement, unsigned weight, bool fits) {
    list.insert(list.end(), fits ? weight : 0, statement);
  };
  offer(Statement::kIf, 3, true);
  offer(Statement::kOutOfLine, 2, true);
  offer(Statement::kEarlyExit, 1, true);
  offer(Statement::kConditionalMove, 1, true);
  offer(Statement::kPair, 1, !scope.is_paired);
  offer(Statement::kCountedLoop, 2, scope.loops < 2);
  offer(Statement::kOpenLoop, 2, scope.loops < 2 && can_afford(writer, 3));
  offer(Statement::kSwitch, 2, can_afford(writer, 5));
  offer(Statement::kStore, 4, layout.has_frame);
  offer(Statement::kAlloca, 3, layout.is_dynamic);
  offer(Statement::kCall, 4, layout.has_calls);
  offer(Statement::kGuardedCall, 3, layout.handler != Layout::kNoHandler && can_afford(writer, 3));
  offer(Statement::kLateSave, 4, scope.late_saves < layout.late_saves.size());
  return list;
}

}  // namespace

void write_work(Writer& writer, const Scope& scope) {
  const Layout& layout = writer.layout;
  std::vector<Save> changeable = {{kRax}, {3, true}};
  for (const Gpr spare : layout.spare) {
    changeable.push_back({spare});
  }
  std::ranges::copy_if(layout.saves, std::back_inserter(changeable), &Save::is_xmm);
  std::copy_n(layout.late_saves.begin(), scope.late_saves, std::back_inserter(changeable));
  const Save target = writer.choices.pick(changeable);
  const unsigned way = writer.choices.below(4);
  offer_body_slips(writer);
  if (target.is_xmm) {
    change_xmm(writer.code, target.number, way);
  } else {
    change_register(writer.code, static_cast<Gpr>(target.number), way);
  }
}

void write_block(Writer& writer, Scope scope) {
  constexpr unsigned kDeepest = 3;
  ++scope.depth;
  for (unsigned count = writer.choices.pick({0U, 0U, 1U, 1U, 2U}); count > 0; --count) {
    if (scope.depth <= kDeepest && writer.statements_left > 0) {
      --writer.statements_left;
      write_statement(writer, scope);
    }
  }
  write_work(writer, scope);
}

void write_statement(Writer& writer, const Scope& scope) {
  switch (writer.choices.pick(possible_statements(writer, scope))) {
    case Statement::kIf:
      return write_if(writer, scope);
    case Statement::kOutOfLine:
      return write_out_of_line(writer, scope);
    case Statement::kEarlyExit:
      return write_early_exit(writer, scope);
    case Statement::kConditionalMove:
      return write_conditional_move(writer, scope);
    case Statement::kPair:
      return write_pair(writer, scope);
    case Statement::kCountedLoop:
      return write_counted_loop(writer, scope);
    case Statement::kOpenLoop:
      return write_open_loop(writer, scope);
    case Statement::kSwitch:
      return write_switch(writer, scope);
    case Statement::kStore:
      return write_store(writer, scope);
    case Statement::kAlloca:
      return write_alloca(writer);
    case Statement::kCall:
      return write_call(writer, scope);
    case Statement::kGuardedCall:
      return write_guarded_call(writer, scope);
    case Statement::kLateSave:
      return write_late_save(writer, scope);
  }
}

void write_deferred(Writer& writer) {
  // A block may defer further ones.
  while (!writer.deferred.empty()) {
    for (const std::function<void()>& block : std::exchange(writer.deferred, {})) {
      block();
    }
  }
}

}  // namespace unspool::paths
