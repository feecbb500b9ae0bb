// The inputs of a generated function, and the ways in which it tests them.
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

constexpr Condition kIfNotZero;
constexpr Condition kIfEqual{ZYDIS_MNEMONIC_JZ, ZYDIS_MNEMONIC_JNZ, ZYDIS_MNEMONIC_CMOVZ};
constexpr Condition kIfCarry{ZYDIS_MNEMONIC_JB, ZYDIS_MNEMONIC_JNB, ZYDIS_MNEMONIC_CMOVB};
constexpr Condition kIfGreater{ZYDIS_MNEMONIC_JNLE, ZYDIS_MNEMONIC_JLE, ZYDIS_MNEMONIC_CMOVNLE};
constexpr Condition kIfAbove{ZYDIS_MNEMONIC_JNBE, ZYDIS_MNEMONIC_JBE, ZYDIS_MNEMONIC_CMOVNBE};
/// After a comparison with a constant, each of these tells it from the next number.
constexpr std::array<Condition, 4> kComparisons = {kIfNotZero, kIfEqual, kIfGreater, kIfAbove};

bool is_number_free(const Writer& writer) {
  return std::ranges::count(writer.unknowns, Unknown::kNumber, &Unknown::source) == 0;
}

/// Each Unknown has two bits of its own.
uint32_t next_bit(const Writer& writer) {
  return 2 * static_cast<uint32_t>(std::ranges::count(writer.unknowns, Unknown::kBits, &Unknown::source));
}

Operand new_word(Writer& writer, std::vector<uint32_t> values) {
  const uint32_t position = next_array_position(writer);
  add_unknown(writer, Unknown::kWord, position, std::move(values));
  return mem(array_register(writer), position, 4);
}

Condition write_word_test(Writer& writer) {
  const uint32_t constant = writer.choices.below(100);
  const Operand word = new_word(writer, {constant, constant + 1});
  if (writer.choices.one_in(2)) {
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), word});
    writer.code.emit(ZYDIS_MNEMONIC_CMP, {reg32(kRax), imm(constant)});
  } else {
    writer.code.emit(ZYDIS_MNEMONIC_CMP, {word, imm(constant)});
  }
  return writer.choices.pick(kComparisons);
}

}  // namespace

bool can_afford(const Writer& writer, size_t values) {
  constexpr size_t kMostCombinations = 128;
  size_t combinations = values;
  for (const Unknown& unknown : writer.unknowns) {
    combinations *= unknown.values.size();
  }
  return combinations <= kMostCombinations;
}

size_t add_unknown(Writer& writer, Unknown::Source source, uint32_t position, std::vector<uint32_t> values) {
  writer.unknowns.push_back({source, position, std::move(values), {writer.code.here()}});
  return writer.unknowns.size() - 1;
}

uint32_t next_array_position(const Writer& writer) {
  // Enough for a list of three words.
  return kFirstInputWord + (12 * static_cast<uint32_t>(writer.unknowns.size()));
}

Gpr array_register(Writer& writer) {
  if (const std::optional<Gpr> holder = writer.layout.variable_registers[kArrayArgument]) {
    return *holder;
  }
  writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg(kR11), writer.layout.variable(kArrayArgument, 8)});
  return kR11;
}

void load_number(Writer& writer, std::vector<uint32_t> values) {
  if (writer.choices.one_in(2) && is_number_free(writer)) {
    add_unknown(writer, Unknown::kNumber, 0, std::move(values));
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), writer.layout.variable(kNumberArgument)});
  } else {
    const Operand word = new_word(writer, std::move(values));
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), word});
  }
}

void load_masked(Writer& writer, uint32_t mask, std::vector<uint32_t> values) {
  if (writer.choices.one_in(2) && mask <= 3) {
    const uint32_t bit = next_bit(writer);
    add_unknown(writer, Unknown::kBits, bit, std::move(values));
    writer.code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), writer.layout.variable(kBitsArgument)});
    if (bit > 0) {
      writer.code.emit(ZYDIS_MNEMONIC_SHR, {reg32(kRax), imm(bit)});
    }
  } else {
    load_number(writer, std::move(values));
  }
  writer.code.emit(ZYDIS_MNEMONIC_AND, {reg32(kRax), imm(mask)});
}

ArgumentTest choose_argument_test(Writer& writer) {
  const bool repeats = writer.choices.one_in(8) || !can_afford(writer, 2);
  if (repeats && !writer.argument_tests.empty()) {
    return writer.choices.pick(writer.argument_tests);
  }
  ArgumentTest test{.idiom = writer.choices.below(4)};
  if (writer.choices.one_in(3) && is_number_free(writer)) {
    test.constant = writer.choices.below(100);
    test.unknown = add_unknown(writer, Unknown::kNumber, 0, {test.constant, test.constant + 1});
  } else {
    test.unknown = add_unknown(writer, Unknown::kBits, next_bit(writer), {0, 1});
  }
  writer.argument_tests.push_back(test);
  return test;
}

Condition write_argument_test(Writer& writer, const ArgumentTest& test) {
  Assembler& code = writer.code;
  Unknown& unknown = writer.unknowns[test.unknown];
  unknown.read_at.push_back(code.here());
  if (unknown.source == Unknown::kNumber) {
    code.emit(ZYDIS_MNEMONIC_CMP, {writer.layout.variable(kNumberArgument), imm(test.constant)});
    return kComparisons[test.idiom];
  }
  const Operand bits = writer.layout.variable(kBitsArgument);
  const Operand mask = imm(int64_t{1} << unknown.position);
  switch (test.idiom) {
    case 0:
      code.emit(ZYDIS_MNEMONIC_TEST, {bits, mask});
      return kIfNotZero;
    case 1:
      code.emit(ZYDIS_MNEMONIC_BT, {bits, imm(unknown.position)});
      return kIfCarry;
    case 2:
      code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), bits});
      code.emit(ZYDIS_MNEMONIC_AND, {reg32(kRax), mask});
      return kIfEqual;
    default:
      code.emit(ZYDIS_MNEMONIC_MOV, {reg32(kRax), bits});
      code.emit(ZYDIS_MNEMONIC_SHR, {reg32(kRax), imm(unknown.position + 1)});
      return kIfCarry;
  }
}

Condition write_test(Writer& writer, const Scope& scope) {
  const unsigned kind = writer.choices.below(6);
  if (kind >= 4 && scope.rounds > 0 && scope.depth == scope.loop_depth) {
    // A counter takes this value whether it counts up or down.
    const uint32_t round = 1 + writer.choices.below(scope.rounds - 1);
    const Variable counter = scope.loops == 1 ? kOuterCounter : kInnerCounter;
    writer.code.emit(ZYDIS_MNEMONIC_CMP, {writer.layout.variable(counter), imm(round)});
    return kIfEqual;
  }
  if (kind >= 3 && can_afford(writer, 2)) {
    return write_word_test(writer);
  }
  return write_argument_test(writer, choose_argument_test(writer));
}

}  // namespace unspool::paths
