#include "emu/check/diagnosis.h"

#include <fmt/format.h>

#include "decode/unwind/epilog.h"
#include "emu/check/comparison.h"
#include "emu/check/reordering.h"

namespace unspool {
namespace {

/// Empty where the rule's own advice holds for version 3 too.
std::string advice_for_version_3(Rule rule) {
  switch (rule) {
    case Rule::kPrologMismatch:
      return "give each push and allocation an operation of its size, at the start of the instruction that "
             "moves RSP";
    case Rule::kFrameRegisterMismatch:
      return "make the register and offset of SET_FPREG those of the instruction that sets it";
    case Rule::kEpilogNotListed:
      return "describe the epilog from the release of the stack, with the return or jump as its last "
             "instruction";
    case Rule::kWrongSaveSlot:
      return "make each operation name the register and the slot of its instruction, at that instruction's "
             "start";
    case Rule::kEpilogMismatch:
      return "give each instruction of the epilog the operation that it undoes, at the instruction's start";
    default:
      return "";
  }
}

class Doctor {
 public:
  Doctor(const FunctionIndex& index, const Parts& code, const Symptom& symptom)
      : index_(index),
        module_(index.module()),
        code_(code),
        symptom_(symptom),
        path_(symptom.path),
        state_(symptom.state),
        frame_(symptom.frame) {
    if (path_.history.previous[0] != kNoRva) {
      culprit_ = code_.decode(path_.history.previous[0]);
    }
    if (frame_.entry) {
      record_ = describe_record(parse_unwind_info(module_, frame_.entry->unwind_info).value_or(UnwindInfo{}));
    }
  }

  Diagnosis diagnose() {
    Diagnosis found = find_cause();
    if (record_.describes_epilogs && found.advice.empty()) {
      found.advice = advice_for_version_3(found.rule);
    } else if (found.rule == Rule::kUnsavedRegister && (leading_register(symptom_.wrong) & kApxBits) != 0) {
      found.advice =
          "save it, and describe the function with version 3: no code of an earlier version can name R30 or "
          "R31";
    }
    return found;
  }

  Diagnosis find_cause() {
    if (loads_other_stack()) {
      return {Rule::kContextSwitch,
              fmt::format("{} moves to a stack that the tables cannot find", quoted(culprit_))};
    }
    if (std::optional<Diagnosis> found = about_coverage()) {
      return *found;
    }
    if (has_outrun_epilog()) {
      return {
          Rule::kEpilogNotListed,
          fmt::format("{} is given as the last instruction of the epilog, so what follows is unwound as body",
                      quoted(culprit_))};
    }
    // A pop in the body, such as of a constant just pushed, may only change a register that was never saved.
    const bool frame_is_intact = (symptom_.wrong & kRspBit) == 0 &&
                                 location_of(leading_register(symptom_.wrong), frame_.found_at) == 0;
    if (frame_.region != Region::kEpilog && releases_stack(culprit_) && state_.has_fixed_rsp() &&
        !frame_is_intact) {
      if (std::optional<Diagnosis> found = about_missed_epilog()) {
        return *found;
      }
    }
    if ((symptom_.wrong & kRspBit) == 0) {
      return about_register(leading_register(symptom_.wrong));
    }
    return frame_.region == Region::kEpilog ? about_false_epilog() : about_frame();
  }

  bool loads_other_stack() const {
    const bool loads = culprit_.is(ZYDIS_MNEMONIC_MOV) || culprit_.is(ZYDIS_MNEMONIC_XCHG);
    const bool jump_is_to_blame =
        frame_.region == Region::kEpilog && stays_in_function(index_, code_.decode(path_.rva));
    return loads && culprit_.writes(kRsp) && symptom_.is_on_other_stack && (symptom_.wrong & kRspBit) != 0 &&
           !jump_is_to_blame;
  }

