#include "emu/check/handlers/deliveries.h"

#include <fmt/format.h>

#include "emu/check/handlers/described_epilogs.h"
#include "emu/check/handlers/frame_layout.h"
#include "emu/check/leftovers.h"
#include "emu/state/snapshot.h"

namespace unspool {
namespace {

Impact impact_of(const Delivery& delivery) {
  return delivery.is_call() ? Impact::kExceptions : Impact::kFaults;
}

/// Whether the handler would have had something to do.
bool is_wanted(const HandledCode& code, const HandlerData* data, const Delivery& delivery) {
  if (data == nullptr) {
    // A /GS handler only checks the cookie, which MSVC stores late in a prolog that it stretches over calls.
    return delivery.is_call() && !has_stack_cookie(code.graph());
  }
  const auto covers = [&](const HandlerData::Guard& guard) { return guard.range.contains(delivery.pc); };
  return (delivery.is_call() || data->takes_faults) && std::ranges::any_of(data->guards, covers);
}

void check_handler_is_returned(HandledCode& code, const HandlerData* data, const Delivery& delivery) {
  if (code.contains(delivery.pc)) {
    // Until the frame is built, a prolog is what it claims to be. Probes are called there.
    const bool has_frame = delivery.height >= frame_height(describe_record(code.primary().info));
    if (delivery.region == Region::kProlog && has_frame && is_wanted(code, data, delivery)) {
      code.report(Rule::kHandlerSkipped, delivery.rva,
                  "the record counts this as part of the prolog, where the handler is not called",
                  impact_of(delivery));
    } else if (delivery.region == Region::kEpilog && is_wanted(code, data, delivery)) {
      code.report(Rule::kHandlerSkipped, delivery.rva,
                  "the record counts this as part of an epilog, where the handler is not called",
                  impact_of(delivery));
    }
  } else if (delivery.region == Region::kBody && code.graph().parts().contains(delivery.pc) &&
             is_wanted(code, data, delivery)) {
    code.report(Rule::kHandlerSkipped, delivery.rva,
                "this part of the function has a record of its own, which names no handler",
                impact_of(delivery));
  }
}

}  // namespace

void DeliveryLog::note(const Path& path, const Instruction& instruction) {
  // More can only come of a function that is passed very many times, and would say nothing new.
  constexpr size_t kMostDeliveries = 4096;
  const uint8_t frame_register = primary_->info.frame_register;
  if (path.guess != Guess::kNothing || deliveries_.size() == kMostDeliveries ||
      !(path.at_return_address || instruction.flows(Flow::kTrap) || may_fault(instruction, frame_register))) {
    return;
  }
  const Snapshot state(path.state, module_.image_base + path.rva);
  const UnwindResult<Frame> frame = unwind_frame(module_, state.registers(), state);
  // A wrong frame has a finding of its own.
  if (!frame || frame->caller.gpr[kRsp] != kStackTop) {
    return;
  }
  // Only version 3 lets an epilog hold what may fault. A call there has a rule of its own, and a tail jump
  // has left every scope.
  if (frame->region == Region::kEpilog &&
      (path.at_return_address || instruction.flows(Flow::kJump) || instruction.flows(Flow::kReturn) ||
       !frame->entry || !is_in_described_epilog(module_, *frame->entry, path.rva))) {
    return;
  }
  deliveries_.push_back({path.rva, path.at_return_address ? path.history.previous[0] : path.rva,
                         frame->region, frame->handler, frame->establisher_frame,
                         static_cast<int64_t>(kStackTop - state.rsp()) - 8});
  // In version 3, an epilog may start while the whole frame stands.
  if (frame->region == Region::kBody && frame->entry && primary_->info.version != 3) {
    const bool is_primary = frame->entry->begin == primary_->entry.begin;
    steady_ = {is_primary ? frame->entry->begin + primary_->info.prolog_length() : path.rva,
               frame->entry->end};
    base_ = base_of(path);
  }
}

void check_deliveries(HandledCode& code, const HandlerData* data, std::span<const Delivery> deliveries) {
  // GCC's routine resumes at a pad with the registers of the call, and finds nothing through the frame.
  const bool uses_frame = data == nullptr || data->format != HandlerData::kLsda;
  const Delivery* first = nullptr;
  for (const Delivery& delivery : deliveries) {
    if (!delivery.handler) {
      check_handler_is_returned(code, data, delivery);
    } else if (uses_frame && delivery.handler->data == code.primary().info.handler_data()) {
      first = first != nullptr ? first : &delivery;
      if (delivery.establisher_frame != first->establisher_frame) {
        code.report(
            Rule::kEstablisherFrameVaries, delivery.rva,
            fmt::format("the handler is given another establisher frame here than at {:#x}", first->rva),
            impact_of(delivery));
      }
    }
  }
}

}  // namespace unspool
