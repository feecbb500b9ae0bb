#include "emu/check/handlers/handler_check.h"

#include <fmt/format.h>

#include "emu/check/handlers/frame_layout.h"
#include "emu/check/handlers/ranges.h"
#include "emu/check/handlers/targets.h"

namespace unspool {
namespace {

/// The lint warns of such a handler. It is an error where an exception leads Windows to call it.
void report_uncallable_handler(HandledCode& code) {
  for (const Site& site : code.graph().sites()) {
    const Instruction& instruction = site.instruction;
    const bool is_call = instruction.flows(Flow::kCall);
    const bool may_raise = is_call || instruction.flows(Flow::kTrap) || code.may_fault(instruction);
    const Rva rva = is_call ? instruction.next() : instruction.rva;
    if (site.is_visited && may_raise && code.contains(rva) && !code.is_in_prolog(rva)) {
      code.report(Rule::kHandlerNotExecutable, instruction.rva,
                  fmt::format("an exception here goes to the handler at {:#x}, which cannot be executed",
                              code.primary().info.handler),
                  is_call ? Impact::kExceptions : Impact::kFaults);
    }
  }
}

void report_flaws(HandledCode& code, const HandlerData& data) {
  constexpr std::array kRuleOfFlaw = {Rule::kHandlerDataMalformed, Rule::kHandlerRangeOrder,
                                      Rule::kHandlerRangeOutside, Rule::kHandlerBadState,
                                      Rule::kHandlerBadTarget};
  static_assert(kRuleOfFlaw.size() == HandlerData::Flaw::kTarget + 1);
  // A catch funclet would repeat what is said of its parent.
  if (data.is_for_funclet && data.format == HandlerData::kCxx3) {
    return;
  }
  for (const HandlerData::Flaw& flaw : data.flaws) {
    code.report(kRuleOfFlaw[flaw.kind], code.entry(), fmt::format(fmt::runtime(flaw.text), flaw.value));
  }
}

void check_slot(HandledCode& code, Decoder& decoder, const HandlerData::Slot& slot) {
  const Function* owner = code.index().owner(slot.funclet != 0 ? slot.funclet : code.entry());
  if (owner == nullptr || !owner->primary) {
    return;
  }
  if (!frame_holds(owner->primary->info, slot)) {
    code.report(Rule::kHandlerBadFrameOffset, code.entry(),
                fmt::format("{} is at offset {:#x}, which is neither a local nor an argument of the frame",
                            slot.name, slot.offset));
  } else if (const std::optional<int64_t> stored =
                 find_slot_store(code.module(), decoder, *owner->primary, slot);
             stored && *stored != slot.offset) {
    code.report(Rule::kHandlerBadFrameOffset, code.entry(),
                fmt::format("{} is stored at offset {:#x}, and the handler looks for it at {:#x}", slot.name,
                            *stored, slot.offset));
  }
}

void check_cookie(HandledCode& code, Decoder& decoder, const HandlerData::Cookie& cookie) {
  const std::optional<CookieStore> store = find_cookie_store(code.module(), decoder, code.primary());
  if (cookie.alignment == 0 && store && store->offset && *store->offset != cookie.offset) {
    code.report(
        Rule::kHandlerBadFrameOffset, store->rva,
        fmt::format("the stack cookie is stored at offset {:#x}, and the handler looks for it at {:#x}",
                    *store->offset, cookie.offset));
  }
  // The frame is aligned to 16 already, and anything more depends on where the stack is.
  const int64_t lowest =
      int64_t{cookie.base} + cookie.offset - std::max<int64_t>(int64_t{cookie.alignment} - 16, 0);
  check_slot(code, decoder, {"the stack cookie", lowest, 8});
}

void check_data(HandledCode& code, Decoder& decoder, const HandlerData& data) {
  report_flaws(code, data);
  // Whatever else was read may be no part of the data.
  if (data.has_flaw(HandlerData::Flaw::kMalformed)) {
    return;
  }
  check_handler_ranges(code, data);
  check_handler_targets(code, data);
  for (const HandlerData::Slot& slot : data.slots) {
    // A funclet's other slots are in the frame of its parent, which it does not name.
    if (!data.is_for_funclet || (slot.funclet != 0 && data.format == HandlerData::kCxx4)) {
      check_slot(code, decoder, slot);
    }
  }
  if (data.cookie && !data.is_for_funclet) {
    check_cookie(code, decoder, *data.cookie);
  }
}

}  // namespace

HandlerReport check_handlers(const FunctionIndex& index, const HandlerRoutines& routines, Decoder& decoder,
                             const Function& function, const FlowGraph& graph,
                             std::span<const Delivery> deliveries) {
  HandlerReport report;
  const auto check = [&](const Function& piece) {
    if (!piece.primary || !piece.primary->info.has_handler()) {
      return;
    }
    HandledCode code(index, piece, graph, report.findings);
    const auto own_deliveries = &piece == &function ? deliveries : std::span<const Delivery>();
    const Rva routine = piece.primary->info.handler;
    if (!is_callable(index.module(), routine)) {
      report_uncallable_handler(code);
    } else if (const std::optional<HandlerLayout> layout = routines.layout_of(routine)) {
      const HandlerData data = read_handler_data(index.module(), *piece.primary, *layout);
      check_data(code, decoder, data);
      check_deliveries(code, &data, own_deliveries);
    } else {
      check_deliveries(code, nullptr, own_deliveries);
      report.has_unchecked_data = true;
    }
  };
  check(function);
  for (const Function* fragment : graph.fragments()) {
    check(*fragment);
  }
  for (Finding& finding : report.findings) {
    sort_unique(finding.rvas);
  }
  return report;
}

}  // namespace unspool
