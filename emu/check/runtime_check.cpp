#include "emu/check/runtime_check.h"

#include "emu/check/calls/call_check.h"

namespace unspool {

RuntimeReport RuntimeCheck::finish(RuntimeKnowledge& knowledge, Workbench& bench, Callees& callees,
                                   std::span<const Finding> known) const {
  HandlerReport handlers = check_handlers(index_, knowledge.routines, bench.decoder, function_,
                                          stack_.graph(), deliveries_.deliveries());
  RuntimeReport report{std::move(handlers.findings), handlers.has_unchecked_data};
  // Code that is entered with a frame has another RSP than a call would give it.
  const bool is_called = !function_.primary || !describe_record(function_.primary->info).starts_with_frame;
  if (is_ordinary_ && is_called) {
    CalleeNeeds needs(index_, bench, callees, knowledge.habits);
    std::ranges::move(check_stack_use(stack_, function_, needs, known), std::back_inserter(report.findings));
  }
  return report;
}

}  // namespace unspool
