#include "emu/check/calls/guard_page.h"

#include <fmt/format.h>

#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

/// By how much `sub`, `add` or `lea` lowers a register. Zero for other instructions.
int64_t decrement_of(const Instruction& instruction) {
  const Form* form = instruction.form;
  if (form == nullptr || form->first.kind != Operand::kGpr) {
    return 0;
  }
  if (form->effect == Effect::kLoadAddress) {
    return form->first.is_gpr(form->memory.base) ? -int64_t{instruction.displacement} : 0;
  }
  if (instruction.is(ZYDIS_MNEMONIC_SUB)) {
    return instruction.immediate;
  }
  return instruction.is(ZYDIS_MNEMONIC_ADD) ? -instruction.immediate : 0;
}

/// An inline probe may start from the thread's stack limit, and skip the pages that are there already.
bool reads_stack_limit(const Instruction& instruction) {
  constexpr int32_t kStackLimit = 0x10;
  return instruction.form != nullptr && instruction.form->memory.segment == MemoryOperand::kGs &&
         instruction.displacement == kStackLimit;
}

bool allocates_by_register(const Instruction& instruction) {
  return instruction.is(ZYDIS_MNEMONIC_SUB) && instruction.form->first.is_gpr(kRsp) &&
         instruction.form->second.kind == Operand::kGpr;
}

/// Given the registers that an argument may make as large as it likes, gives those after an instruction.
uint32_t unbounded_after(const Instruction& instruction, uint32_t before) {
  const Form& form = *instruction.form;
  if (form.flow == Flow::kCall) {
    return before & CallEffects::kNonvolatileGprMask;
  }
  if (instruction.is(ZYDIS_MNEMONIC_CMP) && (form.gprs_in & before) != 0) {
    return 0;
  }
  uint32_t inputs = form.gprs_in;
  for (const uint8_t reg : {form.memory.base, form.memory.index}) {
    inputs |= form.effect == Effect::kLoadAddress && reg < kGprCount ? gpr_bit(reg) : 0;
  }
  constexpr std::array kGrowing = {ZYDIS_MNEMONIC_MOV, ZYDIS_MNEMONIC_MOVSXD, ZYDIS_MNEMONIC_CDQE,
                                   ZYDIS_MNEMONIC_LEA, ZYDIS_MNEMONIC_ADD,    ZYDIS_MNEMONIC_INC,
                                   ZYDIS_MNEMONIC_SHL, ZYDIS_MNEMONIC_IMUL};
  const bool rounds =
      (instruction.is(ZYDIS_MNEMONIC_AND) && instruction.immediate < 0) ||
      (instruction.is(ZYDIS_MNEMONIC_SHR) && instruction.immediate > 0 && instruction.immediate <= 6);
  const bool passes_on =
      (inputs & before) != 0 && (rounds || std::ranges::count(kGrowing, form.mnemonic) > 0);
  return passes_on ? before | form.gprs_out : before & ~form.gprs_out;
}

/// Likewise for the registers from which such a size has been taken away, as from a copy of RSP.
uint32_t lowered_after(const Instruction& instruction, uint32_t sizes, uint32_t before) {
  const Form& form = *instruction.form;
  const auto is_in = [](uint32_t registers, const Operand& operand) {
    return operand.kind == Operand::kGpr && (registers & gpr_bit(operand.reg)) != 0;
  };
  const bool subtracts = instruction.is(ZYDIS_MNEMONIC_SUB);
  const bool lowers = (instruction.is(ZYDIS_MNEMONIC_NEG) && is_in(sizes, form.first)) ||
                      (subtracts && is_in(sizes, form.second) && !is_in(sizes, form.first)) ||
                      (subtracts && is_in(before, form.first) && form.second.kind == Operand::kImmediate);
  return lowers ? before | form.gprs_out : unbounded_after(instruction, before);
}

/// Whether it rounds RSP down to a multiple of more than a page.
bool realigns_far(const Instruction& instruction) {
  return instruction.is(ZYDIS_MNEMONIC_AND) && instruction.form->first.is_gpr(kRsp) &&
         instruction.immediate < -kStackPageSize;
}

Finding unprobed(const Instruction& instruction, std::string_view cause) {
  return {.rule = Rule::kMissingStackProbe,
          .impact = Impact::kExecution,
          .message = fmt::format("{}, and nothing probes the pages in between", cause),
          .rvas = {instruction.rva}};
}

class GuardPageCheck {
 public:
  GuardPageCheck(const StackLog& log, const Function& function, const CalleeNeeds& needs)
      : log_(log), sites_(log.graph().sites()), function_(function), needs_(needs) {}

