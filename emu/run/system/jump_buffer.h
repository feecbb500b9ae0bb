#pragma once

#include <algorithm>
#include <span>

#include "emu/machine/records.h"

namespace unspool {

/// A jmp_buf.
struct JumpBuffer {
  static constexpr std::array<Gpr, 9> kOrder = {kRbx, kRsp, kRbp, kRsi, kRdi, kR12, kR13, kR14, kR15};

  uint64_t frame = 0;
  std::array<uint64_t, kOrder.size()> gpr{};
  uint64_t rip = 0;
  uint32_t mxcsr = 0x1f80;
  uint32_t control_word = 0x27f;
  std::array<Xmm, kRegisterCount - kFirstNonvolatileXmm> xmm{};

  static JumpBuffer from(const Context& context, uint64_t frame) {
    JumpBuffer buffer{.frame = frame, .rip = context.rip};
    std::ranges::transform(kOrder, buffer.gpr.begin(), [&](Gpr reg) { return context.gpr[reg]; });
    std::ranges::copy(std::span(context.xmm).subspan(kFirstNonvolatileXmm), buffer.xmm.begin());
    return buffer;
  }

  void load_into(ContextRecord& context) const {
    for (size_t index = 0; index < kOrder.size(); ++index) {
      context.gpr[kOrder[index]] = gpr[index];
    }
    context.rip = rip;
    std::ranges::copy(xmm, context.xmm.begin() + kFirstNonvolatileXmm);
  }
};
static_assert(sizeof(JumpBuffer) == 0x100);

}  // namespace unspool
