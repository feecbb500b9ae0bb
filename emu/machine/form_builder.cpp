#include "emu/machine/form_builder.h"

#include "emu/machine/lanes.h"
#include "emu/machine/stand_in.h"

namespace unspool {
namespace {

bool is_one_of(ZydisMnemonic mnemonic, std::initializer_list<ZydisMnemonic> list) {
  return std::ranges::find(list, mnemonic) != list.end();
}

uint8_t gpr_number(ZydisRegister reg) {
  return static_cast<uint8_t>(
      ZydisRegisterGetId(ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, reg)));
}

Operand register_operand(ZydisRegister reg) {
  const auto size = static_cast<uint16_t>(ZydisRegisterGetWidth(ZYDIS_MACHINE_MODE_LONG_64, reg) / 8);
  switch (ZydisRegisterGetClass(reg)) {
    case ZYDIS_REGCLASS_GPR8:
    case ZYDIS_REGCLASS_GPR16:
    case ZYDIS_REGCLASS_GPR32:
    case ZYDIS_REGCLASS_GPR64:
      return {Operand::kGpr, gpr_number(reg), size};
    case ZYDIS_REGCLASS_XMM:
    case ZYDIS_REGCLASS_YMM:
    case ZYDIS_REGCLASS_ZMM: {
      const auto number = static_cast<uint8_t>(ZydisRegisterGetId(reg));
      return {number < kRegisterCount ? Operand::kXmm : Operand::kUntracked, number, size};
    }
    default:
      return {Operand::kUntracked, 0, size};
  }
}

Operand summarise(const ZydisDecodedOperand& operand) {
  if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER) {
    return register_operand(operand.reg.value);
  }
  const Operand::Kind kind =
      operand.type == ZYDIS_OPERAND_TYPE_MEMORY ? Operand::kMemory : Operand::kImmediate;
  return {kind, 0, static_cast<uint16_t>(operand.size / 8)};
}

class FormBuilder {
 public:
  explicit FormBuilder(const DecodedInstruction& decoded)
      : decoded_(decoded), instruction_(decoded.instruction) {}

  Form build(Bytes code) && {
    form_.mnemonic = instruction_.mnemonic;
    add_operands();
    add_flags();
    form_.flow = flow();
    form_.is_exotic = is_exotic();
    form_.stand_in = stand_in_for(decoded_, code);
    form_.immediate_size = instruction_.raw.imm[0].size / 8;
    form_.width = instruction_.operand_width / 8;
    form_.nesting = instruction_.raw.imm[1].value.u & 31U;
    form_.repeats = (instruction_.attributes & (ZYDIS_ATTRIB_HAS_REP | ZYDIS_ATTRIB_HAS_REPNE)) != 0;
    form_.effect = effect();
    add_unlisted_outputs();
    return form_;
  }

