#include "fuzz/cases/loose_ends.h"

#include "decode/tables/description.h"
#include "fuzz/cases/code_edit.h"

namespace unspool {
namespace {

/// Where the function starts: at its primary entry or, with no entry, at the name before it.
Rva function_around(const Module& module, Rva rva) {
  if (const RuntimeFunction* row = module.find_entry(rva)) {
    return primary_link(module, *row)
        .map([](const Link& link) { return link.entry.begin; })
        .value_or(row->begin);
  }
  const auto after = std::ranges::upper_bound(module.symbols, rva, {}, &Symbol::rva);
  const bool is_named =
      after != module.symbols.begin() && module.find_entry(std::prev(after)->rva) == nullptr;
  return is_named ? std::prev(after)->rva : kNoRva;
}

bool are_in_one_function(const Module& module, Rva from, Rva to) {
  return module.is_code(to) && function_around(module, from) == function_around(module, to);
}

bool has_machine_frame(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  const UnwindResult<Link> primary = row != nullptr ? primary_link(module, *row) : Link();
  return primary && describe_record(primary->info).machine_frame;
}

bool jumps_directly(const Instruction& instruction) {
  return (instruction.flows(Flow::kJump) || instruction.flows(Flow::kBranch)) && instruction.form->is_direct;
}

bool is_loose_in_itself(const Module& module, const Instruction& instruction) {
  if (instruction.is(ZYDIS_MNEMONIC_IRETQ)) {
    return !has_machine_frame(module, instruction.rva);
  }
  const bool runs_on =
      instruction.flows(Flow::kNext) || instruction.flows(Flow::kBranch) || instruction.flows(Flow::kCall);
  return (runs_on && !are_in_one_function(module, instruction.rva, instruction.next())) ||
         (jumps_directly(instruction) && !module.is_code(instruction.target()) &&
          module.import_at(instruction.target()) == nullptr);
}

/// For code that was not executed, since its tables cannot be used: whether it takes down what it builds.
bool looks_balanced(const Module& module, const FunctionReport& function, Decoder& decoder) {
  int pushes = 0;
  bool allocates = false;
  bool releases = false;
  for (const Range part : function.parts) {
    for (Rva rva = part.begin; rva < part.end && module.is_code(rva);) {
      const Instruction instruction = decoder.decode(module, rva);
      pushes += instruction.is(ZYDIS_MNEMONIC_PUSH) ? 1 : (instruction.is(ZYDIS_MNEMONIC_POP) ? -1 : 0);
      allocates = allocates || (instruction.is(ZYDIS_MNEMONIC_SUB) && instruction.writes(kRsp));
      releases = releases || (instruction.is(ZYDIS_MNEMONIC_ADD) && instruction.writes(kRsp));
      rva = instruction.next();
    }
  }
  return pushes == 0 && allocates == releases;
}

}  // namespace

LooseEnds find_loose_ends(const Module& module, const ModuleReport& report, Decoder& decoder) {
  LooseEnds loose;
  for (const Instruction& instruction : list_instructions(module, decoder)) {
    if (is_loose_in_itself(module, instruction)) {
      loose.places.insert(instruction.rva);
    }
  }
  for (const FunctionReport& function : report.functions) {
    bool has_exit = function.observations.empty() && looks_balanced(module, function, decoder);
    for (const Observation& seen : function.observations) {
      const Instruction instruction = decoder.decode(module, seen.rva);
      const bool has_no_frame = seen.true_rsp == "rsp+0x8" || instruction.is(ZYDIS_MNEMONIC_IRETQ);
      const bool leaves =
          instruction.flows(Flow::kReturn) ||
          (jumps_directly(instruction) && !are_in_one_function(module, seen.rva, instruction.target()));
      if (leaves && !has_no_frame) {
        loose.places.insert(seen.rva);
      }
      has_exit =
          has_exit || instruction.flows(Flow::kReturn) ||
          (has_no_frame && (leaves || (instruction.flows(Flow::kJump) && !instruction.form->is_direct)));
    }
    loose.endless += has_exit ? 0 : 1;
  }
  return loose;
}

}  // namespace unspool
