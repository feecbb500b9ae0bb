// Where a jump through a register or memory may go.
#include "emu/explore/explorer.h"
#include "emu/explore/jump_table.h"

namespace unspool {

bool Explorer::add_arms(const Path& path, const Value& value, std::vector<Rva>& targets) {
  const JumpTable table = read_jump_table(index_, graph_.parts(), machine_.symbols(), path.rva, value);
  schedule_.count_steps(table.targets.size() + table.suspects.size());
  if (table.targets.empty() && !table.is_checked) {
    return false;
  }
  if (table.is_too_long) {
    result_.ledger.add(Assumption::kTooManyArms, path.rva);
  }
  targets.insert(targets.end(), table.targets.begin(), table.targets.end());
  result_.suspects.insert(result_.suspects.end(), table.suspects.begin(), table.suspects.end());
  Range extent = table.extent;
  for (const auto& border : {table.before, table.last}) {
    if (!border) {
      continue;
    }
    // Of two tables, an entry belongs to the one whose jump comes last ahead of its target.
    Rva& claimant = claims_.try_emplace(border->entry, path.rva).first->second;
    claimant = border->target - path.rva < border->target - claimant ? path.rva : claimant;
    PathPtr arm = schedule_.copy(path);
    const bool is_before = border->entry < table.extent.begin;
    arm->guess = is_before && arm->guess == Guess::kNothing ? Guess::kTarget : arm->guess;
    arm->history.trail = trails_.extend(arm->history.trail, {path.rva, border->target, Turn::kSwitchArm});
    step_on(*arm, border->target);
    postponed_.push_back({std::move(arm), border->entry});
    extent.begin = std::min(extent.begin, border->entry);
  }
  for (const Range range : {extent, table.indexes}) {
    if (range.size() != 0) {
      result_.jump_tables.push_back(range);
    }
    if (range != Range() && module_.is_code(range.begin)) {
      result_.data.push_back(range);
      if (range.size() != 0) {
        inline_tables_.insert(range.begin);
      }
    }
  }
  return true;
}

/// Adds the addresses that one alternative stands for. Returns false if they are not known.
bool Explorer::add_targets(const Path& path, const Value& value, std::vector<Rva>& targets) {
  constexpr uint64_t kMostComputedTargets = 1024;
  if (value.is_on_stack()) {
    return false;
  }
  if (machine_.symbols().meaning(value).kind == Meaning::kTableEntry) {
    return add_arms(path, value, targets);
  }
  const Interval steps =
      value.is_fixed() ? Interval{0, 0} : path.state.facts.range_of_term(value, machine_.symbols());
  if (steps.width() > kMostComputedTargets) {
    return false;
  }
  std::vector<Rva> found;
  for (uint64_t step = 0; step <= steps.width(); ++step) {
    const int64_t address =
        wrapping_add(value.offset, wrapping_multiply(steps.low + static_cast<int64_t>(step), value.scale));
    const std::optional<Rva> rva = module_.to_rva(address);
    // A bound on the number need not be tight, so each address must at least be an instruction.
    const Parts& parts = graph_.parts();
    if (!rva || !module_.is_code(*rva) || (!value.is_fixed() && !parts.looks_like_code(*rva))) {
      return false;
    }
    found.push_back(*rva);
  }
  targets.insert(targets.end(), found.begin(), found.end());
  return true;
}

void Explorer::jump_indirectly(PathPtr path, const Site& site) {
  const Instruction& instruction = site.instruction;
  const Value destination = machine_.read(instruction.form->first, instruction, path->state);
  const bool has_no_frame = path->state.rsp() == entry_rsp_;
  if (machine_.symbols().meaning(destination).loops != 0 ||
      (path->state.facts.is_rough() && !instruction.form->memory.rip_relative)) {
    machine_.memory().note_need_of_numbers();
  }
  std::vector<Rva> targets;
  bool is_pointer = false;
  bool is_unknown = false;
  for (const Value& value : machine_.symbols().alternatives(destination)) {
    if (value == Value::of(kReturnAddress)) {
      observer_->leave(*path, instruction, Exit::kReturn, {});
    } else if (!add_targets(*path, value, targets)) {
      // A whole pointer from somewhere else is a function's. A sum is an address in this one.
      const bool is_whole = value.is_fixed() || (value.tagged(0).is_bare() && value.view == View());
      (is_whole ? is_pointer : is_unknown) = true;
    }
  }
  if (is_pointer) {
    observer_->leave(*path, instruction, Exit::kTailCall, {});
  }
  if (is_unknown || (is_pointer && !has_no_frame)) {
    result_.ledger.add(Assumption::kUnknownTargets, path->rva);
  }
  // A function that takes a frame down does so to leave. One that has none may be interpreting.
  const bool may_stay =
      !has_no_frame || (!instruction.form->memory.rip_relative &&
                        (!function_.primary || describe_record(function_.primary->info).is_empty));
  if (is_unknown || (is_pointer && may_stay)) {
    note_origin(lost_, *path);
  }
  sort_unique(targets);
  for (const Rva target : targets) {
    jump(schedule_.copy(*path), site, target, destination.is_fixed() ? Turn::kJump : Turn::kSwitchArm);
  }
  schedule_.release(std::move(path));
}

}  // namespace unspool
