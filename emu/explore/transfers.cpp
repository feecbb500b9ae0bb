// How the explorer follows each kind of control transfer.
#include <ranges>

#include "emu/explore/explorer.h"
#include "emu/explore/jump_table.h"

namespace unspool {

bool Explorer::fall_through(Path& path, const Instruction& instruction) {
  if (instruction.form->effect == Effect::kLoadAddress && instruction.form->memory.rip_relative) {
    const Rva pointer = instruction.reference();
    if (module_.is_code(pointer) && index_.owner(pointer) == nullptr) {
      result_.pointers.push_back(pointer);
    } else if (code_.in_parts(pointer)) {
      // Other code may jump there, as __builtin_longjmp does.
      fork(kGuessed, path, pointer, Turn::kGuess);
    }
  }
  const Rva next = instruction.next();
  if (!code_.in_parts(next) && !path.after_call) {
    if (!module_.is_code(next)) {
      result_.invalid_at = result_.invalid_at.value_or(next);
      return false;
    }
    // Hand-written code runs into the next routine on purpose.
    if (index_.starts_function(next) && is_tail_call(path, path.rva, next)) {
      observer_->leave(path, instruction);
      return false;
    }
    if (leads_nowhere(path, next)) {
      return false;
    }
    enter(next);
  }
  move(path, next);
  if (code_.at(next).is_read && !path.after_call) {
    // MSVC restores registers after a call that never returns, and then comes its jump table.
    waiting_[kAfterCall].push_back(std::move(path));
    return false;
  }
  return true;
}

bool Explorer::branch(Path& path, const Instruction& instruction) {
  const Form& form = *instruction.form;
  Conditions& conditions = path.state.conditions;
  if (form.condition == 0) {
    machine_.execute(instruction, path.state);  // LOOP, JRCXZ and XBEGIN are taken to go either way.
  }
  const FlagSet if_taken = form.condition != 0 ? form.condition : kAnyFlags;
  const FlagSet if_not_taken = ~form.condition;
  if ((conditions.possible() & if_not_taken) == 0) {
    force(path, instruction, instruction.next());
    return jump(path, instruction, instruction.target(), Turn::kBranchTaken);
  }
  if ((conditions.possible() & if_taken) == 0) {
    force(path, instruction, instruction.target());
  } else {
    path.state.has_assumed = true;
    ++path.guesses;
    Path taken = path;
    taken.state.conditions.assume(if_taken);
    if (jump(taken, instruction, instruction.target(), Turn::kBranchTaken)) {
      waiting_[kPossible].push_back(std::move(taken));
    }
    conditions.assume(if_not_taken);
  }
  path.trail = trails_.extend(path.trail, {path.rva, instruction.next(), Turn::kBranchNotTaken});
  return fall_through(path, instruction) && !gives_way(path);
}

/// Most waiting paths end at once, where another has been. Letting them go first keeps their snapshots few.
bool Explorer::gives_way(Path& path) {
  constexpr size_t kManyPaths = 1024;
  std::vector<Path>& queue = waiting_[kPossible];
  if (queue.size() < kManyPaths) {
    return false;
  }
  queue.push_back(std::move(path));
  std::swap(queue.front(), queue.back());
  return true;
}

/// Queues the side of a branch that this path cannot take, in case no other does.
/// If what rules it out has passed no join, then it rules it out on every path, and the code is dead.
void Explorer::force(const Path& path, const Instruction& instruction, Rva target) {
  if (is_visited(target)) {
    return;
  }
  if (target != instruction.next() && is_tail_call(path, path.rva, target)) {
    note_callee(target);
    return;
  }
  // A known loop comes by once a round, and its last state is the one to keep.
  std::vector<Path>& queue = waiting_[kForced];
  if (!queue.empty() && queue.back().rva == target) {
    queue.pop_back();
  }
  Path& forced = queue.emplace_back(path);
  forced.is_doubtful = forced.is_doubtful || path.state.conditions.origin() >= path.last_join;
  forced.state.has_assumed = true;
  ++forced.guesses;
  turn(forced, target, Turn::kForced);
}

bool Explorer::is_tail_call(const Path& path, Rva from, Rva target) const {
  if (code_.in_parts(target) || target == function_.start) {
    return false;
  }
  if (!module_.is_code(target)) {
    return true;
  }
  const Function* owner = index_.owner(target);
  if (path.state.rsp() != entry_.gpr[kRsp] || (owner != nullptr && owner->evidence == Function::kColdPart)) {
    return false;
  }
  if (index_.starts_function(target) || owner != nullptr) {
    return index_.starts_function(target);
  }
  // Within one stretch of code that has no entry, nothing tells a tail call from a local jump.
  const bool leaves_stretch = !index_.gap_around(target).contains(from);
  return index_.owner(from) != nullptr ||
         (leaves_stretch && differing_nonvolatiles(path.state.registers, entry_) == 0);
}

/// Compilers emit no code for what cannot happen. Control then goes to an empty cold part, or to the end of
/// the function, and what lies there belongs to some other function.
bool Explorer::leads_nowhere(const Path& path, Rva target) {
  if (code_.in_parts(target)) {
    return false;
  }
  if (index_.has_empty_entry_at(target)) {
    return !observer_->would_be_well(path, target);
  }
  if (!code_.in_parts(target - 1)) {
    return false;
  }
  Rva next = target;
  while (module_.is_code(next) && index_.owner(next) == nullptr && !index_.starts_function(next) &&
         (code_.at(next).instruction.is_nop() || code_.at(next).instruction.is(ZYDIS_MNEMONIC_INT3))) {
    next = code_.at(next).instruction.next();
  }
  const Function* owner = index_.owner(next);
  if (next == target && owner != nullptr && owner->evidence == Function::kColdPart) {
    return false;
  }
  // In a stripped image, only the padding shows that a leaf starts.
  const bool was_padded = next - target > 1 && next % 16 == 0;
  return (was_padded || !module_.is_code(next) || index_.starts_function(next)) &&
         !observer_->would_be_well(path, target);
}

bool Explorer::jump(Path& path, const Instruction& instruction, Rva target, Turn::Kind kind) {
  if (is_tail_call(path, path.rva, target)) {
    if (!module_.is_code(target) && module_.import_at(target) == nullptr && !leads_nowhere(path, target)) {
      result_.invalid_at = result_.invalid_at.value_or(path.rva);
    }
    note_callee(target);
    observer_->leave(path, instruction);
    return false;
  }
  if (leads_nowhere(path, target)) {
    return false;
  }
  enter(target);
  turn(path, target, kind);
  return true;
}

bool Explorer::jump_indirectly(Path& path, const Instruction& instruction) {
  const Value target = machine_.jump_target(instruction, path.state);
  const bool frame_is_gone = path.state.rsp() == entry_.gpr[kRsp];
  if (target.kind == Kind::kTableEntry) {
    const Table& source = machine_.memory().tables()[target.origin];
    const JumpTable table = read_jump_table(index_, code_, path.rva, source, target.bits);
    if (!table.targets.empty() || !table.doubtful_targets.empty()) {
      result_.jump_tables.push_back(table.extent);
      if (module_.is_code(table.extent.begin)) {
        jump_tables_.push_back(table.extent);
      }
      if (table.extent.begin > source.start) {
        machine_.memory().forget_data_at(source.start);
      }
      path.state.has_assumed = true;
      ++path.guesses;
      for (const Rva arm : table.doubtful_targets) {
        fork(kGuessed, path, arm, Turn::kGuess);
      }
      for (const Rva arm : std::views::reverse(table.targets)) {
        fork(kPossible, path, arm, Turn::kSwitchArm);
      }
      return false;
    }
  }
  guess_labels(path, instruction);
  // A pointer in the image may be one that the loader replaces, as Control Flow Guard's are.
  const std::optional<Rva> known = target.is_known() ? module_.to_rva(target.bits) : std::nullopt;
  if (known && (code_.in_parts(*known) ||
                (instruction.form->first.kind == Operand::kGpr && module_.is_code(*known)))) {
    return jump(path, instruction, *known, Turn::kJump);
  }
  if (frame_is_gone || path.state.rsp_is_guessed() || target.kind == Kind::kCallers) {
    observer_->leave(path, instruction);
  }
  if (!frame_is_gone) {
    result_.unresolved_at = result_.unresolved_at.value_or(path.rva);
  }
  return false;
}

/// Without optimisation, MSVC ends a block with its own jump even after a `return`, `break` or `goto` has
/// made one. Nothing leads to the second jump, and it belongs to the frame of the first.
void Explorer::guess_spare_jump(const Path& path, const Instruction& instruction) {
  const Site* next = code_.find(instruction.next());
  if (next != nullptr && next->is_swept && next->jumps_in == 0 && instruction.form->is_direct &&
      next->instruction.flows(Flow::kJump) && next->instruction.form->is_direct &&
      code_.in_parts(instruction.target()) && code_.in_parts(next->instruction.target())) {
    fork(kGuessed, path, instruction.next(), Turn::kGuess);
  }
}

/// A computed goto may lead to any label whose address is taken.
void Explorer::guess_labels(const Path& path, const Instruction& instruction) {
  const bool surely_leaves = instruction.form->memory.rip_relative || path.state.rsp() == entry_.gpr[kRsp];
  if (guessed_labels_ || (surely_leaves && function_.primary && !function_.primary->info.codes.empty())) {
    return;
  }
  guessed_labels_ = true;
  const std::vector<Rva>& pointers = module_.pointer_targets;
  for (const Range part : code_.parts()) {
    for (Rva label = code_.next_reference(part.begin); label < part.end;
         label = code_.next_reference(label)) {
      fork(kGuessed, path, label, Turn::kGuess);
    }
    for (auto label = std::ranges::lower_bound(pointers, part.begin);
         label != pointers.end() && *label < part.end; ++label) {
      fork(kGuessed, path, *label, Turn::kGuess);
    }
  }
}

bool Explorer::call(Path& path, const Instruction& instruction) {
  if (instruction.form->is_direct && instruction.target() == instruction.next()) {
    // Not a call but a way to read RIP: it pushes, and nothing returns.
    machine_.push_address(module_.image_base + instruction.next(), path.state);
    return fall_through(path, instruction);
  }
  if (instruction.form->is_direct) {
    note_callee(instruction.target());
  }
  const CallEffects effects = observer_->effects_of(instruction);
  machine_.step_over_call(effects, path.state);
  move(path, instruction.next());
  path.at_return_address = true;
  path.after_call = true;
  path.is_doubtful = path.is_doubtful || effects.moves_stack;
  Site& next = code_.at(path.rva);
  if (effects.returns || next.instruction.flows(Flow::kBreakpoint) || next.instruction.flows(Flow::kTrap)) {
    return true;
  }
  // The return address is on the stack all the same, and the compiler may not know that it is never used.
  show(path, next);
  if (code_.in_parts(path.rva)) {
    waiting_[kAfterNoReturn].push_back(std::move(path));
  }
  return false;
}

/// The handler resumes the function with its nonvolatile registers and its frame as they are now.
void Explorer::raise_exceptions(const Path& path, const Instruction& instruction) {
  CallEffects effects;
  effects.home_slots_kept = 0xf;
  const auto [first, last] = landing_pads_.equal_range(instruction.rva);
  for (auto pad = first; pad != last; ++pad) {
    Path& resumed = waiting_[kAfterException].emplace_back(path);
    machine_.step_over_call(effects, resumed.state);
    resumed.state.has_assumed = true;
    resumed.after_call = false;
    ++resumed.guesses;
    turn(resumed, pad->second, Turn::kException);
  }
  landing_pads_.erase(first, last);
}

}  // namespace unspool
