#include "emu/check/handlers/ranges.h"

#include <fmt/format.h>

namespace unspool {
namespace {

class RangeCheck {
 public:
  RangeCheck(HandledCode& code, const HandlerData& data) : code_(code), data_(data) {}

  void run() {
    const bool has_states = data_.format == HandlerData::kCxx3 || data_.format == HandlerData::kCxx4;
    for (const Row& row : data_.rows) {
      if (has_states) {
        check_state(row);
      } else {
        check_range(row);
      }
    }
    if (data_.format == HandlerData::kScopeTable) {
      check_nesting();
    }
  }

 private:
  using Row = HandlerData::Row;
  /// It bounds the checks that hold each row against the others.
  static constexpr size_t kMostCompared = 256;

  void check_range(const Row& row) {
    const Range range = row.range;
    if (range.size() == 0) {
      check_empty_scope(row);
      return;
    }
    // clang adds one to a label, which may be the last of its function.
    const bool ends_inside = code_.contains(range.end - 1) || code_.contains(range.end - 2);
    if (!code_.contains(range.begin) || !ends_inside) {
      code_.report(Rule::kHandlerRangeOutside, code_.entry(),
                   fmt::format("the range {:#x}-{:#x} is not inside the function", range.begin, range.end));
      return;
    }
    check_boundary(row, range.begin);
    check_boundary(row, range.end);
    check_passes(row);
  }

  /// One table may hold the states of a function and of its funclets. Each checks those in its own code.
  void check_state(const Row& row) {
    const Rva begin = row.range.begin;
    if (code_.contains(begin)) {
      check_boundary(row, begin);
      check_end_of_try(row);
      check_passes(row);
    } else if (!data_.is_for_funclet && !shares_data(begin) && !shares_data(begin - 1) &&
               !shares_data(begin - 2)) {
      code_.report(Rule::kHandlerRangeOutside, code_.entry(),
                   fmt::format("a state begins at {:#x}, outside the function and its funclets", begin));
    }
  }

  /// A compiler may leave an empty scope of code that it has removed. That is a slip only if it is all that
  /// leads to its block, and stands before something that can raise.
  void check_empty_scope(const Row& row) {
    const Rva rva = row.range.begin;
    if (data_.format != HandlerData::kScopeTable || row.range.end != rva || !code_.graph().is_visited(rva) ||
        data_.rows.size() > kMostCompared) {
      return;
    }
    const Instruction& first = code_.graph().sites()[code_.graph().find(rva)].instruction;
    const auto does_the_same = [&](const Row& one) {
      return one.action == row.action && one.range.size() != 0;
    };
    if ((first.flows(Flow::kCall) || code_.may_fault(first)) &&
        std::ranges::none_of(data_.rows, does_the_same)) {
      code_.report(Rule::kHandlerRangeOrder, rva,
                   fmt::format("the scope at {:#x} ends where it begins, so it handles nothing", rva));
    }
  }

  /// MSVC ends states right after calls that cannot throw. But no compiler keeps a try block in which
  /// nothing can, so one that covers no call was meant to cover this one.
  void check_end_of_try(const Row& row) {
    if ((row.passes & kFlagExceptionHandler) == 0 || data_.takes_faults || row.range.size() == 0 ||
        data_.try_actions.size() > kMostCompared || !code_.contains(row.range.end)) {
      return;
    }
    const std::optional<Instruction> last = code_.instruction_before(row.range.end);
    if (!last || last->next() != row.range.end || !last->flows(Flow::kCall) ||
        !code_.graph().is_visited(last->rva)) {
      return;
    }
    const std::vector<uint64_t>& used = actions_in_use();
    const auto is_idle = [&](Range actions) {
      const auto first = std::ranges::lower_bound(used, uint64_t{actions.begin});
      return actions.contains(row.action) && (first == used.end() || *first >= actions.end);
    };
    if (std::ranges::any_of(data_.try_actions, is_idle)) {
      code_.report(
          Rule::kHandlerRangeEndsAtCall, last->rva,
          fmt::format("the try block's range {:#x}-{:#x} ends where this call returns, so it covers no call",
                      row.range.begin, row.range.end));
    }
  }

  /// Those of the rows that cover a return address, or code that is not in sight. Sorted.
  const std::vector<uint64_t>& actions_in_use() {
    if (used_actions_) {
      return *used_actions_;
    }
    std::vector<Rva> returns;
    for (const Site& site : code_.graph().sites()) {
      if (site.instruction.flows(Flow::kCall)) {
        returns.push_back(site.instruction.next());
      }
    }
    sort_unique(returns);
    std::vector<uint64_t>& used = used_actions_.emplace();
    for (const Row& row : data_.rows) {
      const auto first = std::ranges::lower_bound(returns, row.range.begin);
      if (!code_.contains(row.range.begin) || (first != returns.end() && *first < row.range.end)) {
        used.push_back(row.action);
      }
    }
    sort_unique(used);
    return used;
  }

