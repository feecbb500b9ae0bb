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

class GuardPageCheck {
 public:
  GuardPageCheck(const StackLog& log, const Function& function, const CalleeNeeds& needs)
      : log_(log), sites_(log.graph().sites()), function_(function), needs_(needs) {}

  std::optional<Finding> check_fixed_frames() {
    has_loop_ = std::ranges::any_of(log_.uses(), &StackUse::wanders) && has_page_steps();
    spread_depths();
    Finding finding{.rule = Rule::kMissingStackProbe, .impact = Impact::kExecution};
    for (SiteId id = 0; id < sites_.size(); ++id) {
      const std::optional<int64_t> address = touched_by(id);
      if (!address || !lowest_[id] || !skips_guard(*address, *lowest_[id])) {
        continue;
      }
      const Rva rva = sites_[id].instruction.rva;
      if (finding.rvas.empty() || rva < finding.rvas.front()) {
        finding.rvas = {rva};
        finding.message = fmt::format(
            "this reaches {:#x} bytes below all that has been touched of the stack, and may skip the guard "
            "page",
            wrapping_subtract(*lowest_[id], *address));
      }
    }
    return finding.rvas.empty() ? std::nullopt : std::optional(finding);
  }

  /// Which probe serves which allocation is not followed: any one in the function is taken to serve all.
  std::optional<Finding> check_open_allocations() const {
    const auto is_probe_call = [this](const CallSite& call) { return is_probe(call); };
    const auto reads_limit = [](const Site& site) { return reads_stack_limit(site.instruction); };
    if (has_page_steps() || std::ranges::any_of(log_.calls(), is_probe_call) ||
        std::ranges::any_of(sites_, reads_limit)) {
      return std::nullopt;
    }
    return Finding{
        .rule = Rule::kMissingStackProbe,
        .impact = Impact::kExecution,
        .message = "the inputs decide how far this lowers RSP, and nothing probes the pages in between",
        .rvas = log_.open_allocations()};
  }

 private:
  static constexpr int64_t kEverything = INT64_MIN;

  /// At worst a page starts just below what has been touched.
  static bool skips_guard(int64_t address, int64_t lowest) {
    return lowest >= kEverything + (2 * kStackPageSize) && address < (lowest & -16) - kStackPageSize;
  }

  bool has_page_steps() const {
    return std::ranges::any_of(
        sites_, [](const Site& site) { return decrement_of(site.instruction) == kStackPageSize; });
  }

  bool is_probe(const CallSite& call) const {
    const Instruction& instruction = sites_[call.site].instruction;
    const bool is_in_prolog =
        function_.primary && instruction.rva - function_.entry < function_.primary->info.prolog_size;
    const bool precedes_allocation =
        sites_[call.site].next != kNoIndex &&
        decrement_of(sites_[sites_[call.site].next].instruction) >= kStackPageSize;
    const bool has_size = call.rax.value_or(0) >= kStackPageSize && (is_in_prolog || precedes_allocation);
    return has_size || call.points_below_rsp || needs_.is_stack_probe(instruction, call.target);
  }

  std::optional<int64_t> touched_by(SiteId id) const {
    const StackUse use = log_.use(id);
    if (log_.call_at(id) != nullptr) {
      return log_.height_of({use.rsp.area, wrapping_add(use.rsp.offset, -8)});
    }
    return use.size != 0 ? log_.height_of(use.address) : std::nullopt;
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
    return touched_by(id).value_or(INT64_MAX);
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
      arrive(first, kEntryOffset);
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
  /// For each site, the lowest address that has been touched before it.
  std::vector<std::optional<int64_t>> lowest_;
};

}  // namespace

std::optional<Finding> find_missing_probe(const StackLog& log, const Function& function,
                                          const CalleeNeeds& needs) {
  const bool is_deep = std::ranges::any_of(log.uses(), [](const StackUse& use) {
    return std::min(use.rsp.offset, use.address.offset) <= -kStackPageSize;
  });
  GuardPageCheck check(log, function, needs);
  const std::optional<Finding> finding = is_deep ? check.check_fixed_frames() : std::nullopt;
  return finding || log.open_allocations().empty() ? finding : check.check_open_allocations();
}

}  // namespace unspool
