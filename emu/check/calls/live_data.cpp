#include "emu/check/calls/live_data.h"

#include <fmt/format.h>

#include <functional>

namespace unspool {
namespace {

/// The bytes that are to be followed, each with the sites that read it.
using Readers = std::map<Place, std::vector<SiteId>>;

/// One way for a value to be lost.
struct Loss {
  Place byte;
  SiteId store = kNoIndex;
  SiteId hazard = kNoIndex;
  SiteId read = kNoIndex;
};

bool is_below_rsp(const StackUse& use, const Place& byte) {
  return use.site != kNoIndex && !use.rsp_varies && byte.above(use.rsp).value_or(0) < 0;
}

/// Walks back from reads to the stores that feed them, and looks out for hazards in between.
class LossSearch {
 public:
  /// Whether the byte may be overwritten as the site runs.
  using IsHazard = std::function<bool(SiteId, const Place&)>;

  /// With `stays_in_frame`, what has lain below RSP has been given up, and no later read is fed by it.
  LossSearch(const StackLog& log, IsHazard is_hazard, bool stays_in_frame)
      : log_(log),
        is_hazard_(std::move(is_hazard)),
        stays_in_frame_(stays_in_frame),
        predecessors_(log.graph().sites().size()) {
    for (SiteId id = 0; id < predecessors_.size(); ++id) {
      if (log.graph().sites()[id].is_visited) {
        for_each_successor(log.graph(), id, [&](SiteId next) { predecessors_[next].push_back(id); });
      }
    }
  }

  std::vector<Loss> run(const Readers& readers) {
    // Each byte takes a pass over the function.
    constexpr size_t kMostBytes = 64;
    std::vector<Loss> losses;
    size_t count = 0;
    for (auto byte = readers.begin(); byte != readers.end() && count < kMostBytes; ++byte, ++count) {
      follow(byte->first, byte->second, losses);
    }
    return losses;
  }

  /// The search takes every edge, though one branch may rule out another. This follows the bytes down exact
  /// paths, and forgets those that none of them loses.
  void drop_impossible(std::vector<Loss>& losses, const Readers& readers, const Function& function,
                       CalleeNeeds& needs) const {
    std::vector<Place> bytes;
    std::ranges::transform(losses, std::back_inserter(bytes), &Loss::byte);
    sort_unique(bytes);
    if (bytes.empty() || bytes.size() > std::numeric_limits<RegisterSet>::digits) {
      return;
    }
    std::set<Place> lost;
    // `watched` has a bit for each byte that a hazard has come over since it was stored.
    const bool is_whole = needs.explore_exactly(function, [&](Path& path, const Instruction& instruction) {
      const SiteId site = log_.graph().find(instruction.rva);
      if (site == kNoIndex || log_.use(site).site == kNoIndex) {
        return;
      }
      for (size_t index = 0; index < bytes.size(); ++index) {
        const RegisterSet bit = RegisterSet{1} << index;
        path.watched |= is_hazard_(site, bytes[index]) ? bit : 0;
        if (((path.watched & bit) != 0 || !path.is_exact) &&
            std::ranges::count(readers.at(bytes[index]), site) > 0) {
          lost.insert(bytes[index]);
        }
        path.watched &= log_.use(site).writes && stores(site, bytes[index]) ? ~bit : ~RegisterSet{0};
      }
    });
    std::erase_if(losses, [&](const Loss& loss) { return is_whole && !lost.contains(loss.byte); });
  }

 private:
  /// The byte is live before `site` runs.
  struct Step {
    SiteId site;
    SiteId read;
    SiteId hazard;
  };

