#include "emu/check/calls/stack_use.h"

namespace unspool {
namespace {

/// Such as `or [rsp-0x1000], 0`: a probe or a fence, which neither uses nor changes what is there.
bool only_touches(const Instruction& instruction) {
  return instruction.form->second.kind == Operand::kImmediate && instruction.immediate == 0 &&
         (instruction.is(ZYDIS_MNEMONIC_OR) || instruction.is(ZYDIS_MNEMONIC_ADD) ||
          instruction.is(ZYDIS_MNEMONIC_XOR));
}

/// It never faults, and so commits no page.
bool is_prefetch(const Form& form) {
  constexpr std::array kPrefetches = {ZYDIS_MNEMONIC_PREFETCH,   ZYDIS_MNEMONIC_PREFETCHNTA,
                                      ZYDIS_MNEMONIC_PREFETCHT0, ZYDIS_MNEMONIC_PREFETCHT1,
                                      ZYDIS_MNEMONIC_PREFETCHT2, ZYDIS_MNEMONIC_PREFETCHW,
                                      ZYDIS_MNEMONIC_PREFETCHWT1};
  return form.effect == Effect::kNone && std::ranges::count(kPrefetches, form.mnemonic) > 0;
}

std::optional<StackAccess> explicit_access(const Instruction& instruction, const State& state,
                                           const Symbols& symbols) {
  const MemoryOperand& memory = instruction.form->memory;
  if ((!memory.reads && !memory.writes) || memory.base >= kGprCount ||
      memory.segment != MemoryOperand::kFlat || is_prefetch(*instruction.form)) {
    return std::nullopt;
  }
  const Value base = state.any_gpr(memory.base);
  const Value index = memory.index < kGprCount ? state.any_gpr(memory.index) : Value();
  if (!base.is_on_stack() && !index.is_on_stack() && !symbols.has_stack(base)) {
    return std::nullopt;
  }
  const bool has_effect = !only_touches(instruction);
  const bool is_placed = base.tags == Value::kOnStack && index.is_known_number() && !memory.irregular;
  const int64_t distance =
      wrapping_add(instruction.displacement, wrapping_multiply(index.offset, memory.scale));
  return StackAccess{.address = is_placed ? base.plus(distance) : Value(),
                     .size = memory.size,
                     .reads = memory.reads && has_effect,
                     .writes = memory.writes && has_effect,
                     .wanders = !is_placed || memory.may_keep_bytes};
}

}  // namespace

HomeBytes home_bytes(const Place& rsp, const Place& address, int64_t size) {
  const std::optional<int64_t> begin = address.above(rsp);
  if (!begin || *begin >= kHomeAreaSize || *begin <= -size) {
    return 0;
  }
  const auto bytes_below = [](int64_t end) {
    return (uint64_t{1} << std::clamp<int64_t>(end, 0, kHomeAreaSize)) - 1;
  };
  return static_cast<HomeBytes>(bytes_below(*begin + size) & ~bytes_below(*begin));
}

std::optional<unsigned> misalignment_of(const Value& address) {
  constexpr int kAlignment = 16;
  if (!address.is_on_stack() || address.scale % kAlignment != 0) {
    return std::nullopt;
  }
  return static_cast<unsigned>(address.offset & (kAlignment - 1));
}

std::optional<StackAccess> stack_access_of(const Instruction& instruction, const State& state,
                                           const Symbols& symbols) {
  const Form& form = *instruction.form;
  if (form.effect == Effect::kStringStore && state.gprs[kRdi].is_on_stack()) {
    return StackAccess{
        .address = state.gprs[kRdi], .size = form.width, .writes = true, .wanders = form.repeats};
  }
  if (form.effect == Effect::kPush) {
    return StackAccess{.address = state.rsp().plus(-int64_t{form.width}), .size = form.width, .writes = true};
  }
  if (form.effect == Effect::kPop) {
    return StackAccess{.address = state.rsp(), .size = form.width, .reads = true};
  }
  return explicit_access(instruction, state, symbols);
}

}  // namespace unspool
