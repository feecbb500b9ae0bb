#include "fuzz/paths/layout.h"

namespace unspool::paths {
namespace {

constexpr std::array<Gpr, 4> kIncoming = {kRcx, kRdx, kR8, kR9};

void plan_features(Choices& choices, Layout& layout) {
  layout.has_calls = choices.below(3) != 0;
  if (layout.has_calls) {
    layout.handler = choices.pick({Layout::kNoHandler, Layout::kScopeTable, Layout::kLsda});
  }
  // An LSDA counts from the start of one entry.
  layout.has_chains = choices.below(3) != 0 && layout.handler != Layout::kLsda;
  layout.version = choices.one_in(6) ? 2 : 1;
  if (choices.below(5) < 3) {
    return;
  }
  layout.frame_register = choices.pick({kRbp, kRbp, kRbp, kRbx, kR13, kR14});
  layout.is_dynamic = choices.below(4) != 0;
  layout.sets_frame_early = choices.one_in(4);
  if (layout.is_dynamic) {
    layout.realignment = choices.pick({0U, 0U, 0U, 0U, 32U, 64U});
  }
}

Save take_save(Choices& choices, Layout& layout, bool is_xmm) {
  return {is_xmm ? choices.take(layout.unsaved_xmm) : uint8_t{choices.take(layout.unsaved)}, is_xmm};
}

/// Takes at most seven general registers, so that one is left to slip on.
void plan_saves(Choices& choices, Layout& layout) {
  if (layout.frame_register) {
    std::erase(layout.unsaved, *layout.frame_register);
    layout.pushes.push_back(*layout.frame_register);
  }
  for (unsigned count = choices.below(4); count > 0; --count) {
    // String stores need RDI.
    const Gpr pushed = count == 2 ? kRdi : choices.pick(layout.unsaved);
    if (std::erase(layout.unsaved, pushed) > 0) {
      layout.pushes.push_back(pushed);
      layout.spare.push_back(pushed);
    }
  }
  // The offset of a save cannot lie below the frame register's base.
  if (layout.sets_frame_early) {
    return;
  }
  for (unsigned count = choices.pick({0U, 0U, 1U, 2U}); count > 0; --count) {
    layout.saves.push_back(take_save(choices, layout, true));
  }
  if (choices.one_in(2)) {
    const Save save = take_save(choices, layout, false);
    (choices.one_in(2) ? layout.home_saves : layout.saves).push_back(save);
    layout.spare.push_back(static_cast<Gpr>(save.number));
  }
  for (unsigned count = layout.has_chains ? choices.below(3) : 0; count > 0; --count) {
    const bool is_xmm = choices.one_in(4);
    layout.late_saves.push_back(take_save(choices, layout, is_xmm));
  }
}

void plan_variables(Choices& choices, Layout& layout) {
  for (unsigned which = 0; which < kVariableCount; ++which) {
    const bool wants_register = choices.below(3) != 2;
    const auto spare = std::ranges::find_if(layout.spare, [](Gpr number) { return number != kRdi; });
    if (wants_register && !layout.has_calls && which < kIncoming.size()) {
      layout.variable_registers[which] = kIncoming[which];
    } else if (wants_register && spare != layout.spare.end() && choices.one_in(2)) {
      layout.variable_registers[which] = *spare;
      layout.spare.erase(spare);
    }
  }
}

void plan_offsets(Choices& choices, Slips& slips, Layout& layout) {
  layout.buffer_slots = choices.pick({2U, 4U, 4U, 8U, 32U});
  bool variables_above = choices.one_in(5);
  uint32_t offset = layout.has_calls ? 32 : 0;
  if (layout.has_calls && slips.here(Slip::kNoHomeArea)) {
    // A callee that overwrote a variable would open paths that no input stands for.
    variables_above = true;
    layout.buffer_slots = 2;
    offset = 0;
  }
  layout.variables = offset;
  offset += variables_above ? 0 : 8 * kVariableCount;
  // Any padding goes below the buffer, so that the buffer ends where the saves begin.
  layout.buffer = static_cast<uint32_t>(align_up(offset, 16));
  const bool has_moves = !layout.saves.empty() || !layout.late_saves.empty();
  layout.buffer += !has_moves && layout.pushes.size() % 2 == 0 ? 8U : 0U;
  offset = layout.buffer + (8 * layout.buffer_slots);
  for (std::vector<Save>* list : {&layout.saves, &layout.late_saves}) {
    for (Save& save : *list) {
      save.offset = static_cast<uint32_t>(align_up(offset, save.size()));
      offset = save.offset + save.size();
    }
  }
  layout.allocation = offset;
  layout.allocation += layout.return_address() % 16 == 0 ? 8U : 0U;
  offset = layout.return_address() + 8;
  for (Save& save : layout.home_saves) {
    save.offset = offset;
    offset += 8;
  }
  if (variables_above) {
    layout.variables = offset;
  }
  const uint32_t wanted_offset = 16 * choices.below(9);
  layout.frame_offset =
      layout.sets_frame_early ? layout.allocation : std::min(wanted_offset, layout.allocation / 16 * 16);
}

}  // namespace

Operand Layout::local(int64_t offset, uint16_t size) const {
  return frame_register ? mem(*frame_register, offset - frame_offset, size) : mem(kRsp, offset, size);
}

Operand Layout::element(int64_t offset, Gpr index) const {
  return scaled(frame_register.value_or(kRsp), index, 8, local(offset).mem.displacement, 8);
}

Operand Layout::variable(Variable which, uint16_t size) const {
  if (const std::optional<Gpr> holder = variable_registers[which]) {
    return size == 8 ? reg(*holder) : reg32(*holder);
  }
  return local(variables + (8 * which), size);
}

Layout plan_layout(Choices& choices, Slips& slips) {
  Layout layout;
  layout.unsaved.assign(kNonvolatileGprs.begin(), kNonvolatileGprs.end());
  for (uint8_t number = kFirstNonvolatileXmm; number < kRegisterCount; ++number) {
    layout.unsaved_xmm.push_back(number);
  }
  layout.has_frame = choices.below(16) != 0;
  if (layout.has_frame) {
    plan_features(choices, layout);
    plan_saves(choices, layout);
    plan_offsets(choices, slips, layout);
  } else {
    // The home area, and the arguments on the stack.
    layout.variables = 8;
  }
  plan_variables(choices, layout);
  return layout;
}

}  // namespace unspool::paths