  void follow(const Place& byte, const std::vector<SiteId>& reads, std::vector<Loss>& losses) {
    // Each site is passed once with a hazard ahead, and once without.
    std::vector<bool> is_passed(2 * predecessors_.size());
    std::vector<Step> steps;
    const auto pass = [&](Step step) {
      step.hazard = step.hazard == kNoIndex && is_hazard_(step.site, byte) ? step.site : step.hazard;
      const size_t bit = (2 * size_t{step.site}) + (step.hazard != kNoIndex ? 1 : 0);
      if (!is_passed[bit]) {
        is_passed[bit] = true;
        steps.push_back(step);
      }
    };
    for (const SiteId read : reads) {
      pass({read, read, kNoIndex});
    }
    while (!steps.empty()) {
      const Step step = steps.back();
      steps.pop_back();
      for (const SiteId before : predecessors_[step.site]) {
        const StackUse use = log_.use(before);
        if (stores(before, byte)) {
          // A callee that is given an address in its own home area may spill over what it has put there.
          const SiteId hazard =
              step.hazard == kNoIndex && !use.writes && is_hazard_(before, byte) ? before : step.hazard;
          // An address that is only ever passed on is no sign of data: `setjmp` is given RSP to name the
          // frame.
          if (hazard != kNoIndex && (use.writes || log_.use(step.read).reads)) {
            losses.push_back({byte, before, hazard, step.read});
          }
        } else if (!(use.writes && use.wanders) && !(stays_in_frame_ && is_below_rsp(use, byte))) {
          pass({before, step.read, step.hazard});
        }
      }
    }
  }

  bool stores(SiteId site, const Place& byte) const {
    const StackUse use = log_.use(site);
    if (const CallSite* call = log_.call_at(site)) {
      return (call->arguments & home_bytes(use.rsp, byte, 1)) != 0;
    }
    const int64_t distance = byte.above(use.address).value_or(-1);
    // The first round of a loop is sure to store where it was seen to.
    const bool is_placed = !use.wanders || (!use.rsp_varies && use.address.above(use.rsp).value_or(0) < 0);
    return use.writes && is_placed && distance >= 0 && distance < use.size;
  }

