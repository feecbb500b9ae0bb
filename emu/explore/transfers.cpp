// How the explorer follows branches, direct jumps, calls and interrupts.
#include "emu/explore/explorer.h"

namespace unspool {
namespace {

/// JRCXZ jumps if the counter is zero, and LOOP if it is not.
unsigned counter_condition(const Instruction& instruction) {
  constexpr unsigned kIfZero = 4;
  return instruction.writes(kRcx) ? kIfZero + 1 : kIfZero;
}

/// Whether it compares what the caller has passed, or the place of the stack, so that either outcome can be.
bool tests_inputs(const Comparison& comparison) {
  const auto is_input = [](const Value& value) { return value.symbol < kEntrySymbols; };
  const bool tests_stack = comparison.left.is_on_stack() != comparison.right.is_on_stack();
  return comparison.kind != Comparison::kNone &&
         (tests_stack || (is_input(comparison.left) && is_input(comparison.right)));
}

/// For an instruction that moves RSP. A pop does not count, since data often reads as one.
bool starts_epilog(const Instruction& instruction) {
  return (instruction.is(ZYDIS_MNEMONIC_ADD) && instruction.immediate > 0) ||
         instruction.is(ZYDIS_MNEMONIC_LEAVE) ||
         (instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.form->memory.base == kRbp);
}

}  // namespace

void Explorer::leave_block(PathPtr path, const Site& site) {
  const Instruction& instruction = site.instruction;
  if (instruction.flows(Flow::kBreakpoint)) {
    return interrupt(std::move(path), site);
  }
  path->after_call = false;
  if (instruction.flows(Flow::kBranch)) {
    return branch(std::move(path), site);
  }
  if (instruction.flows(Flow::kJump)) {
    return instruction.form->is_direct ? jump(std::move(path), site, instruction.target(), Turn::kJump)
                                       : jump_indirectly(std::move(path), site);
  }
  if (instruction.flows(Flow::kReturn)) {
    observer_->leave(*path, instruction,
                     instruction.is(ZYDIS_MNEMONIC_IRETQ) ? Exit::kInterruptReturn : Exit::kReturn, {});
  }
  schedule_.release(std::move(path));
}

void Explorer::fall_through(PathPtr path, const Site& site) {
  const Rva next = site.instruction.next();
  if (path->after_call && site.next != kNoIndex && graph_.site(site.next).is_only_for_exceptions) {
    return schedule_.release(std::move(path));
  }
  if (site.next == kNoIndex && graph_.find_edge(path->from, next) == kNoIndex) {
    // Nothing is meant to run after a call that ends the code. An unchained fragment may follow at once.
    const Function* owner = index_.owner(next);
    const bool goes_on = owner == nullptr ? is_code_between_parts(next) || is_left_out_epilog(next)
                                          : path->at_return_address && path->episode == 0 &&
                                                owner->evidence == Function::kFragment;
    if (path->after_call ? !goes_on : leads_nowhere(*path, next)) {
      return schedule_.release(std::move(path));
    }
    // Hand-written code runs into the next routine on purpose. A leaf may also lead up to its own entry.
    const bool leads_up = owner != nullptr && owner->start == next && owner->evidence == Function::kCertain &&
                          index_.owner(path->rva) == nullptr;
    if (leads_up) {
      result_.continued.push_back(owner);
    }
    if (leads_up || (index_.starts_function(next) && is_tail_call(*path, next))) {
      observer_->leave(*path, site.instruction, Exit::kTailCall,
                       leads_up ? std::nullopt : std::optional(next));
      return schedule_.release(std::move(path));
    }
  }
  step_on(*path, next);
  if (site.next == kNoIndex || !parked_.empty()) {
    return go(std::move(path), site.next);
  }
  enter(*path, site.next);
  schedule_.add_last(std::move(path));
}

/// Whether code with no entry starts here and runs on into a part of this function, as no other function
/// would.
bool Explorer::is_code_between_parts(Rva rva) const {
  const Range gap{rva, index_.gap_around(rva).end};
  const Parts& parts = graph_.parts();
  if (!parts.contains(gap.end) || index_.starts_function(rva) ||
      skip_padding(module_, decoder_, gap) == gap.end) {
    return false;
  }
  while (rva < gap.end) {
    const Instruction instruction = parts.decode(rva);
    if (!instruction.flows(Flow::kNext) && !instruction.flows(Flow::kBranch) &&
        !instruction.flows(Flow::kCall)) {
      return false;
    }
    rva = instruction.next();
  }
  return rva == gap.end;
}

/// Whether code with no entry starts here and gives back stack that it has not taken, as no function would.
bool Explorer::is_left_out_epilog(Rva rva) const {
  constexpr int kLongestEpilog = 32;
  const Range gap{rva, std::min(index_.gap_around(rva).end, index_.next_named_entry(rva))};
  if (!graph_.parts().contains(rva - 1) || index_.starts_function(rva) ||
      skip_padding(module_, decoder_, gap) != rva) {
    return false;
  }
  bool has_released = false;
  for (int count = 0; count < kLongestEpilog && gap.contains(rva); ++count) {
    const Instruction instruction = graph_.parts().decode(rva);
    if (!instruction.flows(Flow::kNext)) {
      return has_released && (instruction.flows(Flow::kReturn) || instruction.flows(Flow::kJump));
    }
    if (instruction.writes(kRsp) && !std::exchange(has_released, true) && !starts_epilog(instruction)) {
      return false;
    }
    rva = instruction.next();
  }
  return false;
}

void Explorer::branch(PathPtr path, const Site& site) {
  const Instruction& instruction = site.instruction;
  const Symbols& symbols = machine_.symbols();
  Facts& facts = path->state.facts;
  const bool tests_flags = instruction.form->condition != 0;
  const Facts counter = tests_flags ? Facts() : machine_.test_counter(instruction, path->state);
  const Facts& tested = tests_flags ? facts : counter;
  const unsigned code = tests_flags ? instruction.form->condition_code : counter_condition(instruction);
  const Facts::Side taken = tested.side(code, symbols);
  const Facts::Side not_taken = tested.side(code ^ 1U, symbols);
  const bool is_open = taken.is_possible() && not_taken.is_possible();
  schedule_.note_branch(*path, site, tested, !is_open);
  if (is_open) {
    const Comparison& comparison = tested.comparison();
    path->may_be_ruled_out = std::exchange(path->has_branched, true) || !tests_inputs(comparison);
    const auto is_blurred = [&](const Value& value) {
      // The counter of a loop that was not run leaves it sooner or later, so that turn is a real one.
      const Meaning& meaning = symbols.meaning(value);
      return symbols.is_closed(value) &&
             (meaning.kind == Meaning::kChoice || (meaning.kind == Meaning::kBlurred && meaning.loops == 0));
    };
    path->has_blurred_turn =
        path->has_blurred_turn || (comparison.kind != Comparison::kNone &&
                                   (is_blurred(comparison.left) || is_blurred(comparison.right)));
    path->state.make_room_for_facts();
    PathPtr other = schedule_.copy(*path);
    if (tests_flags) {
      other->state.facts.take(taken);
      facts.take(not_taken);
    }
    jump(std::move(other), site, instruction.target(), Turn::kBranchTaken);
  } else if (taken.is_possible()) {
    return jump(std::move(path), site, instruction.target(), Turn::kBranchTaken);
  }
  path->history.trail =
      trails_.extend(path->history.trail, {path->rva, instruction.next(), Turn::kBranchNotTaken});
  fall_through(std::move(path), site);
}

/// CMOVcc and SETcc are branches in disguise, and a path that is to stay exact must take them as such.
void Explorer::split_on_condition(PathPtr path, const Site& site) {
  const unsigned code = site.instruction.form->condition_code;
  path->after_call = false;
  path->state.make_room_for_facts();
  for (const bool holds : {true, false}) {
    const Facts::Side side = path->state.facts.side(holds ? code : code ^ 1U, machine_.symbols());
    if (side.is_possible()) {
      PathPtr next = schedule_.copy(*path);
      next->has_branched = next->may_be_ruled_out = true;
      next->state.facts.take(side);
      machine_.execute_as_if(holds, site.instruction, next->state);
      fall_through(std::move(next), site);
    }
  }
  schedule_.release(std::move(path));
}

/// A jump is a tail call if it leaves the stack as a call would, and goes to where a function may start.
bool Explorer::is_tail_call(const Path& path, Rva target) const {
  if (!module_.is_code(target)) {
    return true;
  }
  const State& state = path.state;
  const bool has_given_back = (values_of(state.changed_registers()) & state.stack.owed()) == 0;
  if (state.rsp() != entry_rsp_ || is_interrupt_ || (!has_given_back && path.episode == 0)) {
    return false;
  }
  if (const Function* owner = index_.owner(target); owner != nullptr) {
    return owner->evidence != Function::kFragment && index_.starts_function(target);
  }
  return has_given_back || index_.starts_function(target) || index_.owner(path.rva) != nullptr;
}

/// Compilers emit no code for what cannot happen. Control then goes to an empty cold part, or to the end of
/// the function, and what lies there belongs to some other function.
bool Explorer::leads_nowhere(const Path& path, Rva target) {
  const Parts& parts = graph_.parts();
  bool is_nowhere = index_.has_empty_entry_at(target);
  if (!is_nowhere && parts.contains(target - 1) && module_.import_at(target) == nullptr) {
    const Range gap = index_.owner(target) == nullptr ? index_.gap_around(target) : Range{target, target};
    const Rva end = std::min(gap.end, index_.next_named_entry(target - 1));
    const Rva next = skip_padding(module_, decoder_, {target, std::max(end, target)});
    const Function* owner = index_.owner(next);
    // In a stripped image, only the padding shows that a leaf starts.
    const bool was_padded = next - target > 1 && next % 16 == 0;
    const bool is_fragment = next == target && owner != nullptr && owner->evidence == Function::kFragment;
    is_nowhere = !parts.contains(next) && !is_fragment &&
                 (was_padded || !module_.is_code(next) || index_.starts_function(next));
  }
  if (is_nowhere && !observer_->would_be_well(path, target)) {
    result_.ledger.add(Assumption::kRunsOffEnd, path.rva);
    return true;
  }
  if (!module_.is_code(target) && module_.import_at(target) == nullptr) {
    result_.ledger.add(Assumption::kInvalidInstruction, target);
    return true;
  }
  return false;
}

void Explorer::jump(PathPtr path, const Site& site, Rva target, Turn::Kind kind) {
  if (site.target != kNoIndex) {
    return turn(std::move(path), target, kind, site.target);
  }
  const bool is_near = graph_.parts().contains(target) ||
                       (index_.owner(path->rva) == nullptr && index_.gap_around(path->rva).contains(target) &&
                        module_.is_code(target) && !index_.starts_function(target));
  if (!is_near && leads_nowhere(*path, target)) {
    return schedule_.release(std::move(path));
  }
  if (!is_near && is_tail_call(*path, target)) {
    observer_->leave(*path, site.instruction, Exit::kTailCall, target);
    return schedule_.release(std::move(path));
  }
  turn(std::move(path), target, kind);
}

CallEffects Explorer::effects_of_call(Path& path, const Instruction& instruction) {
  if (instruction.form->is_direct) {
    return observer_->effects_of(path, instruction, instruction.target());
  }
  const auto effects_of = [&](const Value& callee) {
    return observer_->effects_of(path, instruction,
                                 callee.is_known_number() ? module_.to_rva(callee.offset) : std::nullopt);
  };
  const Symbols& symbols = machine_.symbols();
  const Value callee = machine_.read(instruction.form->first, instruction, path.state);
  if (symbols.meaning(callee).kind != Meaning::kChoice || !symbols.meaning(callee).has_target) {
    return effects_of(callee);
  }
  constexpr size_t kMostChoices = 64;
  const auto has_target = [&](const Value& choice) { return symbols.meaning(choice).has_target; };
  CallEffects effects{.returns = false};
  for (const Value& one : symbols.alternatives(callee, kMostChoices, has_target)) {
    effects = either_of(effects, effects_of(one));
  }
  return effects;
}

/// Moves the path to the return address. Returns whether it goes on from there.
bool Explorer::call(Path& path, const Site& site) {
  const Instruction& instruction = site.instruction;
  if (instruction.form->is_direct && instruction.target() == instruction.next()) {
    // Not a call but a way to read RIP: it pushes, and nothing returns.
    machine_.push(Value::number(module_.image_base + instruction.next()), instruction.rva, path.state);
    return true;
  }
  const CallEffects effects = effects_of_call(path, instruction);
  machine_.step_over_call(effects, instruction.rva, path.state);
  step_on(path, instruction.next());
  path.at_return_address = path.after_call = path.has_called = true;
  // The return address is on the stack even if the callee never uses it.
  if (site.next != kNoIndex) {
    show(path, graph_.site(site.next));
  } else if (!observer_->visit(path, graph_.parts().decode(path.rva))) {
    has_been_unwell_ = true;
  }
  if (notes_origins_) {
    raise_exception(path, site);
  }
  return effects.returns;
}

void Explorer::interrupt(PathPtr path, const Site& site) {
  constexpr int64_t kFastFail = 0x29;
  constexpr int64_t kAssertion = 0x2c;
  const Instruction& instruction = site.instruction;
  const int64_t vector = instruction.is(ZYDIS_MNEMONIC_INT) ? instruction.immediate & 0xff : 3;
  if (vector != 3 && vector != kFastFail && vector != kAssertion) {
    machine_.step_over_call({.writes = {}}, instruction.rva, path->state);
    return fall_through(std::move(path), site);
  }
  Rva next = instruction.next();
  while (field<uint8_t>(module_.bytes_at(next), 0) == 0xcc && graph_.parts().contains(next)) {
    ++next;
  }
  const bool is_inside = graph_.parts().is_empty() ? !path->after_call && next == instruction.next() &&
                                                         field<uint8_t>(module_.bytes_at(next), 0) != 0xcc &&
                                                         index_.gap_around(instruction.rva).contains(next) &&
                                                         !index_.starts_function(next) && next % 16 != 0
                                                   : graph_.parts().contains(next);
  if (vector == kFastFail || !is_inside) {
    return schedule_.release(std::move(path));
  }
  // Compilers put a breakpoint where control cannot go on, and programmers where a debugger resumes it.
  if (path->guess == Guess::kNothing && (path->after_call || next != instruction.next())) {
    path->guess = path->after_call ? Guess::kReturn : Guess::kResumption;
  }
  path->after_call = true;
  step_on(*path, next);
  postponed_.push_back({std::move(path), kNoRva});
}

}  // namespace unspool
