#include "emu/machine/apx/lowering.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <utility>

#include "emu/machine/bits.h"

namespace unspool::apx {
namespace {

/// No instruction uses these unasked, and none of them needs a SIB byte or a displacement as a base.
constexpr std::array<uint8_t, 6> kHosts = {kR8, kR9, kR10, kR11, kR14, kR15};
/// CCMP and CTEST have these in the place of the conditions on parity.
constexpr uint8_t kAlways = 10;
constexpr uint8_t kNever = 11;

bool is_general(ZydisRegister reg) {
  const ZydisRegisterClass kind = ZydisRegisterGetClass(reg);
  return kind >= ZYDIS_REGCLASS_GPR8 && kind <= ZYDIS_REGCLASS_GPR64;
}

/// The fields of an encoding that name general registers.
struct GeneralFields {
  bool reg = false;
  bool base = false;
  bool index = false;
  bool v = false;
  bool opcode = false;
};

/// Zydis is asked about a copy in which each of R16 to R31 is at least R8, and so still a register.
std::optional<GeneralFields> general_fields(Pieces pieces) {
  const auto fold = [](uint8_t& high) { high = high >= 16 ? 8 : high; };
  fold(pieces.base_high);
  fold(pieces.index_high);
  DecodedInstruction decoded;
  if (!decode_fully(pieces.assemble(), decoded)) {
    // EVEX has R4 for vector registers only.
    pieces.reg_high &= 8U;
    if (!decode_fully(pieces.assemble(), decoded)) {
      return std::nullopt;
    }
  }
  GeneralFields fields;
  for (const ZydisDecodedOperand& operand : decoded.used_operands()) {
    if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER && is_general(operand.reg.value)) {
      fields.reg |= operand.encoding == ZYDIS_OPERAND_ENCODING_MODRM_REG;
      fields.base |= operand.encoding == ZYDIS_OPERAND_ENCODING_MODRM_RM;
      fields.v |= operand.encoding == ZYDIS_OPERAND_ENCODING_NDSNDD;
      fields.opcode |= operand.encoding == ZYDIS_OPERAND_ENCODING_OPCODE;
    } else if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY &&
               operand.encoding == ZYDIS_OPERAND_ENCODING_MODRM_RM) {
      fields.base |= is_general(operand.mem.base);
      fields.index |= is_general(operand.mem.index);
    }
  }
  fields.base |= fields.opcode;
  return fields;
}

Form form_of(const Pieces& pieces) {
  const std::vector<uint8_t> bytes = pieces.assemble();
  DecodedInstruction decoded;
  return decode_fully(bytes, decoded) ? build_form(decoded, bytes) : Form();
}

/// Turns an instruction into a load of its r/m operand, which has `size` bytes, into all of `target`.
Form load_of(Pieces pieces, uint8_t target, unsigned size) {
  std::erase_if(pieces.prefixes, [](uint8_t prefix) { return prefix == 0x66 || prefix >= 0xf0; });
  pieces.map = size < 4 ? 1 : 0;
  pieces.opcode = size < 4 ? static_cast<uint8_t>(0xb5 + size) : 0x8b;
  pieces.is_wide = size == 8;
  pieces.set_reg(target);
  return form_of(pieces);
}

Form move_of(uint8_t target, uint8_t source, unsigned size) {
  Pieces pieces{.tail = {0xc0}};
  pieces.set_base(source);
  return load_of(pieces, target, size);
}

Form with_register_in_opcode(uint8_t map, uint8_t opcode, uint8_t reg, bool is_wide = false) {
  Pieces pieces{.map = map, .opcode = opcode, .is_wide = is_wide, .has_register_in_opcode = true};
  pieces.set_base(reg);
  return form_of(pieces);
}

void keep_flags(Form& form) {
  form.flags_out = form.flags_cleared = form.flags_undefined = 0;
  form.keeps_flags = true;
  form.effect = form.effect == Effect::kClear ? Effect::kCompute : form.effect;
}

FlagBits default_flags(uint8_t bits) {
  const auto flag = [bits](unsigned bit, unsigned flags) { return (bits & bit) != 0 ? flags : 0; };
  return static_cast<FlagBits>(flag(8, kOverflow) | flag(4, kSign) | flag(2, kZero) |
                               flag(1, kCarry | kParity));
}

