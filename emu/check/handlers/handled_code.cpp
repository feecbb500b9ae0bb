#include "emu/check/handlers/handled_code.h"

namespace unspool {

bool HandledCode::is_in_other_entry(Rva rva) const {
  const Function* owner = index_.owner(rva);
  return owner != nullptr && owner->entry == function_.entry;
}

std::optional<Instruction> HandledCode::instruction_before(Rva rva) const {
  constexpr Rva kLongestSearch = 256;
  const Parts& parts = graph_.parts();
  const Range part = parts.around(rva - 1);
  if (part.size() == 0) {
    return std::nullopt;
  }
  // Decoding starts from an instruction that has run, since data in the part would put a sweep out of step.
  Rva start = rva - 1;
  while (!graph_.is_visited(start)) {
    if (start == part.begin || rva - start > kLongestSearch) {
      return std::nullopt;
    }
    --start;
  }
  Instruction instruction = graph_.sites()[graph_.find(start)].instruction;
  while (instruction.next() < rva) {
    const Rva next = instruction.next();
    const bool is_zero = field<uint8_t>(module().bytes_at(next), 0) == 0;
    if (!instruction.flows(Flow::kNext) &&
        (is_zero || !parts.looks_like_code(next) || !index_.references_in({next, next + 1}).empty())) {
      return std::nullopt;
    }
    instruction = parts.decode(next);
  }
  return instruction.form != nullptr ? std::optional(instruction) : std::nullopt;
}

std::optional<Instruction> HandledCode::instruction_across(Rva rva) const {
  const std::optional<Instruction> before = instruction_before(rva);
  return before && before->next() != rva ? before : std::nullopt;
}

bool may_fault(const Instruction& instruction, uint8_t frame_register) {
  if (instruction.form == nullptr || instruction.is_nop()) {
    return false;
  }
  const MemoryOperand& memory = instruction.form->memory;
  const bool is_in_frame = memory.base == kRsp || (frame_register != 0 && memory.base == frame_register);
  const bool is_at_hand = is_in_frame || memory.rip_relative || memory.segment != MemoryOperand::kFlat;
  return ((memory.reads || memory.writes) && !is_at_hand) || instruction.form->writes_hidden_memory ||
         instruction.is(ZYDIS_MNEMONIC_DIV) || instruction.is(ZYDIS_MNEMONIC_IDIV);
}

void HandledCode::report(Rule rule, Rva rva, std::string message, Impact impact) {
  auto finding = std::ranges::find(findings_, rule, &Finding::rule);
  if (finding == findings_.end()) {
    finding = findings_.insert(finding, {.rule = rule, .message = std::move(message)});
  }
  finding->impact = std::max(finding->impact, impact);
  finding->rvas.push_back(rva);
}

}  // namespace unspool
