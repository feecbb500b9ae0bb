#include "emu/explore/landing_pads.h"

namespace unspool {
namespace {

/// An instruction that moves RSP may be in a prolog or an epilog, where no handler is called.
bool keeps_frame(const Instruction& instruction) {
  return !instruction.writes(kRsp) && !instruction.flows(Flow::kReturn);
}

/// The first call that returns into the range, or else its first instruction that keeps the frame.
std::optional<Rva> trigger_in(const CodeMap& code, Range range) {
  // Nested scopes overlap, so without a limit a hostile table could cost quadratic time.
  constexpr uint32_t kLongestSearch = 4096;
  std::optional<Rva> first;
  const Rva end = range.begin + std::min(range.size(), kLongestSearch);
  // The range holds return addresses, so the call may start up to one instruction before it.
  for (Rva rva = range.begin - 1; rva != end; ++rva) {
    const Site* site = code.find(rva);
    if (site == nullptr || !site->is_swept) {
      continue;
    }
    if (site->instruction.flows(Flow::kCall) && range.contains(site->instruction.next())) {
      return rva;
    }
    // What ends just before the range may belong to another block, so it is only the last resort.
    if ((!first || !range.contains(*first)) && !site->instruction.is_nop() &&
        keeps_frame(site->instruction) && range.contains(site->instruction.next())) {
      first = rva;
    }
  }
  return first;
}

/// A catch funclet returns where its parent resumes, which it loads with `lea rax, [rip+x]`.
void add_returned_addresses(const FunctionIndex& index, Rva funclet, Decoder& decoder,
                            std::vector<Rva>& addresses) {
  const Function* owner = index.owner(funclet);
  if (owner == nullptr) {
    return;
  }
  for (const uint32_t row : owner->rows) {
    const Range range = index.module().table[row].range();
    for (Rva rva = range.begin; range.contains(rva) && index.module().is_code(rva);) {
      const Instruction instruction = decoder.decode(index.module(), rva);
      if (instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.writes(kRax) &&
          instruction.form->memory.rip_relative) {
        addresses.push_back(instruction.reference());
      }
      rva = instruction.next();
    }
  }
}

/// The frame of a C++ function is the same wherever it can throw, so any such place will do.
std::optional<Rva> any_trigger(const Link& primary, const HandlerData& data, const CodeMap& code) {
  const Range body{primary.entry.begin + primary.info.prolog_size + 1, primary.entry.end};
  for (const HandlerData::Guard& guard : data.guards) {
    const std::optional<Rva> trigger =
        body.contains(guard.range.begin) ? trigger_in(code, guard.range) : std::nullopt;
    if (trigger && code.find(*trigger)->instruction.flows(Flow::kCall)) {
      return trigger;
    }
  }
  return trigger_in(code, body);
}

}  // namespace

std::vector<LandingPad> find_landing_pads(const FunctionIndex& index, const Link& primary,
                                          const HandlerData& data, const CodeMap& code, Decoder& decoder) {
  std::vector<LandingPad> pads;
  for (const HandlerData::Guard& guard : data.guards) {
    if (code.in_parts(guard.landing_pad)) {
      if (const std::optional<Rva> trigger = trigger_in(code, guard.range)) {
        pads.push_back({*trigger, guard.landing_pad});
      }
    }
  }
  std::vector<Rva> continuations = data.continuations;
  std::vector<Rva> funclets = data.catch_funclets;
  std::ranges::sort(funclets);
  funclets.erase(std::unique(funclets.begin(), funclets.end()), funclets.end());
  for (const Rva funclet : funclets) {
    add_returned_addresses(index, funclet, decoder, continuations);
  }
  std::erase_if(continuations, [&](Rva rva) { return !code.in_parts(rva) || rva == primary.entry.begin; });
  if (const std::optional<Rva> trigger =
          continuations.empty() ? std::nullopt : any_trigger(primary, data, code)) {
    for (const Rva continuation : continuations) {
      pads.push_back({*trigger, continuation});
    }
  }
  return pads;
}

}  // namespace unspool