  bool hides_epilog() const {
    // Under a frame register, giving back an alloca does no harm. Only popping the saves does.
    const bool may_start_epilog = frame_.region == Region::kBody && releases_stack(culprit_) &&
                                  state_.has_fixed_rsp() &&
                                  (!frame_register_applies() || culprit_.form->effect == Effect::kPop);
    const std::optional<Diagnosis> found = may_start_epilog ? about_missed_epilog() : std::nullopt;
    return found && (found->rule == Rule::kInstructionInEpilog || found->rule == Rule::kTailJumpWithoutRex);
  }

 private:
  std::string quoted(const Instruction& instruction) const {
    return fmt::format("`{}`", disassemble(module_.bytes_at(instruction.rva), instruction.rva).text);
  }

  /// Whether the path has run straight out of the end of an epilog that version 3 describes.
  bool has_outrun_epilog() const {
    if (!record_.describes_epilogs || frame_.region == Region::kEpilog || !culprit_.flows(Flow::kNext)) {
      return false;
    }
    const v3::Payload payload(parse_unwind_info(module_, frame_.entry->unwind_info)->version_3);
    return payload.epilog_at(frame_.entry->range(), culprit_.rva) != nullptr;
  }

  std::optional<Diagnosis> about_coverage() const {
    const bool has_table =
        index_.owner(symptom_.function.entry) != nullptr || !symptom_.function.rows.empty();
    const bool left_entry = path_.at_return_address && index_.owner(path_.rva) != index_.owner(culprit_.rva);
    if (left_entry && index_.owner(culprit_.rva) != nullptr) {
      return Diagnosis{Rule::kCallAtEndOfFunction,
                       "the call is the last instruction, so it returns outside the entry"};
    }
    if (frame_.region != Region::kLeaf && (has_table || !left_entry)) {
      return std::nullopt;
    }
    if (has_table) {
      return Diagnosis{Rule::kCodeOutsideEntry,
                       "the search of the table finds no entry for this part of the function"};
    }
    return Diagnosis{Rule::kMissingTableEntry,
                     fmt::format("{} needs a table entry, and there is none", quoted(culprit_))};
  }

  static bool releases_stack(const Instruction& instruction) {
    if (!instruction.writes(kRsp) || !instruction.flows(Flow::kNext)) {
      return false;
    }
    const bool lowers = instruction.form->effect == Effect::kPush || instruction.is(ZYDIS_MNEMONIC_AND) ||
                        (instruction.is(ZYDIS_MNEMONIC_SUB) && instruction.immediate >= 0) ||
                        (instruction.is(ZYDIS_MNEMONIC_ADD) && instruction.immediate < 0);
    return !lowers;
  }

  std::string advice_on_stranger(const Instruction& stranger) const {
    if (stranger.form->is_apx && stranger.form->effect == Effect::kPop) {
      return "describe the function with version 3, or restore the registers with plain pops";
    }
    if (can_move_ahead(code_, culprit_.rva, stranger)) {
      return fmt::format("move {} before {}", quoted(stranger), quoted(culprit_));
    }
    return fmt::format(
        "{} cannot simply be moved: rewrite the code so that only pops lie between the release of the stack "
        "and the exit",
        quoted(stranger));
  }

  static std::string advice_on_jump(const Instruction& jump, Bytes code) {
    if (jump.form->is_direct) {
      return "chain the two entries to one primary, or make the jump conditional";
    }
    // FF 25 ends an epilog with any prefix or none.
    return jump.form->memory.rip_relative || (code.front() & 0xf8U) != 0x48
               ? "take the frame down first if it is a tail call; if not, load the target and jump through "
                 "the register"
               : "encode the jump without REX.W";
  }