 private:
  void add_operands() {
    const std::array<Operand*, 3> summaries = {&form_.first, &form_.second, &form_.third};
    unsigned visible = 0;
    for (const ZydisDecodedOperand& operand : decoded_.used_operands()) {
      if (operand.visibility != ZYDIS_OPERAND_VISIBILITY_HIDDEN &&
          operand.encoding != ZYDIS_OPERAND_ENCODING_MASK && visible < summaries.size()) {
        *summaries[visible++] = summarise(operand);
      }
      if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER) {
        add_register(operand);
      } else if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY) {
        add_memory(operand);
      } else if (operand.type == ZYDIS_OPERAND_TYPE_IMMEDIATE) {
        form_.is_direct = operand.imm.is_relative != 0;
      }
    }
  }

  void add_register(const ZydisDecodedOperand& decoded) {
    const ZydisRegister reg = decoded.reg.value;
    const Operand operand = register_operand(reg);
    const bool writes = (decoded.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0;
    // Whatever a write leaves of the old value is an input too.
    const bool legacy = instruction_.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY;
    const bool partial = operand.kind == Operand::kGpr ? operand.size < 4 : legacy && decoded.size < 128;
    const bool reads = (decoded.actions & ~ZYDIS_OPERAND_ACTION_WRITE) != 0 || (writes && partial);
    const auto bit = static_cast<uint16_t>(1U << (operand.reg % kRegisterCount));
    if (operand.kind == Operand::kGpr) {
      form_.gprs_in |= reads ? bit : 0U;
      form_.gprs_out |= writes ? bit : 0U;
      form_.has_high_byte = form_.has_high_byte || (reg >= ZYDIS_REGISTER_AH && reg <= ZYDIS_REGISTER_BH);
    } else if (operand.kind == Operand::kXmm) {
      form_.xmms_in |= reads ? bit : uint16_t{0};
      form_.xmms_out |= writes ? bit : uint16_t{0};
    } else if (ZydisRegisterGetClass(reg) != ZYDIS_REGCLASS_FLAGS) {
      has_untracked_state_ = true;
    }
  }

  bool may_keep_bytes() const {
    // MSVC's fence is `lock or [rsp], ecx`, with any register that it knows to be zero.
    const bool may_be_fence = form_.mnemonic == ZYDIS_MNEMONIC_OR &&
                              (instruction_.attributes & ZYDIS_ATTRIB_HAS_LOCK) != 0 &&
                              instruction_.raw.imm[0].size == 0;
    return may_be_fence || instruction_.avx.mask.reg > ZYDIS_REGISTER_K0 ||
           is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_VMASKMOVPS, ZYDIS_MNEMONIC_VMASKMOVPD,
                                      ZYDIS_MNEMONIC_VPMASKMOVD, ZYDIS_MNEMONIC_VPMASKMOVQ});
  }

  void add_memory(const ZydisDecodedOperand& operand) {
    const bool writes = (operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0;
    if (operand.visibility == ZYDIS_OPERAND_VISIBILITY_HIDDEN) {
      const bool on_stack = operand.mem.base == ZYDIS_REGISTER_RSP;
      form_.writes_hidden_memory = form_.writes_hidden_memory || (writes && !on_stack);
      has_untracked_state_ = true;
      return;
    }
    MemoryOperand& memory = form_.memory;
    const bool accessed = operand.mem.type != ZYDIS_MEMOP_TYPE_AGEN;
    memory.present = true;
    memory.size = operand.size / 8;
    memory.reads = accessed && (operand.actions & ~ZYDIS_OPERAND_ACTION_WRITE) != 0;
    memory.writes = accessed && writes;
    memory.may_keep_bytes = may_keep_bytes();
    memory.rip_relative = operand.mem.base == ZYDIS_REGISTER_RIP;
    memory.irregular = instruction_.address_width != 64 || operand.mem.type == ZYDIS_MEMOP_TYPE_VSIB ||
                       instruction_.raw.disp.size == 64 || tests_bit_outside_operand(decoded_);
    if (accessed && operand.mem.segment == ZYDIS_REGISTER_FS) {
      memory.segment = MemoryOperand::kFs;
    } else if (accessed && operand.mem.segment == ZYDIS_REGISTER_GS) {
      memory.segment = MemoryOperand::kGs;
    }
    if (register_operand(operand.mem.base).kind == Operand::kGpr) {
      memory.base = gpr_number(operand.mem.base);
    }
    if (register_operand(operand.mem.index).kind == Operand::kGpr) {
      memory.index = gpr_number(operand.mem.index);
      memory.scale = operand.mem.scale;
    }
  }

  void add_flags() {
    if (const ZydisAccessedFlags* flags = instruction_.cpu_flags) {
      form_.flags_in = from_eflags(flags->tested);
      form_.flags_out = from_eflags(flags->modified | flags->set_0 | flags->set_1 | flags->undefined);
      form_.flags_cleared = from_eflags(flags->set_0);
      form_.flags_undefined = from_eflags(flags->undefined);
    }
    const ZydisInstructionCategory category = instruction_.meta.category;
    if (category == ZYDIS_CATEGORY_SHIFT || category == ZYDIS_CATEGORY_ROTATE) {
      // A count of zero leaves the flags as they were.
      form_.flags_undefined = form_.flags_out;
    }
    const unsigned row = instruction_.opcode & 0xf0U;
    form_.condition_code = instruction_.opcode & 15U;
    if (category == ZYDIS_CATEGORY_COND_BR && (row == 0x70 || row == 0x80)) {
      form_.condition = where_true(form_.condition_code);
    }
  }

  Flow flow() const {
    if (is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_UD0, ZYDIS_MNEMONIC_UD1, ZYDIS_MNEMONIC_UD2})) {
      return Flow::kTrap;
    }
    if (is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_INT3, ZYDIS_MNEMONIC_INT1, ZYDIS_MNEMONIC_HLT})) {
      return Flow::kBreakpoint;
    }
    switch (instruction_.meta.category) {
      case ZYDIS_CATEGORY_COND_BR:
        return form_.is_direct ? Flow::kBranch : Flow::kNext;
      case ZYDIS_CATEGORY_UNCOND_BR:
        return form_.mnemonic == ZYDIS_MNEMONIC_JMP ? Flow::kJump : Flow::kNext;
      case ZYDIS_CATEGORY_CALL:
        return Flow::kCall;
      case ZYDIS_CATEGORY_RET:
      case ZYDIS_CATEGORY_SYSRET:
        return Flow::kReturn;
      case ZYDIS_CATEGORY_INTERRUPT:
        // Includes __fastfail, which never resumes, and assertions, which may.
        return Flow::kBreakpoint;
      default:
        return Flow::kNext;
    }
  }

  bool is_exotic() const {
    const ZydisInstructionCategory category = instruction_.meta.category;
    const bool zero_bytes = instruction_.opcode_map == ZYDIS_OPCODE_MAP_DEFAULT && instruction_.opcode == 0 &&
                            instruction_.length == 2 && instruction_.raw.modrm.mod == 0 &&
                            instruction_.raw.modrm.rm == 0;
    return zero_bytes || category == ZYDIS_CATEGORY_IOSTRINGOP ||
           instruction_.meta.branch_type == ZYDIS_BRANCH_TYPE_FAR || instruction_.raw.disp.size == 64 ||
           is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_IRETD, ZYDIS_MNEMONIC_INT1, ZYDIS_MNEMONIC_XLAT});
  }

  /// A kernel, a hypervisor or an enclave, which may change the volatile registers.
  bool calls_other_software() const {
    return is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_SYSCALL, ZYDIS_MNEMONIC_VMCALL, ZYDIS_MNEMONIC_VMMCALL,
                                      ZYDIS_MNEMONIC_TDCALL, ZYDIS_MNEMONIC_ENCLU});
  }

  bool is_zero_idiom() const {
    if (!is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_XOR, ZYDIS_MNEMONIC_SUB, ZYDIS_MNEMONIC_PXOR,
                                    ZYDIS_MNEMONIC_XORPS, ZYDIS_MNEMONIC_XORPD})) {
      return false;
    }
    const Operand& first = form_.first;
    const bool whole_register =
        (first.kind == Operand::kGpr && first.size >= 4) || first.kind == Operand::kXmm;
    return whole_register && form_.second.kind == first.kind && form_.second.reg == first.reg;
  }

  /// Combined with itself in these ways, a register stays as it is.
  bool leaves_vector_alone() const {
    const auto is_first = [this](const Operand& other) {
      return other.kind == Operand::kXmm && other.reg == form_.first.reg;
    };
    return form_.first.kind == Operand::kXmm && is_first(form_.second) &&
           is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_POR, ZYDIS_MNEMONIC_PAND, ZYDIS_MNEMONIC_ORPS,
                                      ZYDIS_MNEMONIC_ORPD, ZYDIS_MNEMONIC_ANDPS, ZYDIS_MNEMONIC_ANDPD});
  }

  bool is_vector_copy() const {
    const bool masked = instruction_.avx.mask.reg > ZYDIS_REGISTER_K0;
    return !masked && is_one_of(form_.mnemonic,
                                {ZYDIS_MNEMONIC_MOVAPS,    ZYDIS_MNEMONIC_MOVAPD,    ZYDIS_MNEMONIC_MOVUPS,
                                 ZYDIS_MNEMONIC_MOVUPD,    ZYDIS_MNEMONIC_MOVDQA,    ZYDIS_MNEMONIC_MOVDQU,
                                 ZYDIS_MNEMONIC_VMOVAPS,   ZYDIS_MNEMONIC_VMOVAPD,   ZYDIS_MNEMONIC_VMOVUPS,
                                 ZYDIS_MNEMONIC_VMOVUPD,   ZYDIS_MNEMONIC_VMOVDQA,   ZYDIS_MNEMONIC_VMOVDQU,
                                 ZYDIS_MNEMONIC_VMOVDQA32, ZYDIS_MNEMONIC_VMOVDQA64, ZYDIS_MNEMONIC_VMOVDQU8,
                                 ZYDIS_MNEMONIC_VMOVDQU16, ZYDIS_MNEMONIC_VMOVDQU32, ZYDIS_MNEMONIC_VMOVDQU64,
                                 ZYDIS_MNEMONIC_VLDDQU,    ZYDIS_MNEMONIC_VMOVNTDQA, ZYDIS_MNEMONIC_VMOVNTDQ,
                                 ZYDIS_MNEMONIC_VMOVNTPS,  ZYDIS_MNEMONIC_VMOVNTPD});
  }

  bool is_copy() const {
    const bool whole_target = form_.first.kind == Operand::kMemory || form_.first.size >= 4;
    return whole_target && !form_.has_high_byte && !has_untracked_state_ &&
           is_one_of(form_.mnemonic,
                     {ZYDIS_MNEMONIC_MOV, ZYDIS_MNEMONIC_MOVZX, ZYDIS_MNEMONIC_MOVSX, ZYDIS_MNEMONIC_MOVSXD});
  }

  /// Instructions through which code may save and restore XMM6-15.
  std::optional<Effect> vector_effect() const {
    if (is_vector_copy() || leaves_vector_alone()) {
      return Effect::kVectorCopy;
    }
    if (is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_FXSAVE, ZYDIS_MNEMONIC_FXSAVE64, ZYDIS_MNEMONIC_XSAVE,
                                   ZYDIS_MNEMONIC_XSAVE64, ZYDIS_MNEMONIC_XSAVEC, ZYDIS_MNEMONIC_XSAVEC64,
                                   ZYDIS_MNEMONIC_XSAVEOPT, ZYDIS_MNEMONIC_XSAVEOPT64, ZYDIS_MNEMONIC_XSAVES,
                                   ZYDIS_MNEMONIC_XSAVES64})) {
      return Effect::kSaveVectors;
    }
    if (is_one_of(form_.mnemonic,
                  {ZYDIS_MNEMONIC_FXRSTOR, ZYDIS_MNEMONIC_FXRSTOR64, ZYDIS_MNEMONIC_XRSTOR,
                   ZYDIS_MNEMONIC_XRSTOR64, ZYDIS_MNEMONIC_XRSTORS, ZYDIS_MNEMONIC_XRSTORS64})) {
      return Effect::kLoadVectors;
    }
    const bool masked = instruction_.avx.mask.reg > ZYDIS_REGISTER_K0;
    return !masked && lane_move_of(form_.mnemonic) != LaneMove::kNone ? std::optional(Effect::kLaneCopy)
                                                                      : std::nullopt;
  }

  /// Instructions that have a model of their own, whatever their operands are.
  std::optional<Effect> modelled_effect() const {
    const bool wide = instruction_.operand_width == 64;
    switch (instruction_.meta.category) {
      case ZYDIS_CATEGORY_NOP:
      case ZYDIS_CATEGORY_WIDENOP:
      case ZYDIS_CATEGORY_PREFETCH:
        return Effect::kNone;
      case ZYDIS_CATEGORY_PUSH:
        return Effect::kPush;
      case ZYDIS_CATEGORY_POP:
        return Effect::kPop;
      case ZYDIS_CATEGORY_CMOV:
        return Effect::kConditionalCopy;
      case ZYDIS_CATEGORY_SETCC:
        return Effect::kSetOnCondition;
      case ZYDIS_CATEGORY_STRINGOP:
      case ZYDIS_CATEGORY_IOSTRINGOP:
        return form_.writes_hidden_memory ? Effect::kStringStore : Effect::kOpaque;
      default:
        break;
    }
    // The stand-in would run, but it knows nothing of the state that these read or write.
    if (is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_STD, ZYDIS_MNEMONIC_CLD, ZYDIS_MNEMONIC_STMXCSR,
                                   ZYDIS_MNEMONIC_VSTMXCSR}) ||
        calls_other_software()) {
      return Effect::kOpaque;
    }
    if (is_one_of(form_.mnemonic, {ZYDIS_MNEMONIC_ENTER, ZYDIS_MNEMONIC_LEAVE}) && wide) {
      return form_.mnemonic == ZYDIS_MNEMONIC_ENTER ? Effect::kEnter : Effect::kLeave;
    }
    if (form_.mnemonic == ZYDIS_MNEMONIC_XCHG && wide) {
      return Effect::kExchange;
    }
    if (form_.mnemonic == ZYDIS_MNEMONIC_LEA && form_.first.size >= 4) {
      return Effect::kLoadAddress;
    }
    return std::nullopt;
  }

  Effect effect() {
    if (const std::optional<Effect> effect = modelled_effect()) {
      return *effect;
    }
    if (form_.mnemonic == ZYDIS_MNEMONIC_CDQE) {
      form_.first = {Operand::kGpr, kRax, 8};
      form_.second = {Operand::kGpr, kRax, 4};
      return Effect::kCopy;
    }
    if (is_zero_idiom()) {
      return Effect::kClear;
    }
    if (const std::optional<Effect> effect = vector_effect()) {
      return *effect;
    }
    if (is_copy()) {
      return Effect::kCopy;
    }
    const bool exact = form_.stand_in.length() != 0 && !has_untracked_state_ &&
                       form_.memory.size <= sizeof(uint64_t) && (form_.xmms_in | form_.xmms_out) == 0;
    return exact && form_.mnemonic != ZYDIS_MNEMONIC_LEA ? Effect::kCompute : Effect::kOpaque;
  }

  void add_unlisted_outputs() {
    if (form_.mnemonic == ZYDIS_MNEMONIC_VZEROALL) {
      form_.xmms_out = UINT16_MAX;
    } else if (form_.mnemonic == ZYDIS_MNEMONIC_XBEGIN) {
      form_.gprs_out |= 1U << kRax;
    } else if (calls_other_software()) {
      for (const Gpr reg : kVolatileGprs) {
        form_.gprs_out |= 1U << reg;
      }
      form_.writes_hidden_memory = true;
    }
  }

  const DecodedInstruction& decoded_;
  const ZydisDecodedInstruction& instruction_;
  Form form_;
  /// It uses registers or memory that the machine does not follow: x87, masks, string operands.
  bool has_untracked_state_ = false;
};

}  // namespace

Form build_form(const DecodedInstruction& decoded, Bytes code) {
  return FormBuilder(decoded).build(code);
}

}  // namespace unspool
