#include "emu/explore/callees.h"

#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

constexpr unsigned kDeepest = 3;
/// Helpers with a convention of their own are small.
constexpr uint32_t kLargestCallee = 0x1000;
constexpr unsigned kHomeSlots = kHomeAreaSize / 8;

/// An object only has the name of a function that the linker will supply.
CallEffects effects_by_name(std::string_view name) {
  CallEffects effects;
  if (name == "__security_check_cookie") {
    effects = Callees::probe_effects();
    effects.gprs_kept &= static_cast<uint16_t>(~gpr_bit(kRcx));
  }
  return effects;
}

/// Control Flow Guard's check is called through a read-only pointer. The loader may replace the image's own
/// routine, but only with one of the same convention.
std::optional<Rva> destination_of(const Module& module, const Instruction& transfer) {
  // The linker may replace a weak symbol's default.
  if (module.is_weak_reference(transfer.form->is_direct ? transfer.next() - 4 : transfer.reference())) {
    return std::nullopt;
  }
  if (transfer.form->is_direct) {
    return transfer.target();
  }
  const Section* section =
      transfer.form->memory.rip_relative ? module.section_at(transfer.reference()) : nullptr;
  if (section == nullptr || section->writable || module.import_at(transfer.reference()) != nullptr) {
    return std::nullopt;
  }
  return module.to_rva(field<uint64_t>(module.bytes_at(transfer.reference()), 0));
}

}  // namespace

/// Watches which of the caller's values are still there wherever a callee leaves.
class Callees::Study final : public Observer {
 public:
  Study(Callees& callees, unsigned depth)
      : callees_(callees), depth_(depth), start_(make_entry(EntryKind::kCall).state) {
    for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
      start_.gpr_tags[reg].kind = reg == kRsp ? Kind::kKnown : Kind::kCallers;
      start_.xmm_kinds[reg] = {Kind::kCallers, Kind::kCallers};
    }
    for (unsigned slot = 0; slot < kHomeSlots; ++slot) {
      start_.stack.store(home_slot(slot), 8, {scramble(home_slot(slot)), 0, Kind::kCallers});
    }
  }

  CallEffects run(const Function& function) {
    Explorer explorer(callees_.index_, callees_.bench_, function, {.step_budget = kLargestCallee});
    code_ = &explorer.code();
    const Exploration found = explorer.run(function.start, start_, *this);
    if (found.out_of_budget || found.invalid_at || found.unresolved_at) {
      return {};
    }
    if (!kept_.returns) {
      const CallEffects never_returns{.home_slots_kept = kept_.home_slots_kept, .returns = false};
      return found.unreached.empty() ? never_returns : CallEffects{};
    }
    // A callee that breaks the convention is its own finding, not its caller's.
    kept_.gprs_kept |= CallEffects::kNonvolatileGprMask;
    kept_.xmms_kept |= CallEffects::kNonvolatileXmmMask;
    return kept_;
  }

  /// The caller's frame may be unwound while the callee runs, and also if it never returns.
  bool visit(Path& path, const Instruction& /*instruction*/) override {
    for (unsigned slot = 0; slot < kHomeSlots; ++slot) {
      if (path.state.stack.value_at(home_slot(slot)) != start_.stack.value_at(home_slot(slot))) {
        kept_.home_slots_kept &= static_cast<uint8_t>(~(1U << slot));
      }
    }
    return true;
  }

  CallEffects effects_of(const Instruction& call) override {
    return is_stack_probe(call, *code_) ? probe_effects() : callees_.learn(call, depth_ + 1);
  }

  void leave(const Path& path, const Instruction& instruction) override {
    if (!instruction.flows(Flow::kReturn)) {
      const CallEffects tail = callees_.learn(instruction, depth_ + 1);
      kept_.home_slots_kept &= tail.home_slots_kept;
      if (!tail.returns) {
        return;
      }
      kept_.gprs_kept &= tail.gprs_kept;
      kept_.xmms_kept &= tail.xmms_kept;
    }
    const State& state = path.state;
    kept_.returns = true;
    const bool pops_arguments = instruction.flows(Flow::kReturn) && instruction.immediate != 0;
    kept_.moves_stack = kept_.moves_stack || state.rsp() != start_.rsp() || pops_arguments;
    for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
      const auto others = static_cast<uint16_t>(~(1U << reg));
      kept_.gprs_kept &=
          state.registers.gpr[reg] == start_.registers.gpr[reg] ? uint16_t{UINT16_MAX} : others;
      kept_.xmms_kept &=
          state.registers.xmm[reg] == start_.registers.xmm[reg] ? uint16_t{UINT16_MAX} : others;
    }
  }

 private:
  uint64_t home_slot(unsigned slot) const { return start_.rsp() + 8 + (uint64_t{slot} * 8); }

  Callees& callees_;
  unsigned depth_;
  State start_;
  CodeMap* code_ = nullptr;
  CallEffects kept_{
      .gprs_kept = UINT16_MAX, .xmms_kept = UINT16_MAX, .home_slots_kept = 0xf, .returns = false};
};

CallEffects Callees::learn(const Instruction& transfer, unsigned depth) {
  const Module& module = index_.module();
  const std::optional<Rva> destination = destination_of(module, transfer);
  if (!destination || depth == kDeepest) {
    return {};
  }
  const Rva target = *destination;
  if (!module.is_code(target)) {
    const Import* import = module.import_at(target);
    return effects_by_name(import != nullptr ? import->name : "");
  }
  if (const auto known = known_.find({target, depth}); known != known_.end()) {
    return known->second;
  }
  const Function bare{.entry = target};
  const Function* owner = index_.owner(target);
  const Function& callee = owner != nullptr && owner->start == target ? *owner : bare;
  const bool small = !callee.primary || callee.primary->entry.range().size() <= kLargestCallee;
  const CallEffects effects = small ? Study(*this, depth).run(callee) : CallEffects{};
  known_.emplace(std::pair(target, depth), effects);
  return effects;
}

bool Callees::is_stack_probe(const Instruction& call, CodeMap& code) {
  // Schedulers put a few unrelated instructions between the two.
  constexpr int kWindow = 4;
  Rva rva = call.next();
  for (int count = 0; count < kWindow; ++count) {
    const Instruction& next = code.at(rva).instruction;
    if (!next.flows(Flow::kNext) || next.writes(kRax)) {
      return false;
    }
    if (next.writes(kRsp)) {
      return next.is(ZYDIS_MNEMONIC_SUB) && next.form->second.is_gpr(kRax);
    }
    rva = next.next();
  }
  return false;
}

CallEffects Callees::probe_effects() {
  return {.gprs_kept = static_cast<uint16_t>(~(gpr_bit(kR10) | gpr_bit(kR11))),
          .xmms_kept = UINT16_MAX,
          .home_slots_kept = 0xf};
}

}  // namespace unspool
