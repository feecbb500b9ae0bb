// The explorer's main loop: which paths run, in what order, and where they stop.
#include "emu/explore/explorer.h"

#include "emu/explore/unreached.h"

namespace unspool {
namespace {

// Marks, besides those for changed registers.
constexpr uint32_t kMarkWell = 1U << 30U;
constexpr uint32_t kMarkUnwell = 1U << 31U;
/// How often an instruction is revisited because RSP differs, outside loops that run to a known end.
constexpr uint8_t kMostVisits = 24;
constexpr uint8_t kMostDepths = 4;
constexpr uint64_t kStepsPerInstruction = 32;

}  // namespace

Explorer::Explorer(const FunctionIndex& index, Workbench& bench, const Function& function,
                   ExploreOptions options)
    : index_(index),
      module_(index.module()),
      bench_(bench),
      function_(function),
      options_(options),
      machine_(module_, bench.cpu, function.primary ? function.primary->info.frame_register : 0),
      code_(module_, bench.decoder) {
  adopt(function);
}

/// Makes a function's entries, and the landing pads in them, parts of the one being explored.
void Explorer::adopt(const Function& function) {
  std::vector<Range> ranges;
  ranges.reserve(function.rows.size());
  for (const uint32_t row : function.rows) {
    ranges.push_back(module_.table[row].range());
  }
  code_.add_parts(ranges);
  if (!function.primary || !function.primary->info.has_handler()) {
    return;
  }
  HandlerData data = read_handler_data(module_, *function.primary);
  for (const LandingPad& pad : find_landing_pads(index_, *function.primary, data, code_, bench_.decoder)) {
    code_.at(pad.trigger).has_landing_pad = true;
    code_.at(pad.pad).jumps_in = 2;
    code_.at(pad.pad).is_landing_pad = true;
    landing_pads_.emplace(pad.trigger, pad.pad);
  }
  for (const std::vector<Rva>* funclets : {&data.funclets, &data.catch_funclets}) {
    for (const Rva funclet : *funclets) {
      note_callee(funclet);
    }
  }
  if (&function == &function_) {
    handler_data_ = std::move(data);
  }
}

Exploration Explorer::run(Rva start, const State& state, Observer& observer) {
  observer_ = &observer;
  entry_ = state.registers;
  Path& first = waiting_[kPossible].emplace_back();
  first.state = state;
  first.rva = start;
  while (!result_.out_of_budget && resume_next()) {
  }
  result_.unreached = find_unreached(module_, code_, data_ranges());
  result_.stack_alignment = machine_.stack_alignment();
  return std::move(result_);
}

std::vector<Range> Explorer::data_ranges() const {
  std::vector<Range> data = machine_.memory().data_in_code();
  data.insert(data.end(), jump_tables_.begin(), jump_tables_.end());
  return data;
}

bool Explorer::is_visited(Rva rva) const {
  const Site* site = code_.find(rva);
  return site != nullptr && site->visits != 0;
}

bool Explorer::is_data(Rva rva) const {
  const auto holds = [rva](Range data) { return data.begin == rva || data.contains(rva); };
  return std::ranges::any_of(jump_tables_, holds) ||
         std::ranges::any_of(machine_.memory().data_in_code(), holds);
}

bool Explorer::resume_next() {
  auto* queue = std::ranges::find_if(waiting_, [](const std::vector<Path>& paths) { return !paths.empty(); });
  if (queue == waiting_.end()) {
    return false;
  }
  const auto which = static_cast<Queue>(queue - waiting_.begin());
  Path path = std::move(queue->back());
  queue->pop_back();
  if (which != kPossible && (is_visited(path.rva) || is_data(path.rva))) {
    return true;
  }
  if (which >= kAfterNoReturn) {
    if (!code_.looks_like_code(path.rva)) {
      return true;
    }
    path.is_doubtful = true;
  }
  if (which == kForced) {
    path.is_doubtful = path.is_doubtful || cut_a_loop_short_;
    path.is_forced = true;
    path.changed_before_forcing |= differing_nonvolatiles(path.state.registers, entry_);
    machine_.forget_constants(path.state);
  }
  enter(path.rva);
  follow(path);
  return true;
}

void Explorer::follow(Path& path) {
  while (true) {
    Site& site = code_.at(path.rva);
    // A forced or doubtful path has nothing to say about code that a sounder one has run.
    const bool second_rate = path.is_doubtful || path.is_forced;
    if ((second_rate && site.visits != 0 && !path.at_return_address) ||
        (path.after_call && stops_after_call(path, site))) {
      return;
    }
    if (site.instruction.form == nullptr) {
      result_.invalid_at = result_.invalid_at.value_or(path.rva);
      return;
    }
    result_.met_exotic_instruction = result_.met_exotic_instruction || site.instruction.form->is_exotic;
    const bool well = show(path, site);
    if (!brings_news(site, path, well)) {
      return;
    }
    // Once it has gone wrong in another function's code, all the rest of that would only repeat it.
    if (!well && code_.has_parts() && !code_.in_parts(path.rva) && index_.owner(path.rva) != nullptr) {
      return;
    }
    if (++steps_ > options_.step_budget + (code_.sites().size() * kStepsPerInstruction)) {
      result_.out_of_budget = true;
      return;
    }
    if (site.may_be_join()) {
      path.last_join = path.state.step + 1;
    }
    if (!advance(path, site)) {
      return;
    }
  }
}

bool Explorer::show(Path& path, Site& site) {
  site.is_shown = true;
  return observer_->visit(path, site.instruction);
}

/// A call may never return, and then what follows it is another block, another function or data.
/// Such a place is left for a path that gets there by other means, and is resumed only if none does.
bool Explorer::stops_after_call(Path& path, Site& site) {
  const Instruction& instruction = site.instruction;
  const bool leaves = code_.has_parts() ? !code_.in_parts(path.rva)
                                        : index_.owner(path.rva) != index_.owner(path.previous[0]) ||
                                              index_.starts_function(path.rva) || !module_.is_code(path.rva);
  const bool may_be_data =
      site.is_referenced || instruction.form == nullptr || code_.looks_like_table(path.rva) ||
      (!path.at_return_address && !instruction.is_nop() && !code_.looks_like_code(path.rva));
  if (!leaves && !may_be_data && site.jumps_in == 0) {
    return false;
  }
  if (path.at_return_address) {
    show(path, site);
  }
  if (!leaves && site.visits == 0) {
    // A landing pad expects the registers of the call that threw, and compilers put it after any dead end.
    Path& later = waiting_[may_be_data || site.is_landing_pad ? kAfterNoReturn : kAfterCall].emplace_back(
        std::move(path));
    later.after_call = false;
  }
  return true;
}

/// Records the visit, and says whether the path should go on.
bool Explorer::brings_news(Site& site, const Path& path, bool well) {
  const State& state = path.state;
  const uint32_t marks =
      (differing_nonvolatiles(state.registers, entry_) & options_.watched) | (well ? kMarkWell : kMarkUnwell);
  const bool other_depth = site.last_rsp != state.rsp() && !state.rsp_is_guessed();
  // A probe loop lowers RSP a page at a time, and must run to its real end.
  const bool in_known_loop =
      site.visits != 0 && other_depth && site.last_guesses == path.guesses && state.rsp() < site.last_rsp;
  const bool is_news = site.visits < options_.free_visits || (other_depth && site.visits < kMostDepths) ||
                       ((marks & ~site.marks_seen) != 0 && site.visits < kMostVisits);
  // One that is wrong already has little left to show.
  if (in_known_loop && steps_ > options_.step_budget / (well ? 2 : 64)) {
    cut_a_loop_short_ = true;
    return false;
  }
  if (!is_news && !in_known_loop) {
    return false;
  }
  if (!in_known_loop) {
    ++site.visits;
  }
  site.marks_seen |= marks;
  site.last_rsp = state.rsp();
  site.last_guesses = path.guesses;
  return true;
}

/// Executes one instruction. Returns whether the path goes on.
bool Explorer::advance(Path& path, const Site& site) {
  const Instruction& instruction = site.instruction;
  const bool after_call = path.after_call;
  path.at_return_address = false;
  path.after_call = after_call && instruction.is_nop();
  if (site.has_landing_pad) {
    raise_exceptions(path, instruction);
  }
  switch (instruction.form->flow) {
    case Flow::kNext:
      machine_.execute(instruction, path.state);
      return fall_through(path, instruction);
    case Flow::kBranch:
      return branch(path, instruction);
    case Flow::kJump:
      guess_spare_jump(path, instruction);
      return instruction.form->is_direct ? jump(path, instruction, instruction.target(), Turn::kJump)
                                         : jump_indirectly(path, instruction);
    case Flow::kCall:
      return call(path, instruction);
    case Flow::kReturn:
      observer_->leave(path, instruction);
      return false;
    case Flow::kBreakpoint:
      if (code_.in_parts(instruction.next()) && !after_call &&
          !code_.at(instruction.next()).instruction.is(ZYDIS_MNEMONIC_INT3)) {
        fork(kGuessed, path, instruction.next(), Turn::kGuess);
      }
      return false;
    case Flow::kTrap:
      break;
  }
  return false;
}

void Explorer::move(Path& path, Rva to) const {
  path.previous = {path.rva, path.previous[0]};
  path.rva = to;
}

void Explorer::turn(Path& path, Rva to, Turn::Kind kind) {
  path.trail = trails_.extend(path.trail, {path.rva, to, kind});
  move(path, to);
}

void Explorer::fork(Queue queue, const Path& path, Rva to, Turn::Kind kind) {
  if (queue == kPossible || !is_visited(to)) {
    turn(waiting_[queue].emplace_back(path), to, kind);
  }
}

/// Code that a function jumps into with its frame live is part of it, if it has no frame of its own making.
void Explorer::enter(Rva target) {
  if (code_.in_parts(target)) {
    return;
  }
  const Function* owner = index_.owner(target);
  if (owner != nullptr && owner->evidence == Function::kColdPart &&
      std::ranges::find(result_.cold_parts, owner) == result_.cold_parts.end()) {
    result_.cold_parts.push_back(owner);
    adopt(*owner);
  }
}

void Explorer::note_callee(Rva target) {
  if (module_.is_code(target) && !index_.starts_function(target)) {
    result_.callees.push_back(target);
  }
}

}  // namespace unspool
