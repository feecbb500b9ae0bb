#include "emu/explore/handlers.h"

#include <utility>

namespace unspool {
namespace {

/// The most instructions of one range that are read ahead.
constexpr int kLongestSearch = 256;

/// A catch funclet returns where its parent resumes, which it loads with `lea rax, [rip+x]`.
void add_returned_addresses(const FunctionIndex& index, Rva funclet, const Parts& parts,
                            std::vector<Rva>& addresses) {
  const Function* owner = index.owner(funclet);
  if (owner == nullptr) {
    return;
  }
  for (const uint32_t row : owner->rows) {
    const Range range = index.module().table[row].range();
    for (Rva rva = range.begin; range.contains(rva) && index.module().is_code(rva);) {
      const Instruction instruction = parts.decode(rva);
      if (instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.writes(kRax) &&
          instruction.form->memory.rip_relative) {
        addresses.push_back(instruction.reference());
      }
      rva = instruction.next();
    }
  }
}

/// GCC lists ranges without a call only for code that is compiled to let faults throw.
bool holds_call(const Parts& parts, Range return_addresses) {
  Rva rva = return_addresses.begin - 1;
  for (int count = 0; count < kLongestSearch && rva + 1 < return_addresses.end; ++count) {
    const Instruction instruction = parts.decode(rva);
    if (instruction.flows(Flow::kCall)) {
      return true;
    }
    rva = instruction.next();
  }
  return false;
}

/// What would be a funclet, and lies inside the function, is rather where a custom handler resumes it.
void take_funclets_for_pads(const Parts& parts, HandlerData& data) {
  for (const Rva funclet : data.funclets) {
    if (parts.contains(funclet)) {
      data.guards.push_back({parts.around(funclet), funclet});
    }
  }
}

bool may_fault(const Instruction& instruction) {
  const Form& form = *instruction.form;
  if (form.flow == Flow::kReturn || (form.flow == Flow::kJump && form.is_direct)) {
    return false;
  }
  const bool accesses_memory = (form.memory.reads || form.memory.writes) && form.memory.base != kRsp;
  // Compilers put these into epilogs, which then count as body.
  const bool only_clears_vectors = instruction.is(ZYDIS_MNEMONIC_VZEROUPPER) ||
                                   instruction.is(ZYDIS_MNEMONIC_VZEROALL) ||
                                   instruction.is(ZYDIS_MNEMONIC_EMMS);
  return accesses_memory || form.writes_hidden_memory || form.flow == Flow::kTrap ||
         form.flow == Flow::kBreakpoint || (form.effect == Effect::kOpaque && !only_clears_vectors) ||
         instruction.is(ZYDIS_MNEMONIC_DIV) || instruction.is(ZYDIS_MNEMONIC_IDIV);
}

bool is_quiet(const Parts& parts, Range scope) {
  Rva rva = scope.begin;
  for (int count = 0; count < kLongestSearch && rva < scope.end; ++count) {
    const Instruction instruction = parts.decode(rva);
    if (instruction.form == nullptr || instruction.flows(Flow::kCall) || may_fault(instruction)) {
      return false;
    }
    rva = instruction.next();
  }
  return rva >= scope.end;
}

}  // namespace

void Handlers::add(const FunctionIndex& index, const Function& function, const Parts& parts) {
  const bool is_first = !std::exchange(has_own_data_, true);
  if (!function.primary || !function.primary->info.has_handler()) {
    return;
  }
  HandlerData data = read_handler_data(index.module(), *function.primary);
  has_unknown_format_ = has_unknown_format_ || data.format == HandlerData::kUnknown;
  has_call_sites_ = has_call_sites_ || data.format == HandlerData::kLsda;
  const bool is_custom = data.format != HandlerData::kUnknown &&
                         is_custom_handler(index.module(), function.primary->info.handler);
  if (is_custom) {
    take_funclets_for_pads(parts, data);
  }
  for (const HandlerData::Guard& guard : data.guards) {
    if (guard.landing_pad != 0 && index.module().is_code(guard.landing_pad)) {
      const bool is_call_site = data.format == HandlerData::kLsda;
      guards_.push_back({.range = guard.range,
                         .pad = guard.landing_pad,
                         .needs_call = is_call_site && holds_call(parts, guard.range),
                         .is_quiet = !is_call_site && is_quiet(parts, guard.range)});
      has_quiet_guards_ = has_quiet_guards_ || guards_.back().is_quiet;
    }
  }
  std::ranges::stable_sort(guards_, {}, [](const Guard& guard) { return guard.range.begin; });
  Rva reach = 0;
  for (Guard& guard : guards_) {
    guard.reach = reach = std::max(reach, guard.range.end);
  }
  sort_unique(data.catch_funclets);
  continuations_.insert(continuations_.end(), data.continuations.begin(), data.continuations.end());
  for (const Rva funclet : data.catch_funclets) {
    add_returned_addresses(index, funclet, parts, continuations_);
  }
  std::erase_if(continuations_, [&](Rva rva) { return !parts.contains(rva) || rva == function.entry; });
  sort_unique(continuations_);
  if (is_custom) {
    is_guessed_ = true;
    return;
  }
  funclets_.insert(funclets_.end(), data.funclets.begin(), data.funclets.end());
  funclets_.insert(funclets_.end(), data.catch_funclets.begin(), data.catch_funclets.end());
  if (is_first) {
    own_data_ = std::move(data);
  }
}

void Handlers::pads_for(const Instruction& instruction, std::vector<Rva>& pads) const {
  const bool is_call = instruction.flows(Flow::kCall);
  const bool may_raise = is_call || may_fault(instruction);
  if (!may_raise && (!has_quiet_guards_ || instruction.flows(Flow::kReturn))) {
    return;
  }
  // GCC's ranges are shifted by the byte that its personality routine takes off a return address.
  const Rva rva = is_call ? instruction.next() : instruction.rva + (has_call_sites_ ? 1 : 0);
  auto guard = std::ranges::upper_bound(guards_, rva, {}, [](const Guard& one) { return one.range.begin; });
  while (guard != guards_.begin() && std::prev(guard)->reach > rva) {
    --guard;
    if (guard->range.contains(rva) && (is_call || !guard->needs_call) && (may_raise || guard->is_quiet)) {
      pads.push_back(guard->pad);
    }
  }
}

std::vector<Rva> Handlers::all_pads() const {
  std::vector<Rva> pads;
  pads.reserve(guards_.size());
  for (const Guard& guard : guards_) {
    pads.push_back(guard.pad);
  }
  return pads;
}

}  // namespace unspool
