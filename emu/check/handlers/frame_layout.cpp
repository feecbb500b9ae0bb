#include "emu/check/handlers/frame_layout.h"

namespace unspool {
namespace {

/// Follows the registers that point into the frame through straight code.
class FramePointers {
 public:
  explicit FramePointers(const Description& record) { offsets_[kRsp] = frame_height(record); }

  std::optional<int64_t> address_of(const Instruction& instruction) const {
    const MemoryOperand& memory = instruction.form->memory;
    if (memory.base >= kGprCount || memory.index != MemoryOperand::kNoRegister || !offsets_[memory.base]) {
      return std::nullopt;
    }
    return *offsets_[memory.base] + instruction.displacement;
  }

  void step(const Instruction& instruction, bool is_in_prolog) {
    const Form& form = *instruction.form;
    if (form.flow == Flow::kCall) {
      return;
    }
    const std::optional<int64_t> result = result_of(instruction, is_in_prolog);
    for (unsigned reg = 0; reg < kGprCount; ++reg) {
      if (instruction.writes(static_cast<Gpr>(reg))) {
        offsets_[reg] = result;
      }
    }
  }

 private:
  std::optional<int64_t> result_of(const Instruction& instruction, bool is_in_prolog) const {
    const Form& form = *instruction.form;
    if (form.effect == Effect::kPush && offsets_[kRsp]) {
      return *offsets_[kRsp] - form.width;
    }
    if (form.first.size != 8) {
      return std::nullopt;
    }
    if (form.effect == Effect::kLoadAddress) {
      return address_of(instruction);
    }
    if (form.effect == Effect::kCopy && form.second.kind == Operand::kGpr && form.second.reg < kGprCount) {
      return offsets_[form.second.reg];
    }
    // MSVC's prologs allocate once, after their pushes.
    const bool allocates = is_in_prolog && instruction.is(ZYDIS_MNEMONIC_SUB) && form.first.is_gpr(kRsp);
    return allocates ? std::optional<int64_t>(0) : std::nullopt;
  }

  std::array<std::optional<int64_t>, kGprCount> offsets_;
};

}  // namespace

int64_t frame_height(const Description& record) {
  return static_cast<int64_t>(record.allocated) + (int64_t{8} * record.push_count);
}

bool frame_holds(const UnwindInfo& primary, const HandlerData::Slot& slot) {
  constexpr int64_t kHomeArea = 32;
  // The tables do not say how many arguments there are.
  constexpr int64_t kLongestArguments = 32 * 8;
  const Description record = describe_record(primary);
  const int64_t arguments = frame_height(record) + 8;
  const int64_t end = slot.offset + slot.size;
  return (slot.offset >= 0 && end <= static_cast<int64_t>(record.allocated)) ||
         (slot.offset >= arguments &&
          end <= arguments + (slot.may_be_argument ? kLongestArguments : kHomeArea));
}

std::optional<CookieStore> find_cookie_store(const Module& module, Decoder& decoder, const Link& primary) {
  constexpr int kLongestSearch = 64;
  const Description record = describe_record(primary.info);
  FramePointers pointers(record);
  std::optional<unsigned> cookie;
  Rva rva = primary.entry.begin;
  for (int count = 0; count < kLongestSearch && rva < primary.entry.end; ++count) {
    const Instruction instruction = decoder.decode(module, rva);
    const Form* form = instruction.form;
    if (form == nullptr || form->flow == Flow::kJump || form->flow == Flow::kReturn) {
      break;
    }
    if (cookie && form->effect == Effect::kCopy && form->memory.writes && form->second.is_gpr(*cookie)) {
      return CookieStore{rva, pointers.address_of(instruction)};
    }
    // The cookie is mixed with the frame's address.
    if (instruction.is(ZYDIS_MNEMONIC_XOR) && form->effect == Effect::kCompute &&
        form->first.kind == Operand::kGpr && form->second.is_gpr(record.frame_register.value_or(kRsp))) {
      cookie = form->first.reg;
    }
    pointers.step(instruction, rva - primary.entry.begin < record.prolog_size);
    rva = instruction.next();
  }
  return std::nullopt;
}

std::optional<int64_t> find_slot_store(const Module& module, Decoder& decoder, const Link& primary,
                                       const HandlerData::Slot& slot) {
  constexpr int64_t kFirstUnwindHelp = -2;
  if (!slot.is_unwind_help && slot.funclet == 0) {
    return std::nullopt;
  }
  const Description record = describe_record(primary.info);
  FramePointers pointers(record);
  std::optional<int64_t> found;
  // MSVC does it in the prolog, and clang right after. Later stores are the program's own.
  const Rva end = primary.entry.begin + record.prolog_size + (slot.is_unwind_help ? 1 : 0);
  for (Rva rva = primary.entry.begin; rva < end && found != slot.offset;) {
    const Instruction instruction = decoder.decode(module, rva);
    if (!instruction.flows(Flow::kNext) && !instruction.flows(Flow::kCall)) {
      break;
    }
    const Form& form = *instruction.form;
    const bool has_value = slot.is_unwind_help ? form.second.kind == Operand::kImmediate &&
                                                     instruction.immediate == kFirstUnwindHelp
                                               : form.second.is_gpr(kRdx);
    if (has_value && form.effect == Effect::kCopy && form.memory.writes && form.memory.size == 8) {
      found = pointers.address_of(instruction);
    }
    pointers.step(instruction, true);
    rva = instruction.next();
  }
  return found;
}

}  // namespace unspool
