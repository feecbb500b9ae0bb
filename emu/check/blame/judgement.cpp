#include "emu/check/blame/judgement.h"

#include <fmt/format.h>

#include "decode/tables/description.h"
#include "decode/tables/lint.h"
#include "decode/unwind/epilog.h"
#include "emu/check/comparison.h"
#include "emu/check/unwinders/unspool_plugin.h"

namespace unspool {
namespace {

class StackOfQuestion final : public Memory {
 public:
  explicit StackOfQuestion(const Question& question) : question_(question) {}

  bool read(uint64_t address, uint64_t& value) const override {
    std::array<uint8_t, sizeof(value)> bytes{};
    question_.read_stack(address, bytes);
    value = std::bit_cast<uint64_t>(bytes);
    return true;
  }

 private:
  const Question& question_;
};

std::vector<Link> chain_at(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  return row != nullptr ? whole_chain(module, *row).value_or(std::vector<Link>()) : std::vector<Link>();
}

/// Puts the differences of one answer in words.
class Wording {
 public:
  Wording(const Question& question, const Answer& right, const Answer& given)
      : question_(question), right_(right), given_(given) {}

  std::string describe(Aspect aspect, RegisterSet wrong) const {
    const RegisterSet one = leading_register(wrong);
    switch (aspect) {
      case Aspect::kHandler:
        return contrast("the handler", address(right_.handler), address(given_.handler));
      case Aspect::kHandlerData:
        return contrast("the handler's data", address(right_.handler_data), address(given_.handler_data));
      case Aspect::kEstablisherFrame:
        return contrast("the establisher frame", position(right_.establisher_frame),
                        position(given_.establisher_frame));
      case Aspect::kPointers:
        return contrast(fmt::format("the pointer to {}", register_name(one)),
                        position(location_of(one, right_.found_at)),
                        position(location_of(one, given_.found_at)));
      default:
        return one == kRspBit
                   ? fmt::format("caller's RSP is {}, the unwinder gives {}",
                                 position(right_.caller.gpr[kRsp]), position(given_.caller.gpr[kRsp]))
                   : describe_register(one);
    }
  }

 private:
  std::string describe_register(RegisterSet one) const {
    for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
      const Xmm& right = right_.caller.xmm[reg];
      const Xmm& given = given_.caller.xmm[reg];
      if (one == xmm_bit(reg) && right.low == given.low) {
        return contrast(fmt::format("the high half of {}", register_name(one)),
                        origin(right.high, question_.context.xmm[reg].high),
                        origin(given.high, question_.context.xmm[reg].high));
      }
    }
    const uint64_t current = value_of(one, question_.context);
    return contrast(register_name(one), origin(value_of(one, right_.caller), current),
                    origin(value_of(one, given_.caller), current));
  }

  static std::string contrast(std::string_view what, std::string_view right, std::string_view given) {
    return fmt::format("{} should be {}, the unwinder gives {}", what, right, given);
  }

  static std::string address(uint64_t value) { return value != 0 ? fmt::format("{:#x}", value) : "none"; }

  std::string position(uint64_t value) const {
    // A stack in a dump is not where `stack_position` expects it.
    const uint64_t moved = value - question_.context.gpr[kRsp] + kStackTop;
    return value != 0 && is_stack_address(moved) ? stack_position(moved, kStackTop) : address(value);
  }

  /// Says where on the stack a value came from, if it came from there.
  std::string origin(uint64_t bits, uint64_t current) const {
    if (bits == current) {
      return "the register's value";
    }
    const auto slot = std::ranges::find(question_.used_slots(), bits, &Question::Slot::bits);
    return slot != question_.used_slots().end() ? fmt::format("[{}]", position(slot->address))
                                                : fmt::format("{:#x}", bits);
  }