  /// The frame is coming down, and the unwinder does not see it. Looks ahead for what misled it.
  std::optional<Diagnosis> about_missed_epilog() const {
    constexpr int kLongestEpilog = 40;
    std::optional<Instruction> stranger;
    Instruction instruction = code_.decode(path_.rva);
    for (int count = 0; instruction.flows(Flow::kNext); ++count) {
      if (count == kLongestEpilog || (instruction.writes(kRsp) && !releases_stack(instruction))) {
        return std::nullopt;
      }
      const EpilogStep::Kind kind = decode_epilog_step(module_.bytes_at(instruction.rva)).kind;
      if (!stranger && kind != EpilogStep::kPop && (count > 0 || kind != EpilogStep::kAdd)) {
        stranger = instruction;
      }
      instruction = code_.decode(instruction.next());
    }
    const bool leaves = instruction.flows(Flow::kReturn) ||
                        (instruction.flows(Flow::kJump) &&
                         (!instruction.form->is_direct || !code_.contains(instruction.target()) ||
                          instruction.target() == symptom_.function.entry));
    if (!leaves && state_.rsp() != symptom_.truth.gpr[kRsp] - 8 && stranger) {
      return std::nullopt;
    }
    if (leaves && record_.lists_epilogs) {
      return Diagnosis{Rule::kEpilogNotListed,
                       fmt::format("the version {} record does not list this part of an epilog",
                                   record_.describes_epilogs ? 3 : 2)};
    }
    if (leaves && stranger) {
      return Diagnosis{Rule::kInstructionInEpilog,
                       fmt::format("{} inside the epilog hides it from the unwinder", quoted(*stranger)),
                       advice_on_stranger(*stranger)};
    }
    if (leaves && instruction.flows(Flow::kJump) && instruction.form->is_apx) {
      return Diagnosis{
          Rule::kTailJumpWithoutRex,
          fmt::format("{} has APX's REX2 prefix, so it ends no epilog of version 1", quoted(instruction)),
          "describe the function with version 3, or jump through one of RAX to R15 with REX.W"};
    }
    if (leaves && instruction.flows(Flow::kJump) && !instruction.form->is_direct) {
      return Diagnosis{Rule::kTailJumpWithoutRex,
                       fmt::format("{} lacks REX.W, so it ends no epilog", quoted(instruction))};
    }
    return Diagnosis{Rule::kUnrecognizedEpilog,
                     fmt::format("{} does not end an epilog for the unwinder", quoted(instruction))};
  }

  Diagnosis about_false_epilog() const {
    if (record_.describes_epilogs && culprit_.form != nullptr) {
      return {Rule::kEpilogMismatch,
              fmt::format("the epilog's operations do not match the stack after {}", quoted(culprit_))};
    }
    Instruction here = code_.decode(path_.rva);
    while (here.flows(Flow::kNext) && !record_.lists_epilogs) {
      here = code_.decode(here.next());
    }
    if (!here.flows(Flow::kJump) || record_.lists_epilogs ||
        (here.rva != path_.rva && !stays_in_function(index_, here))) {
      return {Rule::kEpilogMismatch, "the epilog does not end with RSP at the return address"};
    }
    const Function* target = here.form->is_direct ? index_.owner(here.target()) : nullptr;
    const Function* source = index_.owner(path_.rva);
    const auto is_cold = [](const Function* part) {
      return part != nullptr && part->evidence == Function::kFragment;
    };
    return {Rule::kJumpReadAsTailCall,
            is_cold(target) || is_cold(source)
                ? "the jump between hot and cold parts reads as a tail call"
                : fmt::format("{} keeps the frame, but reads as a tail call", quoted(here)),
            advice_on_jump(here, module_.bytes_at(here.rva))};
  }

  bool frame_register_applies() const {
    return path_.rva - frame_.entry.value_or(RuntimeFunction{}).begin >=
           record_.frame_register_from.value_or(UINT32_MAX);
  }

