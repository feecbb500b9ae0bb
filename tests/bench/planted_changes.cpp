#include "tests/bench/planted_changes.h"

#include "emu/check/comparison.h"
#include "emu/machine/decoder.h"
#include "fuzz/cases/draft.h"
#include "fuzz/generator/choices.h"

namespace unspool::test {
namespace {

class NoiseStack final : public Memory {
 public:
  bool read(uint64_t address, uint64_t& value) const override {
    value = scramble(address);
    return true;
  }
};

/// The time of a save or of SET_FPREG is left alone: it may move without altering any value.
void change_one_field(UnwindRecord& record, Choices& choices) {
  Operation& code = record.operations[choices.below(std::min<size_t>(record.operations.size(), 256))];
  const bool changes_first_field = choices.one_in(2);
  const bool moves_rsp = code.kind == Operation::kPush || code.kind == Operation::kAllocate;
  if (moves_rsp && choices.one_in(3)) {
    code.code_offset = static_cast<uint8_t>(code.code_offset + choices.pick({1, -1}));
  } else if (code.kind == Operation::kSetFrame && changes_first_field) {
    record.frame_register = choices.pick(kNonvolatileGprs);
  } else if (code.kind == Operation::kSetFrame) {
    record.frame_offset = static_cast<uint8_t>(record.frame_offset + choices.pick({16, -16}));
  } else if (code.kind == Operation::kPush || (code.kind == Operation::kSave && changes_first_field)) {
    code.info = choices.pick(kNonvolatileGprs);
  } else if (code.kind == Operation::kSaveXmm && changes_first_field) {
    code.info = static_cast<uint8_t>(kFirstNonvolatileXmm + choices.below(10));
  } else if (code.kind != Operation::kEpilogPair) {
    const uint32_t step = code.kind == Operation::kSaveXmm ? 16 : 8;
    code.value = code.value > step && choices.one_in(2) ? code.value - step : code.value + step;
    code.slots = shortest_slots(code);
    code.info = code.kind == Operation::kAllocate ? 1 : code.info;
  }
}

/// The general registers that no instruction but a pop writes. Funclets push many that they never use.
RegisterSet never_written(const Module& module, const FunctionReport& function, Decoder& decoder) {
  uint32_t written = 0;
  for (const Range part : function.parts) {
    for (Rva rva = part.begin; part.contains(rva);) {
      const Instruction instruction = decoder.decode(module, rva);
      if (instruction.form != nullptr && !instruction.is(ZYDIS_MNEMONIC_POP)) {
        written |= instruction.form->gprs_out;
      }
      rva = instruction.next();
    }
  }
  return static_cast<uint16_t>(~written);
}

/// Whether the two tables unwind one arbitrary state differently, at any instruction of a linear sweep.
/// To leave a register alone that still holds the caller's value alters nothing.
bool alters_a_value(const Module& before, const Module& after, const FunctionReport& function, Range range,
                    Decoder& decoder) {
  const RegisterSet intact = never_written(before, function, decoder);
  Context context;
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    context.gpr[reg] = scramble(reg + 1);
  }
  for (Rva rva = range.begin; range.contains(rva); rva = decoder.decode(before, rva).next()) {
    context.rip = before.image_base + rva;
    const Context one = unwind_frame(before, context, NoiseStack()).value_or(Frame{}).caller;
    const Context other = unwind_frame(after, context, NoiseStack()).value_or(Frame{}).caller;
    const RegisterSet harmless = intact & ~wrong_registers(context, other);
    if ((wrong_registers(one, other) & owed_registers(function.convention) & ~harmless) != 0) {
      return true;
    }
  }
  return false;
}

}  // namespace

PlantedChanges plant_changes(const Module& module, const ModuleReport& before, Checker& checker) {
  Draft draft = lift(module);
  std::vector<std::pair<const FunctionReport*, Range>> changed_parts;
  for (const FunctionReport& function : before.functions) {
    if (function.verdict != Verdict::kCorrect || function.parts.empty()) {
      continue;
    }
    const std::vector<uint8_t> randomness = seeded_bytes(0, function.rva, 8);
    Choices choices(randomness);
    const Range part = function.parts[choices.below(std::min<size_t>(function.parts.size(), 256))];
    const RuntimeFunction* row = module.find_entry(part.begin);
    if (row != nullptr && !draft.entries[row - module.table.data()].record.operations.empty()) {
      change_one_field(draft.entries[row - module.table.data()].record, choices);
      changed_parts.emplace_back(&function, part);
    }
  }

  const Module changed = lower(draft);
  const ModuleReport after = checker.check(changed, {.jobs = 0});
  PlantedChanges counts;
  Decoder decoder;
  for (const auto& [original, part] : changed_parts) {
    const Rva rva = original->rva;
    if (alters_a_value(module, changed, *original, part, decoder)) {
      const auto function = std::ranges::lower_bound(after.functions, rva, {}, &FunctionReport::rva);
      ++counts.planted;
      counts.caught +=
          function != after.functions.end() && function->rva == rva && function->verdict == Verdict::kWrong
              ? 1U
              : 0U;
    }
  }
  return counts;
}

}  // namespace unspool::test