  const Question& question_;
  const Answer& right_;
  const Answer& given_;
};

RegisterSet wrong_pointers(const Locations& right, const Locations& given, RegisterSet may_omit) {
  RegisterSet wrong = 0;
  for (const Gpr reg : kNonvolatileGprs) {
    const bool is_excused = given.gpr[reg] == 0 && (may_omit & gpr_bit(reg)) != 0;
    wrong |= right.gpr[reg] != given.gpr[reg] && !is_excused ? gpr_bit(reg) : 0;
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    wrong |= right.xmm[reg] != given.xmm[reg] ? xmm_bit(reg) : 0;
  }
  return wrong | differing_nonvolatiles(right.apx, given.apx);
}

/// The registers that SAVE_NONVOL_FAR codes name.
RegisterSet saved_far(const std::vector<Link>& chain) {
  RegisterSet saved = 0;
  for (const Link& link : chain) {
    for (const Operation code : link.info.operations()) {
      saved |=
          code.kind == Operation::kSave && code.slots == 3 && link.info.version != 3 ? gpr_bit(code.info) : 0;
    }
  }
  return saved;
}

/// What it takes to read the records for `rva`, as a set of UNSPOOL_LACKS_*.
uint32_t needs_of_records(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  const std::vector<Link> chain = chain_at(module, rva);
  uint32_t needs = 0;
  const auto add = [&](uint32_t need, bool applies) { needs |= applies ? need : 0; };
  add(UNSPOOL_LACKS_INDIRECT_ENTRIES, row != nullptr && row->is_indirect());
  add(UNSPOOL_LACKS_CHAINS, chain.size() > 1);
  for (const Link& link : chain) {
    add(UNSPOOL_LACKS_VERSION_2, link.info.version == 2);
    add(UNSPOOL_LACKS_VERSION_3, link.info.version == 3);
  }
  return needs;
}

/// If the code at `rva` looks like an epilog that ends in a direct jump, only the records of this target
/// tell whether it is one.
std::optional<Rva> target_to_look_up(const Module& module, Rva rva) {
  EpilogStep step = decode_epilog_step(module.bytes_at(rva));
  for (bool is_first = true; step.kind == EpilogStep::kPop ||
                             (is_first && (step.kind == EpilogStep::kAdd || step.kind == EpilogStep::kLea));
       is_first = false) {
    rva += step.length;
    step = decode_epilog_step(module.bytes_at(rva));
  }
  return step.kind == EpilogStep::kJump ? std::optional(rva + step.length + static_cast<Rva>(step.amount))
                                        : std::nullopt;
}

}  // namespace

RightAnswer right_answer(const Module& module, const Question& question, const ApxContext& truth) {
  RightAnswer right{{Answer::kUnwound, truth}};
  const UnwindResult<Frame> frame = unwind_frame(module, question.context, StackOfQuestion(question));
  if (!frame) {
    return right;
  }
  right.answer.outputs = kAllOutputs;
  right.answer.establisher_frame = frame->establisher_frame;
  right.answer.found_at = frame->found_at;
  const auto rva = static_cast<Rva>(question.context.rip - module.image_base);
  // Windows 10 restores those without saying from where.
  right.may_omit_pointers = saved_far(chain_at(module, rva));
  if (frame->handler && (frame->handler->flags & question.handler_type) != 0) {
    right.answer.handler = module.image_base + frame->handler->routine;
    right.answer.handler_data = module.image_base + frame->handler->data;
    // Until Windows 10 1809, a function with no codes was tested for an epilog too.
    const Link link = first_link(module, *frame->entry).value();
    right.may_omit_handler = describe_record(link.info).is_empty && match_epilog(module, link, rva);
  }
  // Windows 11 no longer trusts the frame register in an epilog, and gives the return address's slot.
  if (frame->region == Region::kEpilog &&
      describe_record(first_link(module, *frame->entry).value().info).frame_register) {
    right.other_establisher_frame = frame->found_at.rip;
  }
  return right;
}