  Diagnosis about_frame() const {
    const Rva begin = frame_.entry.value_or(RuntimeFunction{}).begin;
    const bool ran_straight =
        culprit_.form == nullptr || (culprit_.next() == path_.rva && culprit_.rva >= begin);
    const bool skipped_prolog = culprit_.form == nullptr && path_.rva != begin;
    const bool in_prolog = path_.rva - begin <= record_.prolog_size && ran_straight && !skipped_prolog;
    const Gpr base = record_.frame_register.value_or(kRax);
    const std::string_view frame_register = gpr_name(base);
    if (in_prolog && frame_register_applies()) {
      return {Rule::kFrameRegisterMismatch,
              fmt::format("{} less {:#x} is not the RSP that the other codes start from", frame_register,
                          record_.frame_offset)};
    }
    if (in_prolog) {
      return {Rule::kPrologMismatch,
              culprit_.form != nullptr
                  ? fmt::format("the codes do not match the stack after {}", quoted(culprit_))
                  : "codes apply before the first instruction has run"};
    }
    const bool lost_in_call = path_.at_return_address && !is_nonvolatile(base);
    if (frame_register_applies() && (culprit_.writes(base) || lost_in_call)) {
      return {Rule::kFrameRegisterClobbered,
              fmt::format("{} changes the frame register {}", quoted(culprit_), frame_register)};
    }
    if (culprit_.writes(kRsp) && culprit_.flows(Flow::kNext) && ran_straight) {
      return {Rule::kStackMovesInBody,
              fmt::format("{} moves RSP, and no code describes it", quoted(culprit_))};
    }
    if (state_.rsp() == symptom_.truth.gpr[kRsp] - 8) {
      return {Rule::kFramelessCodeInBody, "this code runs without a frame, and the codes undo one"};
    }
    return {Rule::kFrameMismatch,
            fmt::format("the frame after {} is not the one that the tables describe here", quoted(culprit_))};
  }

  /// A vector register is saved only if both of its halves are.
  bool is_saved(RegisterSet one) const {
    const std::optional<uint64_t> slot = state_.find(value_of(one, symptom_.truth));
    for (unsigned reg = kFirstNonvolatileXmm; slot && reg < kRegisterCount; ++reg) {
      if (one == xmm_bit(reg)) {
        return state_.value_at(*slot + 8) == symptom_.truth.xmm[reg].high;
      }
    }
    return slot.has_value();
  }

  Diagnosis about_register(RegisterSet one) const {
    const std::string_view name = register_name(one);
    const uint64_t read_at = location_of(one, frame_.found_at);
    const uint64_t rsp = state_.rsp();
    const bool is_on_stack = is_saved(one);
    if (read_at == 0 && path_.at_return_address && !is_on_stack) {
      return {Rule::kUnsavedRegister,
              fmt::format("the callee of {} changes {}, which is not saved", quoted(culprit_), name)};
    }
    if (read_at == 0) {
      return {Rule::kUnsavedRegister,
              is_on_stack ? fmt::format("{} is saved and changed, and no code restores it here", name)
                          : fmt::format("{} is changed without being saved", name)};
    }
    if (read_at < rsp && is_stack_address(read_at)) {
      return {Rule::kSaveBelowRsp, fmt::format("{} is recovered from below RSP", name)};
    }
    if (!is_on_stack && path_.at_return_address && read_at < rsp + kHomeAreaSize) {
      return {Rule::kSaveInHomeArea,
              fmt::format("the callee may overwrite {}, which is in its home area", name)};
    }
    const bool is_untouched = (differing_nonvolatiles(symptom_.truth, state_.registers()) & one) == 0;
    if (!is_on_stack && is_untouched && one != kRipBit && culprit_.form != nullptr &&
        culprit_.next() != path_.rva) {
      return {Rule::kFrameMismatch,
              fmt::format("{} skips the save of {} that the tables describe here", quoted(culprit_), name),
              "end the entry that describes the save before this instruction, or save the register on every "
              "path"};
    }
    const bool past_prolog =
        frame_.region == Region::kBody &&
        path_.rva != frame_.entry.value_or(RuntimeFunction{}).begin + record_.prolog_size;
    if (!is_on_stack && culprit_.form != nullptr &&
        (culprit_.form->memory.writes || culprit_.form->writes_hidden_memory || path_.at_return_address) &&
        (past_prolog || one == kRipBit)) {
      return {Rule::kSaveOverwritten, fmt::format("{} overwrites the slot of {}", quoted(culprit_), name)};
    }
    return about_slot(name, read_at);
  }