  const StackLog& log_;
  IsHazard is_hazard_;
  bool stays_in_frame_;
  std::vector<std::vector<SiteId>> predecessors_;
};

bool is_plain_read(const StackUse& use) {
  return use.reads && !use.wanders && !use.rsp_varies;
}

/// Where a read starts, if it is at a fixed place or goes through an array below RSP.
std::optional<Place> first_byte_read(const StackLog& log, const StackUse& use) {
  if (!use.reads || use.rsp_varies) {
    return std::nullopt;
  }
  if (use.size != 0) {
    const bool is_placed = !use.wanders || use.address.above(use.rsp).value_or(0) < 0;
    return is_placed ? std::optional(use.address) : std::nullopt;
  }
  // An index that counts from one gives a displacement of one element below the array.
  const Instruction& instruction = log.graph().sites()[use.site].instruction;
  const MemoryOperand& memory = instruction.form->memory;
  return memory.base == kRsp && instruction.displacement < -std::max<int>(memory.scale, memory.size)
             ? std::optional(Place{use.rsp.area, wrapping_add(use.rsp.offset, instruction.displacement)})
             : std::nullopt;
}

Rva rva_of(const StackLog& log, SiteId site) {
  return log.graph().sites()[site].instruction.rva;
}

/// It shows at each `place` of the losses, and its message is for the first.
template <class Describe>
std::optional<Finding> finding_of(const StackLog& log, Rule rule, const std::vector<Loss>& losses,
                                  SiteId Loss::* place, Describe describe) {
  if (losses.empty()) {
    return std::nullopt;
  }
  const auto rva = [&](const Loss& loss) { return rva_of(log, loss.*place); };
  Finding finding{
      .rule = rule, .impact = Impact::kExecution, .message = describe(std::ranges::min(losses, {}, rva))};
  std::ranges::transform(losses, std::back_inserter(finding.rvas), rva);
  return finding;
}

/// For each area, the highest RSP under which the function may have left something: where it reaches below
/// RSP, and where it allocates again. Most functions have none, and need no search.
std::map<uint64_t, int64_t> exposed_depths(const StackLog& log) {
  std::map<uint64_t, int64_t> tops;
  bool has_allocated = false;
  for (const StackUse& use : log.uses()) {
    // Most of them are in the frame.
    if (use.size != 0 && use.address.offset >= use.rsp.offset) {
      continue;
    }
    const Instruction& instruction = log.graph().sites()[use.site].instruction;
    const bool allocates =
        instruction.form->first.is_gpr(kRsp) &&
        (instruction.is(ZYDIS_MNEMONIC_SUB) ? instruction.immediate > 0 : instruction.displacement < 0);
    const bool reaches_below = use.size != 0 && instruction.form->effect != Effect::kPush &&
                               use.address.above(use.rsp).value_or(0) < 0;
    if (reaches_below || (allocates && std::exchange(has_allocated, true))) {
      int64_t& top = tops.try_emplace(use.rsp.area, use.rsp.offset).first->second;
      top = std::max(top, use.rsp.offset);
    }
  }
  return tops;
}

Readers readers_of_home_areas(const StackLog& log, const CalleeNeeds& needs) {
  Readers readers;
  std::vector<Place> homes;
  for (const CallSite& call : log.calls()) {
    // What would be a probe's home area holds the pushes, and it takes no arguments.
    if ((call.rax.value_or(0) >= kStackPageSize || call.arguments != 0) &&
        needs.is_stack_probe(log.graph().sites()[call.site].instruction, call.target)) {
      continue;
    }
    const Place rsp = log.use(call.site).rsp;
    if (homes.empty() || homes.back() != rsp) {
      homes.push_back(rsp);
    }
    for_each_bit(call.arguments, [&](unsigned byte) {
      readers[{rsp.area, wrapping_add(rsp.offset, byte)}].push_back(call.site);
    });
  }
  sort_unique(homes);
  for (const StackUse& use : homes.empty() ? std::span<const StackUse>() : log.uses()) {
    const auto above = is_plain_read(use) ? std::ranges::upper_bound(homes, use.address) : homes.begin();
    if (above != homes.begin() && home_bytes(*std::prev(above), use.address, 1) != 0) {
      readers[use.address].push_back(use.site);
    }
  }
  return readers;
}

}  // namespace

std::optional<Finding> find_data_below_rsp(const StackLog& log) {
  const std::map<uint64_t, int64_t> tops = exposed_depths(log);
  Readers readers;
  for (const StackUse& use : tops.empty() ? std::span<const StackUse>() : log.uses()) {
    const std::optional<Place> byte = first_byte_read(log, use);
    const auto top = byte ? tops.find(byte->area) : tops.end();
    if (byte && top != tops.end() && byte->offset < top->second) {
      readers[*byte].push_back(use.site);
    }
  }
  if (readers.empty()) {
    return std::nullopt;
  }
  const auto is_exposed = [&](SiteId site, const Place& byte) { return is_below_rsp(log.use(site), byte); };
  const std::vector<Loss> losses = LossSearch(log, is_exposed, false).run(readers);
  return finding_of(log, Rule::kDataBelowRsp, losses, &Loss::store, [&](const Loss& loss) {
    return fmt::format(
        "what is stored here lies at rsp{:+#x} before it is read at {:#x}, and Windows has no red zone",
        loss.byte.above(log.use(loss.hazard).rsp).value_or(0), rva_of(log, loss.read));
  });
}

std::optional<Finding> find_data_in_home_area(const StackLog& log, const Function& function,
                                              CalleeNeeds& needs) {
  const Readers readers = readers_of_home_areas(log, needs);
  if (readers.empty()) {
    return std::nullopt;
  }
  std::map<SiteId, HomeBytes> overwritten;
  const auto is_overwritten = [&](SiteId site, const Place& byte) {
    const CallSite* call = log.call_at(site);
    const HomeBytes bit =
        call != nullptr && !log.use(site).rsp_varies ? home_bytes(log.use(site).rsp, byte, 1) : 0;
    if (bit != 0 && !overwritten.contains(site)) {
      overwritten[site] = needs.overwritten_by(log.graph().sites()[site].instruction, *call);
    }
    return bit != 0 && (overwritten[site] & bit) != 0;
  };
  LossSearch search(log, is_overwritten, true);
  std::vector<Loss> losses = search.run(readers);
  search.drop_impossible(losses, readers, function, needs);
  return finding_of(log, Rule::kDataInHomeArea, losses, &Loss::hazard, [&](const Loss& loss) {
    return fmt::format("the callee may overwrite [rsp{:+#x}], which is set at {:#x} and used at {:#x}",
                       loss.byte.above(log.use(loss.hazard).rsp).value_or(0), rva_of(log, loss.store),
                       rva_of(log, loss.read));
  });
}

}  // namespace unspool
