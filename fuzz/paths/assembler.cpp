#include "fuzz/paths/assembler.h"

namespace unspool::paths {

Operand scaled(Gpr base, Gpr index, uint8_t scale, int64_t displacement, uint16_t size) {
  Operand operand = mem(base, index, displacement, size);
  operand.mem.scale = scale;
  return operand;
}

Rva Assembler::here() const {
  return static_cast<Rva>(in_constants_ ? kConstantsRva + constants_.size() : kTextRva + text_.size());
}

Label Assembler::new_label() {
  return label_at(kNoRva);
}

Label Assembler::label_at(Rva rva) {
  labels_.push_back(rva);
  return {static_cast<uint32_t>(labels_.size() - 1)};
}

void Assembler::emit(ZydisMnemonic mnemonic, std::initializer_list<Operand> operands) {
  starts_.push_back(here());
  if (status_) {
    status_ = x64::encode(mnemonic, operands, text_);
  }
}

void Assembler::emit_encoded(std::initializer_list<uint8_t> bytes) {
  starts_.push_back(here());
  text_.insert(text_.end(), bytes);
}

void Assembler::branch(ZydisMnemonic mnemonic, Label target) {
  // The distance picks the long form, and is replaced later.
  emit(mnemonic, {imm(INT32_MAX)});
  refer_to(target);
}

void Assembler::load_address(Gpr target, Label label) {
  Operand operand = mem(kRax, 0);
  operand.mem.base = ZYDIS_REGISTER_RIP;
  emit(ZYDIS_MNEMONIC_LEA, {reg(target), operand});
  refer_to(label);
}

void Assembler::patch_last(Label target, Label base) {
  fixups_.push_back({here() - 4, 4, target, base});
}

void Assembler::data(Bytes bytes) {
  section().insert(section().end(), bytes.begin(), bytes.end());
}

void Assembler::distance(Label target, Label base, uint8_t size) {
  fixups_.push_back({here(), size, target, base});
  section().resize(section().size() + size);
}

void Assembler::align(unsigned alignment) {
  constexpr uint8_t kInt3 = 0xcc;
  section().resize(align_up(section().size(), alignment), in_constants_ ? 0 : kInt3);
}

Result<void> Assembler::apply(const Fixup& fixup, Module& module) {
  const Rva target = address(fixup.target);
  if (target == kNoRva || address(fixup.base) == kNoRva) {
    return fail("a label is used and never bound");
  }
  uint64_t value = uint64_t{target} - address(fixup.base);
  if (fixup.size == 8) {
    value = kModuleBase + target;
    module.relocations.push_back(fixup.at);
    module.pointer_targets.push_back(target);
  } else if (fixup.size < 4 && value >> (8U * fixup.size) != 0) {
    return fail("an entry of a jump table is too narrow for its distance");
  }
  uint8_t* place =
      fixup.at >= kConstantsRva ? &constants_[fixup.at - kConstantsRva] : &text_[fixup.at - kTextRva];
  std::memcpy(place, &value, fixup.size);
  return {};
}

Result<void> Assembler::link(Module& module) && {
  if (kTextRva + text_.size() > kConstantsRva || kConstantsRva + constants_.size() > kCalleeSlot) {
    return fail("the generated module outgrows its sections");
  }
  for (const Fixup& fixup : fixups_) {
    status_ = status_.and_then([&] { return apply(fixup, module); });
  }
  const auto add_section = [&](const char* name, Rva rva, std::vector<uint8_t> bytes) {
    const Range range{rva, rva + static_cast<Rva>(bytes.size())};
    if (!bytes.empty()) {
      module.sections.push_back(
          {name, range, module.keep(std::move(bytes)), rva == kTextRva, rva == kCalleeSlot});
    }
  };
  module.image_base = kModuleBase;
  add_section(".text", kTextRva, std::move(text_));
  add_section(".rdata", kConstantsRva, std::move(constants_));
  add_section(".idata", kCalleeSlot, std::vector<uint8_t>(kHandlerSlot + 8 - kCalleeSlot));
  return status_;
}

}  // namespace unspool::paths