  std::optional<Finding> check_fixed_frames() {
    has_loop_ = std::ranges::any_of(log_.uses(), &StackUse::wanders) && has_page_steps();
    spread_depths();
    Finding finding{.rule = Rule::kMissingStackProbe, .impact = Impact::kExecution};
    for (SiteId id = 0; id < sites_.size(); ++id) {
      const std::optional<Place> place = touched_by(id);
      const std::optional<int64_t> address = place ? log_.height_of(*place) : std::nullopt;
      if (!address || !lowest_[id] || !skips_guard(*address, *lowest_[id])) {
        continue;
      }
      const Rva rva = sites_[id].instruction.rva;
      if (finding.rvas.empty() || rva < finding.rvas.front()) {
        finding.rvas = {rva};
        finding.message = fmt::format(
            "this may lie {:#x} bytes below the lowest page that has been touched, which is beyond the guard "
            "page",
            wrapping_subtract(*lowest_[id], *address));
      }
    }
    return finding.rvas.empty() ? std::nullopt : std::optional(finding);
  }

  /// Follows the arguments down the first way through the function, to an allocation of that size. Where a
  /// size comes from elsewhere it is mostly small, for reasons that the code does not show.
  std::optional<Finding> check_open_allocations() const {
    if (has_any_probe()) {
      return std::nullopt;
    }
    uint32_t sizes = gpr_bit(kRcx) | gpr_bit(kRdx) | gpr_bit(kR8) | gpr_bit(kR9);
    uint32_t lowered = 0;
    for (SiteId id = log_.graph().find(function_.start); id != kNoIndex && sites_[id].is_visited;
         id = sites_[id].next) {
      const Instruction& instruction = sites_[id].instruction;
      lowered = lowered_after(instruction, sizes, lowered);
      if ((lowered & gpr_bit(kRsp)) != 0 && (allocates_by_register(instruction) || !log_.has_other_stack())) {
        return unprobed(instruction, "an argument decides how far this lowers RSP");
      }
      sizes = unbounded_after(instruction, sizes) & ~gpr_bit(kRsp);
    }
    return std::nullopt;
  }

  std::optional<Finding> check_realignments() const {
    for (const StackUse& use : log_.uses()) {
      if (const Instruction& instruction = sites_[use.site].instruction; realigns_far(instruction)) {
        return has_any_probe()
                   ? std::nullopt
                   : std::optional(unprobed(instruction, "this may lower RSP by more than a page"));
      }
    }
    return std::nullopt;
  }

 private:
  static constexpr int64_t kEverything = INT64_MIN;

  static bool skips_guard(int64_t address, int64_t lowest) {
    return lowest >= kEverything + (2 * kStackPageSize) && address < lowest - kStackPageSize;
  }

  /// Which probe serves which allocation is not followed: any one in the function is taken to serve all.
  bool has_any_probe() const {
    const auto is_probe_call = [this](const CallSite& call) { return is_probe(call); };
    const auto reads_limit = [](const Site& site) { return reads_stack_limit(site.instruction); };
    // MKL allocates first, and then touches RSP plus each multiple of a page.
    const auto touches_page = [](const StackUse& use) {
      const int64_t distance =
          use.size != 0 && use.rsp.area != 0 ? use.address.above(use.rsp).value_or(0) : 0;
      return distance > 0 && distance % kStackPageSize == 0;
    };
    return has_page_steps() || std::ranges::any_of(log_.uses(), touches_page) ||
           std::ranges::any_of(log_.calls(), is_probe_call) || std::ranges::any_of(sites_, reads_limit);
  }

  bool has_page_steps() const {
    return std::ranges::any_of(sites_, [this](const Site& site) {
      return decrement_of(site.instruction) == kStackPageSize || is_unrolled_step(site);
    });
  }

  /// A probing loop that has been unrolled steps over several pages, and touches each of them.
  bool is_unrolled_step(const Site& step) const {
    const int64_t distance = decrement_of(step.instruction);
    if (distance <= kStackPageSize || distance % kStackPageSize != 0 || step.instruction.writes(kRsp)) {
      return false;
    }
    const auto touches_page = [&](const Site& site) {
      const Form* form = site.instruction.form;
      return site.position == step.position && form != nullptr &&
             (form->memory.reads || form->memory.writes) &&
             step.instruction.form->first.is_gpr(form->memory.base) &&
             site.instruction.displacement % kStackPageSize == 0;
    };
    return std::ranges::count_if(sites_, touches_page) >= distance / kStackPageSize;
  }

  bool is_probe(const CallSite& call) const {
    const Instruction& instruction = sites_[call.site].instruction;
    const bool is_in_prolog =
        function_.primary && instruction.rva - function_.entry < function_.primary->info.prolog_length();
    const bool has_size = call.rax.value_or(0) >= kStackPageSize;
    return (has_size && is_in_prolog) || call.points_below_rsp || precedes_allocation(call.site, has_size) ||
           needs_.is_stack_probe(instruction, call.target);
  }