std::string name_of(uint8_t reg, unsigned size) {
  if (reg >= kR8) {
    return fmt::format("r{}{}", reg, size == 8 ? "" : (size == 4 ? "d" : (size == 2 ? "w" : "b")));
  }
  // AH to BH come between BL and SPL.
  const int offset = size == 1 && reg >= kRsp ? 4 : 0;
  const ZydisRegisterClass kind =
      static_cast<ZydisRegisterClass>(ZYDIS_REGCLASS_GPR8 + std::countr_zero(size));
  return ZydisRegisterGetString(ZydisRegisterEncode(kind, static_cast<uint8_t>(reg + offset)));
}

void replace_all(std::string& text, std::string_view from, std::string_view to) {
  for (size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
}

}  // namespace

std::optional<Lowered> Lowered::from(Bytes code) {
  std::optional<Parsed> parsed = parse(code);
  if (!parsed) {
    return std::nullopt;
  }
  const size_t head_length = parsed->head_length;
  Lowered lowered(std::move(*parsed));
  if (!lowered.lend_registers()) {
    return std::nullopt;
  }
  const std::vector<uint8_t> bytes = lowered.pieces_.assemble();
  if (!decode_fully(bytes, lowered.decoded_) || !lowered.is_valid()) {
    return std::nullopt;
  }
  const size_t length =
      head_length + lowered.decoded_.instruction.length - (bytes.size() - lowered.pieces_.tail.size());
  lowered.length_ = static_cast<uint8_t>(length);
  return length <= head(code, ZYDIS_MAX_INSTRUCTION_LENGTH).size() ? std::optional(std::move(lowered))
                                                                   : std::nullopt;
}

bool Lowered::is_valid() const {
  const ZydisDecodedInstruction& instruction = decoded_.instruction;
  const ZydisAccessedFlags* flags = instruction.cpu_flags;
  const bool only_writes_flags =
      flags != nullptr && flags->tested == 0 && (flags->modified | flags->undefined | flags->set_0) != 0;
  return (pieces_.kind != Pieces::kLegacy || instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY) &&
         (!extras_.keeps_flags || only_writes_flags);
}

bool Lowered::lend_registers() {
  std::optional<GeneralFields> fields = general_fields(pieces_);
  if (!fields) {
    return false;
  }
  fields->v |= extras_.kind == Extras::kNewDestination || extras_.kind == Extras::kPushPair ||
               extras_.kind == Extras::kPopPair;
  pieces_.has_register_in_opcode = fields->opcode;
  const std::array<uint8_t, 4> named = {
      fields->reg ? pieces_.reg() : uint8_t{0}, fields->base ? pieces_.base() : uint8_t{0},
      fields->index ? pieces_.index() : uint8_t{0}, fields->v ? pieces_.v : uint8_t{0}};
  std::vector<uint8_t> free(kHosts.rbegin(), kHosts.rend());
  std::erase_if(free, [&](uint8_t host) { return std::ranges::count(named, host) > 0; });
  const auto host_for = [&](uint8_t reg) {
    auto loan = std::ranges::find(loans_, reg, &Recipe::Loan::reg);
    if (loan == loans_.end()) {
      loan = loans_.insert(loan, {reg, free.back()});
      free.pop_back();
    }
    return loan->host;
  };
  if (named[0] >= kR16) {
    pieces_.set_reg(host_for(named[0]));
  }
  if (named[1] >= kR16) {
    pieces_.set_base(host_for(named[1]));
  }
  if (named[2] >= kR16) {
    pieces_.set_index(host_for(named[2]));
  }
  if (named[3] >= kR16) {
    pieces_.v = host_for(named[3]);
  }
  scratch_ = free.back();
  return true;
}

uint8_t Lowered::opcode_length() const {
  const auto& raw = decoded_.instruction.raw;
  return static_cast<uint8_t>(length_ - (raw.imm[1].size == 0 ? (raw.disp.size + raw.imm[0].size) / 8 : 0));
}

bool Lowered::runs_on() const {
  const ZydisInstructionCategory category = decoded_.instruction.meta.category;
  return category != ZYDIS_CATEGORY_RET && category != ZYDIS_CATEGORY_UNCOND_BR &&
         extras_.kind != Extras::kJumpAbsolute;
}

uint8_t Lowered::real_number(uint8_t host) const {
  const auto loan = std::ranges::find(loans_, host, &Recipe::Loan::host);
  return loan != loans_.end() ? loan->reg : host;
}

