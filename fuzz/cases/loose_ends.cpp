#include "fuzz/cases/loose_ends.h"

#include <map>

#include "decode/tables/description.h"
#include "emu/host/text.h"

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

bool runs_on(const Instruction& instruction) {
  return instruction.flows(Flow::kNext) || instruction.flows(Flow::kBranch) || instruction.flows(Flow::kCall);
}

bool is_loose_in_itself(const Module& module, const Instruction& instruction) {
  if (instruction.is(ZYDIS_MNEMONIC_IRETQ)) {
    return !has_machine_frame(module, instruction.rva);
  }
  return (runs_on(instruction) && !are_in_one_function(module, instruction.rva, instruction.next())) ||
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

std::set<Rva> find_trapped(const std::vector<Instruction>& instructions) {
  std::set<Rva> trapped;
  for (const Instruction& instruction : instructions) {
    trapped.insert(trapped.end(), instruction.rva);
  }
  std::multimap<Rva, Rva> predecessors;
  std::vector<Rva> escaping;
  for (const Instruction& instruction : instructions) {
    const auto leads_to = [&](Rva next) {
      predecessors.emplace(next, instruction.rva);
      if (!trapped.contains(next)) {
        escaping.push_back(instruction.rva);
      }
    };
    if (jumps_directly(instruction)) {
      leads_to(instruction.target());
    }
    if (runs_on(instruction)) {
      leads_to(instruction.next());
    } else if (!jumps_directly(instruction)) {
      escaping.push_back(instruction.rva);
    }
  }
  while (!escaping.empty()) {
    const Rva rva = escaping.back();
    escaping.pop_back();
    if (trapped.erase(rva) != 0) {
      for (auto [from, end] = predecessors.equal_range(rva); from != end; ++from) {
        escaping.push_back(from->second);
      }
    }
  }
  return trapped;
}

/// Follows RSP and the registers that are set from it, as distances from the caller's RSP. It goes through a
/// function in address order, which is enough for a frame register.
class StackPointers {
 public:
  void visit(const Instruction& instruction, const Observation& seen, LooseEnds& loose) {
    constexpr std::string_view kAboveRsp = "rsp+";
    const std::optional<uint64_t> depth = seen.true_rsp.starts_with(kAboveRsp)
                                              ? parse_number(seen.true_rsp.substr(kAboveRsp.size()))
                                              : std::nullopt;
    values_[kRsp] = depth ? std::optional(-static_cast<int64_t>(*depth)) : std::nullopt;
    if (instruction.form == nullptr) {
      return;
    }
    const Form& form = *instruction.form;
    const std::optional<int64_t> address = address_of(instruction);
    if ((form.memory.reads || form.memory.writes) && !form.memory.rip_relative) {
      constexpr int64_t kHomeArea = 0x20;
      const int64_t size = form.memory.size;
      const bool is_inside = address && *address >= values_[kRsp].value_or(*address) &&
                             (*address + size <= -8 || (*address >= 0 && *address + size <= kHomeArea));
      if (!is_inside) {
        loose.outside_frame.insert(instruction.rva);
      }
      if (address && *address % std::clamp<int64_t>(size, 1, 16) != 0) {
        loose.misaligned.insert(instruction.rva);
      }
    }
    // The code behind an epilog has the frame register again.
    if (form.first.kind == Operand::kGpr && form.first.reg < values_.size() &&
        instruction.writes(static_cast<Gpr>(form.first.reg)) && form.effect != Effect::kPop) {
      const bool is_constant =
          form.effect == Effect::kCopy && form.second.kind == Operand::kImmediate && form.first.size >= 4;
      constants_[form.first.reg] =
          is_constant ? std::optional<int64_t>(static_cast<uint32_t>(instruction.immediate)) : std::nullopt;
      const bool copies = form.effect == Effect::kCopy && form.second.kind == Operand::kGpr;
      values_[form.first.reg] =
          form.effect == Effect::kLoadAddress ? address : (copies ? value_in(form.second.reg) : std::nullopt);
    }
  }

 private:
  std::optional<int64_t> value_in(unsigned reg) const {
    return reg < values_.size() ? values_[reg] : std::nullopt;
  }

  std::optional<int64_t> address_of(const Instruction& instruction) const {
    const MemoryOperand& memory = instruction.form->memory;
    const std::optional<int64_t> base = value_in(memory.base);
    const std::optional<int64_t> index =
        memory.index < constants_.size() ? constants_[memory.index] : std::nullopt;
    if (!base || (memory.index != MemoryOperand::kNoRegister && !index)) {
      return std::nullopt;
    }
    return *base + (index.value_or(0) * memory.scale) + instruction.displacement;
  }

  std::array<std::optional<int64_t>, 32> values_;
  /// A slot beyond a displacement's reach is addressed with one of these as the index.
  std::array<std::optional<int64_t>, 32> constants_;
};

}  // namespace

bool LooseEnds::adds_nothing_to(const LooseEnds& before, const Removal& removal) const {
  const auto is_old = [&](std::set<Rva> LooseEnds::* kind) {
    return std::ranges::includes(removal.moved(before.*kind, false), this->*kind);
  };
  return endless <= before.endless &&
         std::ranges::all_of(std::array{&LooseEnds::stray, &LooseEnds::trapped, &LooseEnds::early_exits,
                                        &LooseEnds::outside_frame, &LooseEnds::misaligned},
                             is_old);
}

LooseEnds find_loose_ends(const Module& module, Decoder& decoder) {
  const std::vector<Instruction> instructions = list_instructions(module, decoder);
  LooseEnds loose{.trapped = find_trapped(instructions)};
  for (const Instruction& instruction : instructions) {
    if (is_loose_in_itself(module, instruction)) {
      loose.stray.insert(instruction.rva);
    }
  }
  return loose;
}

void add_loose_ends(const Module& module, const ModuleReport& report, Decoder& decoder, LooseEnds& loose) {
  for (const FunctionReport& function : report.functions) {
    bool has_exit = function.observations.empty() && looks_balanced(module, function, decoder);
    StackPointers pointers;
    for (const Observation& seen : function.observations) {
      const Instruction instruction = decoder.decode(module, seen.rva);
      pointers.visit(instruction, seen, loose);
      const bool has_no_frame = seen.true_rsp == "rsp+0x8" || instruction.is(ZYDIS_MNEMONIC_IRETQ);
      const bool leaves =
          instruction.flows(Flow::kReturn) ||
          (jumps_directly(instruction) && !are_in_one_function(module, seen.rva, instruction.target()));
      if (leaves && !has_no_frame) {
        loose.early_exits.insert(seen.rva);
      }
      has_exit =
          has_exit || instruction.flows(Flow::kReturn) ||
          (has_no_frame && (leaves || (instruction.flows(Flow::kJump) && !instruction.form->is_direct)));
    }
    loose.endless += has_exit ? 0 : 1;
  }
}

}  // namespace unspool