  bool shares_data(Rva rva) const {
    const auto info_of = [this](const Link& link) {
      return link.info.has_handler() ? load<Rva>(code_.module().bytes_at(link.info.handler_data()))
                                     : std::nullopt;
    };
    const Function* owner = code_.index().owner(rva);
    if (owner == nullptr) {
      // As a funclet in a case is, that was left out of it.
      return !code_.module().is_code(rva);
    }
    return owner->primary && info_of(*owner->primary) == info_of(code_.primary());
  }

  void check_boundary(const Row& row, Rva boundary) {
    const std::optional<Instruction> before = code_.instruction_before(boundary);
    if (!before) {
      return;
    }
    if (before->next() != boundary) {
      check_split(row, boundary, *before);
    } else if (data_.format == HandlerData::kScopeTable && boundary == row.range.end &&
               before->flows(Flow::kCall) && code_.graph().is_visited(before->rva) &&
               !acts_alike(row, boundary)) {
      // GCC's routine takes one off a return address, and MSVC ends states after calls that cannot throw.
      code_.report(Rule::kHandlerRangeEndsAtCall, before->rva,
                   fmt::format("the range {:#x}-{:#x} ends where this call returns, so what the call raises "
                               "is not handled",
                               row.range.begin, row.range.end));
    }
  }

  void check_split(const Row& row, Rva boundary, const Instruction& instruction) {
    // clang adds one to its labels so that return addresses fall on the right side. That also puts the next
    // instruction on the wrong side, which matters only if it faults.
    const bool may_be_clangs = data_.format == HandlerData::kScopeTable || data_.format == HandlerData::kCxx3;
    if (boundary != instruction.rva + 1 || !may_be_clangs) {
      code_.report(Rule::kHandlerRangeSplitsInstruction, instruction.rva,
                   fmt::format("a range has its boundary at {:#x}, inside this instruction", boundary));
      return;
    }
    const bool is_end = boundary == row.range.end;
    if (data_.takes_faults && code_.may_fault(instruction) && code_.graph().is_visited(instruction.rva) &&
        !acts_alike(row, is_end ? boundary : instruction.rva)) {
      code_.report(
          Rule::kHandlerRangeSplitsInstruction, instruction.rva,
          fmt::format("a range {} one byte into this instruction, whose fault is therefore taken to be {} it",
                      is_end ? "ends" : "begins", is_end ? "inside" : "outside"),
          Impact::kFaults);
    }
  }

  /// Whether some row does at `rva` what this one does.
  bool acts_alike(const Row& row, Rva rva) {
    if (by_action_.empty()) {
      for (const Row& one : data_.rows) {
        by_action_.emplace_back(one.action, one.range);
      }
      std::ranges::sort(by_action_);
    }
    const auto after = std::ranges::upper_bound(by_action_, std::pair(row.action, Range{rva, kNoRva}));
    return after != by_action_.begin() && std::prev(after)->first == row.action &&
           std::prev(after)->second.contains(rva);
  }

  void check_passes(const Row& row) {
    const uint8_t flags = code_.primary().info.flags;
    const unsigned missing = row.passes & ~(flags & (data_.cookie ? data_.cookie->passes : kFlagAnyHandler));
    if (missing == 0 || row.range.size() == 0) {
      return;
    }
    const bool catches = (missing & kFlagExceptionHandler) != 0;
    code_.report(
        Rule::kHandlerRowDisabled, row.range.begin,
        fmt::format("the row for {:#x} never {}: the {} lacks the {} flag", row.range.begin,
                    catches ? "catches" : "runs its cleanup", (missing & flags) != 0 ? "/GS data" : "record",
                    catches ? "exception" : "termination"));
  }

  /// The handler takes the rows in their order, so a scope that follows one around it comes too late.
  void check_nesting() {
    for (auto inner = data_.rows.begin(); inner != data_.rows.end(); ++inner) {
      const auto first = inner - std::min<ptrdiff_t>(inner - data_.rows.begin(), kMostCompared);
      const auto outer = std::find_if(first, inner, [&](const Row& row) {
        return row.range.begin <= inner->range.begin && inner->range.end <= row.range.end &&
               row.range != inner->range && row.action != inner->action;
      });
      if (outer != inner && inner->range.size() != 0 && code_.contains(inner->range.begin)) {
        code_.report(Rule::kHandlerRangeOrder, inner->range.begin,
                     fmt::format("the scope {:#x}-{:#x} comes after {:#x}-{:#x}, which is around it",
                                 inner->range.begin, inner->range.end, outer->range.begin, outer->range.end));
      }
    }
  }

  HandledCode& code_;
  const HandlerData& data_;
  /// Sorted when it is first needed.
  std::vector<std::pair<uint64_t, Range>> by_action_;
  std::optional<std::vector<uint64_t>> used_actions_;
};

}  // namespace

void check_handler_ranges(HandledCode& code, const HandlerData& data) {
  RangeCheck(code, data).run();
}

}  // namespace unspool