Form Lowered::with_real_numbers(const Form& lowered) const {
  Form form = lowered;
  for (Operand* operand : {&form.first, &form.second, &form.third}) {
    operand->reg = operand->kind == Operand::kGpr ? real_number(operand->reg) : operand->reg;
  }
  form.memory.base = real_number(form.memory.base);
  form.memory.index = real_number(form.memory.index);
  for (uint32_t* mask : {&form.gprs_in, &form.gprs_out}) {
    for_each_bit(std::exchange(*mask, 0),
                 [&](unsigned reg) { *mask |= 1U << real_number(static_cast<uint8_t>(reg)); });
  }
  // The target of a jump or a call is read apart from executing it, and then too through the recipe.
  form.first.kind = form.flow != Flow::kNext ? Operand::kUntracked : form.first.kind;
  form.stand_in = {};
  return form;
}

/// The older instruction works on a copy of its destination, or on zero, and the result is moved on.
void Lowered::add_steps_through_scratch(const Form& older, Recipe& recipe) const {
  const Operand& old = older.first;
  Pieces on_scratch = pieces_;
  if (decoded_.operands[0].encoding == ZYDIS_OPERAND_ENCODING_MODRM_REG) {
    on_scratch.set_reg(scratch_);
  } else {
    on_scratch.tail[0] |= 0xc0U;
    on_scratch.set_base(scratch_);
  }
  const bool is_new = extras_.kind == Extras::kNewDestination;
  if (!is_new) {
    // The instruction has no immediate, so this moves zero.
    recipe.steps.push_back({with_register_in_opcode(0, 0xb8, scratch_)});
  } else if (old.kind == Operand::kMemory) {
    recipe.steps.push_back({load_of(pieces_, scratch_, old.size)});
  } else {
    recipe.steps.push_back({move_of(scratch_, old.reg, old.size < 4 ? old.size : 8)});
  }
  recipe.steps.push_back({form_of(on_scratch), extras_.is_guarded});
  if (extras_.keeps_flags) {
    keep_flags(recipe.steps.back().form);
  }
  recipe.steps.push_back({move_of(is_new ? pieces_.v : old.reg, scratch_, old.size)});
}

void Lowered::add_steps(const Form& older, Recipe& recipe) const {
  const Operand& target = older.first;
  if (extras_.kind == Extras::kNewDestination || extras_.kind == Extras::kMoveOrZero) {
    return add_steps_through_scratch(older, recipe);
  }
  if (extras_.kind == Extras::kPushPair || extras_.kind == Extras::kPopPair) {
    recipe.needs_aligned_stack = true;
    recipe.steps.push_back(
        {with_register_in_opcode(0, extras_.kind == Extras::kPushPair ? 0x50 : 0x58, pieces_.v)});
  }
  recipe.steps.push_back({older, extras_.is_guarded});
  if (extras_.kind == Extras::kZeroUpper && target.kind == Operand::kGpr && target.size < 4) {
    recipe.steps.push_back({move_of(target.reg, target.reg, target.size)});
  } else if (extras_.kind == Extras::kSwapBytes) {
    // BSWAP is not defined for 16 bits, so that result is unknown.
    Form swap = with_register_in_opcode(1, 0xc8, target.reg, target.size == 8);
    recipe.steps.push_back({target.size >= 4 ? swap : Form{.gprs_out = swap.gprs_out}});
  } else if (extras_.kind == Extras::kConditionalCompare) {
    recipe.flags_otherwise = default_flags(extras_.default_flags);
  }
}

/// Makes the older instruction's form say what the whole instruction reads and writes.
void Lowered::describe_extras(Form& form) const {
  const Operand v{Operand::kGpr, pieces_.v, form.first.size};
  const bool is_pair = extras_.kind == Extras::kPushPair || extras_.kind == Extras::kPopPair;
  if (extras_.kind == Extras::kNewDestination) {
    form.gprs_in |= form.gprs_out;
    form.gprs_out = 1U << v.reg;
    form.memory.reads = form.memory.present;
    form.memory.writes = false;
    form.effect = form.effect == Effect::kClear ? Effect::kCompute : form.effect;
  } else if (is_pair) {
    (extras_.kind == Extras::kPushPair ? form.gprs_in : form.gprs_out) |= 1U << v.reg;
    form.width = 16;
  } else if (extras_.kind == Extras::kSwapBytes) {
    form.mnemonic = ZYDIS_MNEMONIC_MOVBE;
    form.effect = Effect::kCompute;
  }
  if (extras_.kind == Extras::kNewDestination || is_pair) {
    form.third = std::exchange(form.second, std::exchange(form.first, v));
  }
  const bool is_constant = extras_.kind == Extras::kConditionalCompare && (extras_.condition | 1U) == kNever;
  if (extras_.is_guarded && !is_constant) {
    form.effect = Effect::kConditionalCopy;
    form.condition_code = extras_.condition;
    form.flags_in = kCarry | kParity | kZero | kSign | kOverflow;
    form.memory.may_keep_bytes = form.memory.writes;
  }
}

