#include "emu/check/comparison.h"

#include <fmt/format.h>

namespace unspool {
namespace {

unsigned number_of(RegisterSet one) {
  return static_cast<unsigned>(std::countr_zero(one));
}

unsigned xmm_number(RegisterSet one) {
  return number_of(one) - kRegisterCount + kFirstNonvolatileXmm;
}

bool is_gpr(RegisterSet one) {
  return number_of(one) < kRegisterCount;
}

bool is_apx(RegisterSet one) {
  return (one & kApxBits) != 0;
}

std::string describe_register(const ApxContext& truth, const Snapshot& state, const Frame& frame,
                              RegisterSet one) {
  const std::string name =
      one == kRipBit ? "the return address" : fmt::format("caller's {}", register_name(one));
  const uint64_t read_at = location_of(one, frame.found_at);
  const std::optional<uint64_t> saved_at = state.find(value_of(one, truth));
  const std::string tables = read_at != 0
                                 ? fmt::format("the tables read [{}]", stack_position(read_at, state))
                                 : "the tables do not restore it";
  if (saved_at) {
    return fmt::format("{} is at [{}], {}", name, stack_position(*saved_at, state), tables);
  }
  const bool in_register = one != kRipBit && (differing_nonvolatiles(truth, state.registers()) & one) == 0;
  return fmt::format("{} is {}, {}", name, in_register ? "only in the register" : "not on the stack", tables);
}

}  // namespace

RegisterSet restored_by(const Frame& frame) {
  RegisterSet restored = differing_nonvolatiles(frame.found_at.apx, {});
  for (const Gpr reg : kNonvolatileGprs) {
    restored |= frame.found_at.gpr[reg] != 0 ? gpr_bit(reg) : 0;
  }
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    restored |= frame.found_at.xmm[reg] != 0 ? xmm_bit(reg) : 0;
  }
  return restored;
}

RegisterSet leading_register(RegisterSet set) {
  if ((set & kRspBit) != 0) {
    return kRspBit;
  }
  return (set & kRipBit) != 0 ? kRipBit : set & (~set + 1);
}

std::string_view register_name(RegisterSet one) {
  if (one == kRipBit) {
    return "the return address";
  }
  return is_gpr(one) || is_apx(one) ? gpr_name(number_of(one)) : xmm_name(xmm_number(one));
}

uint64_t value_of(RegisterSet one, const Context& context) {
  if (one >= kRipBit) {
    return one == kRipBit ? context.rip : 0;
  }
  return is_gpr(one) ? context.gpr[number_of(one)] : context.xmm[xmm_number(one)].low;
}

uint64_t value_of(RegisterSet one, const ApxContext& context) {
  return is_apx(one) ? context.apx[number_of(one) - kR30]
                     : value_of(one, static_cast<const Context&>(context));
}

uint64_t location_of(RegisterSet one, const Locations& locations) {
  if (one >= kRipBit) {
    return one == kRipBit ? locations.rip : locations.apx[number_of(one) - kR30];
  }
  return is_gpr(one) ? locations.gpr[number_of(one)] : locations.xmm[xmm_number(one)];
}

std::string stack_position(uint64_t address, uint64_t rsp) {
  if (!is_stack_address(address)) {
    return "no stack address";
  }
  const auto offset = static_cast<int64_t>(address - rsp);
  return offset == 0 ? "rsp" : fmt::format("rsp{:+#x}", offset);
}

std::string stack_position(uint64_t address, const Snapshot& state) {
  if (is_stack_address(address) && !state.has_fixed_rsp()) {
    // The distance from RSP is made up, so count from where the stack began.
    return fmt::format("top{:+#x}", static_cast<int64_t>(address - kStackTop));
  }
  return stack_position(address, state.rsp());
}

std::string describe_difference(const ApxContext& truth, const Snapshot& state, const Frame& frame,
                                RegisterSet wrong) {
  const RegisterSet leader = leading_register(wrong);
  if (leader != kRspBit) {
    const int others = std::popcount(wrong) - 1;
    return describe_register(truth, state, frame, leader) +
           (others > 0 ? fmt::format(" (and {} more)", others) : "");
  }
  if (!state.has_fixed_rsp()) {
    return "RSP depends on the inputs here, and the tables do not find the caller's";
  }
  return fmt::format("caller's RSP is {}, the tables give {}", stack_position(truth.gpr[kRsp], state),
                     stack_position(frame.caller.gpr[kRsp], state));
}

Observation observe(const ApxContext& truth, Rva rva, const Snapshot& state, const Frame& frame,
                    RegisterSet wrong) {
  Observation observation;
  observation.rva = rva;
  observation.region = frame.region;
  observation.true_rsp = stack_position(truth.gpr[kRsp], state);
  observation.unwound_rsp = stack_position(frame.caller.gpr[kRsp], state);
  if (frame.handler) {
    observation.handler = frame.handler->routine;
    observation.establisher_frame = stack_position(frame.establisher_frame, state);
  }
  for (RegisterSet one = 1; one != 0; one = one == kRipBit ? gpr_bit(kR30) : one << 1U) {
    const std::string_view name = one == kRipBit ? "rip" : register_name(one);
    if (const uint64_t location = location_of(one, frame.found_at); location != 0 && one != kRspBit) {
      observation.unwound_slots.push_back({name, stack_position(location, state)});
    }
    if (const std::optional<uint64_t> location = state.find(value_of(one, truth));
        location && one != kRspBit) {
      observation.true_slots.push_back({name, stack_position(*location, state)});
    }
  }
  if (wrong != 0) {
    observation.difference = describe_difference(truth, state, frame, wrong);
  }
  return observation;
}

bool counts_as_body(const Module& module, const State& state, Rva rva) {
  const Snapshot snapshot(state, module.image_base + rva);
  const UnwindResult<Frame> frame = unwind_frame(module, snapshot.registers(), snapshot);
  return frame && frame->region == Region::kBody;
}

}  // namespace unspool