  Diagnosis about_slot(std::string_view name, uint64_t slot) const {
    for (unsigned reg = 0; reg < kGprCount && record_.describes_epilogs; ++reg) {
      const bool is_owed =
          reg >= kR30 || (reg < kR16 && reg != kRsp && is_nonvolatile(static_cast<Gpr>(reg)));
      if (is_owed && state_.value_at(slot) == value_of(gpr_bit(reg), symptom_.truth)) {
        return {Rule::kWrongSaveSlot, fmt::format("the {}'s operation names {} for the slot that holds {}",
                                                  frame_.region == Region::kEpilog ? "epilog" : "prolog",
                                                  name, register_name(gpr_bit(reg)))};
      }
    }
    return {Rule::kWrongSaveSlot, fmt::format("{} is recovered from a slot that does not hold it", name)};
  }

  const FunctionIndex& index_;
  const Module& module_;
  const Parts& code_;
  const Symptom& symptom_;
  const Path& path_;
  const Snapshot& state_;
  const Frame& frame_;
  /// The instruction that ran last; it has no form at the entry.
  Instruction culprit_;
  /// The record that applies here.
  Description record_;
};

}  // namespace

bool stays_in_function(const FunctionIndex& index, const Instruction& jump) {
  const Function* owner =
      jump.flows(Flow::kJump) && jump.form->is_direct ? index.owner(jump.target()) : nullptr;
  return owner != nullptr &&
         (owner->evidence == Function::kFragment || !index.starts_function(jump.target()));
}

bool has_another_cause(const FunctionIndex& index, const Parts& code, Rule earlier, bool had_wrong_rsp,
                       const Symptom& symptom) {
  const bool has_wrong_rsp = (symptom.wrong & kRspBit) != 0;
  if (has_wrong_rsp != had_wrong_rsp) {
    return has_wrong_rsp || symptom.frame.region == Region::kProlog || symptom.frame.region == Region::kBody;
  }
  const bool blames_frame_register =
      earlier == Rule::kFrameRegisterMismatch || earlier == Rule::kFrameRegisterClobbered;
  if (!has_wrong_rsp || (earlier != Rule::kPrologMismatch && !blames_frame_register)) {
    return false;
  }
  // Wrong codes spoil the whole body, but an epilog that is recognised would be right all the same.
  const Doctor doctor(index, code, symptom);
  return doctor.hides_epilog() || (blames_frame_register && doctor.loads_other_stack());
}

RegisterSet separate_faults(Rule earlier, const Symptom& symptom) {
  if (symptom.frame.region != Region::kBody && symptom.frame.region != Region::kProlog) {
    return 0;
  }
  if ((symptom.wrong & kRspBit) == 0) {
    return symptom.wrong;
  }
  // Where a pushed register is looked for depends on the other codes. Where a vector register is does not.
  constexpr RegisterSet kVectors = kRipBit - xmm_bit(kFirstNonvolatileXmm);
  return earlier == Rule::kPrologMismatch && symptom.frame.region == Region::kBody ? symptom.wrong & kVectors
                                                                                   : 0;
}

Diagnosis diagnose(const FunctionIndex& index, const Parts& code, const Symptom& symptom) {
  Diagnosis found = Doctor(index, code, symptom).diagnose();
  const bool is_leaf = symptom.frame.region == Region::kLeaf;
  std::optional<LostRow> lost = index.lost_rows().at(symptom.path.rva);
  // A jump to code whose row is lost looks as if it left the function.
  const Instruction here = code.decode(symptom.path.rva);
  if (!lost && found.rule == Rule::kJumpReadAsTailCall && here.flows(Flow::kJump) && here.form->is_direct) {
    lost = index.lost_rows().at(here.target());
  }
  return lost ? Diagnosis{is_leaf ? Rule::kCodeOutsideEntry : found.rule, lost->cause, lost->advice} : found;
}

}  // namespace unspool