Form Lowered::build(Recipe& recipe) const {
  if (extras_.kind == Extras::kJumpAbsolute) {
    return {.mnemonic = ZYDIS_MNEMONIC_JMP,
            .flow = Flow::kJump,
            .first = {Operand::kImmediate, 0, 8},
            .is_apx = true,
            .immediate_size = 8};
  }
  Form form = build_form(decoded_, pieces_.assemble());
  form.is_apx = true;
  if (extras_.keeps_flags) {
    keep_flags(form);
  }
  if (extras_.kind == Extras::kNothing && loans_.empty()) {
    return form;
  }
  recipe = {.loans = loans_, .scratch = scratch_, .condition = where_true(extras_.condition)};
  if (extras_.kind == Extras::kConditionalCompare && (extras_.condition | 1U) == kNever) {
    recipe.condition = extras_.condition == kAlways ? kAnyFlags : 0;
  }
  add_steps(form, recipe);
  describe_extras(form);
  return with_real_numbers(form);
}

std::string Lowered::mnemonic(std::string_view older) const {
  constexpr std::array<std::string_view, 16> kConditions = {"o", "no", "b", "nb", "z", "nz", "be", "nbe",
                                                            "s", "ns", "p", "np", "l", "nl", "le", "nle"};
  const std::string_view condition = kConditions[extras_.condition];
  if (extras_.kind == Extras::kConditionalCompare) {
    std::vector<std::string_view> flags;
    for (const auto& [bit, name] :
         {std::pair(8U, "of"), std::pair(4U, "sf"), std::pair(2U, "zf"), std::pair(1U, "cf")}) {
      flags.insert(flags.end(), (extras_.default_flags & bit) != 0 ? 1 : 0, name);
    }
    return fmt::format("c{}{} {{dfv={}}}", older,
                       extras_.condition == kAlways ? "t" : (extras_.condition == kNever ? "f" : condition),
                       fmt::join(flags, ","));
  }
  if (extras_.is_guarded) {
    return fmt::format("cfcmov{}", condition);
  }
  if (extras_.kind == Extras::kZeroUpper) {
    return older == "imul" ? "imulzu" : fmt::format("setzu{}", condition);
  }
  const bool is_pair = extras_.kind == Extras::kPushPair || extras_.kind == Extras::kPopPair;
  return fmt::format("{}{}{}{}", extras_.keeps_flags ? "{nf} " : "",
                     extras_.kind == Extras::kSwapBytes ? "movbe" : older, is_pair ? "2" : "",
                     extras_.has_hint ? "p" : "");
}

std::string Lowered::text(Rva rva) const {
  if (extras_.kind == Extras::kJumpAbsolute) {
    return fmt::format("jmpabs {:#x}", static_cast<uint64_t>(immediate()));
  }
  // An address counts from the end of the instruction, whose length differs from the older one's.
  std::string text = format_instruction(decoded_, uint64_t{rva} + length_ - decoded_.instruction.length);
  for (const Recipe::Loan& loan : loans_) {
    replace_all(text, gpr_name(loan.host), gpr_name(loan.reg));
  }
  std::string start = mnemonic(ZydisMnemonicGetString(decoded_.instruction.mnemonic));
  if (extras_.kind == Extras::kNewDestination || extras_.kind == Extras::kPushPair ||
      extras_.kind == Extras::kPopPair) {
    start += fmt::format(" {},", name_of(real_number(pieces_.v), decoded_.operands[0].size / 8U));
  }
  const std::string_view older = ZydisMnemonicGetString(decoded_.instruction.mnemonic);
  const size_t at = text.find(older);
  return at != std::string::npos ? text.replace(at, older.size(), start) : text;
}

}  // namespace unspool::apx