Judgement judge_answer(const Question& question, const RightAnswer& right, const Answer& answer,
                       RegisterSet compared) {
  if (answer.is_breakdown()) {
    return {.wrong = Aspect::kSurvival, .difference = answer.detail.data()};
  }
  Judgement judgement{.right = aspect_bit(Aspect::kSurvival)};
  if (answer.status != Answer::kUnwound) {
    judgement.wrong = Aspect::kFrame;
    judgement.difference = answer.status == Answer::kGaveUp ? "the unwinder gives up" : answer.detail.data();
    return judgement;
  }
  const Answer& model = right.answer;
  const auto passes = [&](Aspect aspect, bool is_right, RegisterSet registers = 0) {
    if (is_right) {
      judgement.right |= aspect_bit(aspect);
    } else {
      judgement.wrong = aspect;
      judgement.registers = registers;
      judgement.difference = Wording(question, model, answer).describe(aspect, registers);
    }
    return is_right;
  };
  const RegisterSet wrong = wrong_registers(model.caller, answer.caller) & (compared | kRipBit | kRspBit);
  if (!passes(Aspect::kFrame, (wrong & (kRipBit | kRspBit)) == 0, wrong) ||
      !passes(Aspect::kRegisters, wrong == 0, wrong) || (answer.outputs & model.outputs) == 0) {
    return judgement;
  }
  const RegisterSet pointers =
      wrong_pointers(model.found_at, answer.found_at, right.may_omit_pointers) & compared;
  const std::array<std::pair<Aspect, bool>, 4> outputs = {
      {{Aspect::kHandler, answer.handler == model.handler || (answer.handler == 0 && right.may_omit_handler)},
       {Aspect::kHandlerData, answer.handler == 0 || answer.handler_data == model.handler_data},
       {Aspect::kEstablisherFrame, answer.establisher_frame == model.establisher_frame ||
                                       answer.establisher_frame == right.other_establisher_frame},
       {Aspect::kPointers, pointers == 0}}};
  for (const auto& [aspect, is_right] : outputs) {
    const bool is_given = (answer.outputs & aspect_bit(aspect)) != 0;
    if (is_given && !passes(aspect, is_right, aspect == Aspect::kPointers ? pointers : 0)) {
      break;
    }
  }
  // With no handler there is no data that could be right.
  if (answer.handler == 0) {
    judgement.right &= static_cast<Aspects>(~aspect_bit(Aspect::kHandlerData));
  }
  return judgement;
}

bool needs_any(uint32_t lacks, const Module& module, Rva rva, Region region) {
  const bool is_leaf = module.find_entry(rva) == nullptr;
  uint32_t needs = needs_of_records(module, rva);
  const auto add = [&](uint32_t need, bool applies) { needs |= applies ? need : 0; };
  if (const std::optional<Rva> target = target_to_look_up(module, rva)) {
    add(needs_of_records(module, *target), !is_leaf);
  }
  add(UNSPOOL_LACKS_LEAVES, is_leaf);
  add(UNSPOOL_LACKS_PROLOGS, region == Region::kProlog);
  add(UNSPOOL_LACKS_EPILOGS, region == Region::kEpilog);
  for (const Link& link : chain_at(module, rva)) {
    const Description record = describe_record(link.info);
    // A code waits for its offset, whatever the size of the prolog is said to be.
    add(UNSPOOL_LACKS_PROLOGS, region == Region::kBody && rva - link.entry.begin < record.complete_from);
    add(UNSPOOL_LACKS_MACHINE_FRAMES, record.machine_frame.has_value());
  }
  return (needs & lacks) != 0;
}

bool is_malformed_at(const Module& module, Rva rva) {
  const auto has_lints = [&](Rva place) {
    const RuntimeFunction* row = module.find_entry(place);
    return row != nullptr && !lint_entry(module, row - module.table.data()).empty();
  };
  return has_lints(rva) || std::ranges::any_of(chain_at(module, rva),
                                               [&](const Link& link) { return has_lints(link.entry.begin); });
}

}  // namespace unspool