  /// Whether the function goes on to allocate a size that it knew before the call.
  bool precedes_allocation(SiteId call, bool has_size) const {
    constexpr int kWindow = 8;
    uint32_t written = 0;
    SiteId id = sites_[call].next;
    for (int count = 0; count < kWindow && id != kNoIndex && sites_[id].instruction.flows(Flow::kNext);
         ++count) {
      const Instruction& instruction = sites_[id].instruction;
      if (instruction.writes(kRsp)) {
        return allocates_by_register(instruction) ? (written & gpr_bit(instruction.form->second.reg)) == 0
                                                  : has_size && decrement_of(instruction) >= kStackPageSize;
      }
      written |= instruction.form->gprs_out;
      id = sites_[id].next;
    }
    return false;
  }

  std::optional<Place> touched_by(SiteId id) const {
    const StackUse use = log_.use(id);
    if (log_.call_at(id) != nullptr) {
      return Place{use.rsp.area, wrapping_add(use.rsp.offset, -8)};
    }
    return use.size != 0 ? std::optional(use.address) : std::nullopt;
  }

  /// Whether a loop's access moves on by more than a page in each round.
  bool strides_too_far(SiteId id) const {
    constexpr SiteId kWindow = 3;
    const Form& form = *sites_[id].instruction.form;
    for (SiteId near = id - std::min(id, kWindow); near < sites_.size() && near <= id + kWindow; ++near) {
      const Instruction& instruction = sites_[near].instruction;
      if (decrement_of(instruction) > kStackPageSize && instruction.form->first.is_gpr(form.memory.base) &&
          sites_[near].position == sites_[id].position) {
        return true;
      }
    }
    return false;
  }

  /// How far down the stack is known to be there once the site has run.
  int64_t reach_of(SiteId id) const {
    const StackUse use = log_.use(id);
    const CallSite* call = log_.call_at(id);
    if (call != nullptr && is_probe(*call)) {
      const std::optional<int64_t> rsp = log_.height_of(use.rsp);
      return rsp && call->rax && !call->points_below_rsp ? wrapping_subtract(*rsp, *call->rax) : kEverything;
    }
    const bool is_unplaced = use.size != 0 && !log_.height_of(use.address);
    if (((use.wanders || is_unplaced) && !strides_too_far(id)) || reads_stack_limit(sites_[id].instruction)) {
      return kEverything;
    }
    const std::optional<Place> place = touched_by(id);
    return (place ? log_.page_height_of(*place) : std::nullopt).value_or(INT64_MAX);
  }

  /// The worst way to a site counts. With a probing loop the best does, since the way round it is for small
  /// sizes.
  void spread_depths() {
    constexpr size_t kStepsPerSite = 16;
    lowest_.assign(sites_.size(), std::nullopt);
    // Sites in the order of their blocks, so that most are passed once.
    std::set<std::pair<uint32_t, SiteId>> waiting;
    const auto arrive = [&](SiteId id, int64_t depth) {
      if (!lowest_[id] || (has_loop_ ? depth < *lowest_[id] : depth > *lowest_[id])) {
        lowest_[id] = depth;
        waiting.emplace(sites_[id].position, id);
      }
    };
    if (const SiteId first = log_.graph().find(function_.start); first != kNoIndex) {
      arrive(first, log_.page_height_of({0, kEntryOffset}).value_or(0));
    }
    for (size_t steps = 0; !waiting.empty(); ++steps) {
      if (steps > kStepsPerSite * sites_.size()) {
        return lowest_.assign(sites_.size(), std::nullopt);
      }
      const SiteId id = waiting.extract(waiting.begin()).value().second;
      const int64_t depth = std::min(lowest_[id].value_or(kEverything), reach_of(id));
      // Nothing more can be found on this way, unless it is to outweigh others.
      if (depth != kEverything || has_loop_) {
        for_each_successor(log_.graph(), id, [&](SiteId next) { arrive(next, depth); });
      }
    }
  }

  const StackLog& log_;
  const std::vector<Site>& sites_;
  const Function& function_;
  const CalleeNeeds& needs_;
  bool has_loop_ = false;
  /// For each site, the highest that the start of the lowest page may be which has been touched before it.
  std::vector<std::optional<int64_t>> lowest_;
};

}  // namespace

std::optional<Finding> find_missing_probe(const StackLog& log, const Function& function,
                                          const CalleeNeeds& needs) {
  const bool is_deep = std::ranges::any_of(log.uses(), [](const StackUse& use) {
    return std::min(use.rsp.offset, use.address.offset) <= -kStackPageSize;
  });
  GuardPageCheck check(log, function, needs);
  std::optional<Finding> finding = is_deep ? check.check_fixed_frames() : std::nullopt;
  if (!finding && log.has_aligned_area()) {
    finding = check.check_realignments();
  }
  return finding || !log.has_open_area() ? finding : check.check_open_allocations();
}

}  // namespace unspool
