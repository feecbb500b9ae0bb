// The explorer's main loop.
#include "emu/explore/explorer.h"

namespace unspool {

Explorer::Explorer(const FunctionIndex& index, Workbench& bench, const Function& function,
                   ExploreOptions options, std::optional<FlowGraph>* kept)
    : index_(index),
      module_(index.module()),
      function_(function),
      options_(std::move(options)),
      decoder_(bench.decoder),
      machine_(module_, bench.calculator, options_.trusts_locals),
      graph_(open_graph(kept != nullptr ? *kept : own_graph_)),
      schedule_(graph_, Joiner(module_, machine_.symbols()), options_.precision),
      rough_loops_(module_, graph_, machine_.symbols()) {}

FlowGraph& Explorer::open_graph(std::optional<FlowGraph>& place) const {
  const bool splits = options_.precision.exact_paths != 0;
  if (place && place->splits_on_conditions() == splits && place->rewind()) {
    return *place;
  }
  return place.emplace(index_, decoder_, function_, splits);
}

Exploration Explorer::run(const State& start, Observer& observer) {
  observer_ = &observer;
  entry_rsp_ = start.rsp();
  is_interrupt_ = start.stack.slots().size() > 1;
  PathPtr& first = parked_.emplace_back(Schedule::copy({.rva = function_.start}));
  first->state = start;

  do {
    // Each change of the graph costs as much as a pass over it, so the later ones are made in batches.
    constexpr unsigned kPromptExtensions = 4;
    if (!parked_.empty() && !schedule_.is_in_block() &&
        (extensions_ < kPromptExtensions || schedule_.is_empty())) {
      extend_graph();
    }
    if (PathPtr path = schedule_.next()) {
      const Rva rva = path->rva;
      machine_.memory().set_rehearsing(schedule_.is_rehearsing());
      follow(std::move(path));
      if (machine_.memory().has_doubt_of_rehearsal()) {
        schedule_.spoil_rehearsal();
      }
      if (must_give_up()) {
        return {.needs_numbers = true};
      }
      if (schedule_.steps() > kBaseSteps + (kStepsPerInstruction * graph_.sites().size()) ||
          graph_.is_too_large()) {
        result_.ledger.add(Assumption::kTooManySteps, rva);
        break;
      }
    }
  } while (!schedule_.is_empty() || !parked_.empty() || resume());
  conclude();
  return std::move(result_);
}

void Explorer::extend_graph() {
  Paths withdrawn = schedule_.withdraw();
  for (PathPtr& path : parked_) {
    if (path->from != kNoIndex && graph_.site(path->from).instruction.may_be_switch()) {
      result_.arms.push_back({graph_.site(path->from).instruction.rva, path->rva});
    }
    path->site = graph_.add_edge(path->from, path->rva);
  }
  if (extensions_ == 0) {
    add_known_arms();
  }
  graph_.reorder();
  schedule_.restart();
  rough_loops_.restart();
  if (extensions_ == 0) {
    parked_.front()->state.facts.set_care(care());
  }
  schedule_.count_steps(graph_.ordering().positions.size() / 2);
  ++extensions_;
  notes_origins_ = notes_origins_ || !graph_.handlers().continuations().empty() ||
                   graph_.handlers().has_guards() || (!options_.precision.drops_paths && !labels().empty());
  for (Paths* paths : std::array<Paths*, 2>{&withdrawn, &parked_}) {
    for (PathPtr& path : *paths) {
      schedule_.add(std::move(path));
    }
  }
  parked_.clear();
}

void Explorer::add_known_arms() {
  for (const Arm arm : options_.arms) {
    if (const SiteId jump = graph_.find(arm.jump); jump != kNoIndex) {
      graph_.add_edge(jump, arm.target);
      result_.arms.push_back(arm);
    }
  }
}

Facts::Care Explorer::care() const {
  if (options_.precision.exact_paths != 0) {
    return Facts::Care::kThorough;
  }
  const auto may_be_switch = [](const Site& site) { return site.instruction.may_be_switch(); };
  const bool is_rough = options_.precision.is_rough && std::ranges::none_of(graph_.sites(), may_be_switch);
  return is_rough ? Facts::Care::kRough : Facts::Care::kUsual;
}

bool Explorer::must_give_up() const {
  return options_.precision.is_rough && (has_been_unwell_ || machine_.memory().accesses().needs_numbers);
}

void Explorer::show_in_rehearsal(const Path& path, const Site& site) {
  if (!site.is_visited || !site.was_well || !observer_->would_be_well(path, path.rva)) {
    schedule_.spoil_rehearsal();
  }
}

/// Shows the path to the observer, and returns whether it runs the instruction.
inline bool Explorer::admits(Path& path, Site& site) {
  if (path.after_call) {
    site.follows_call = true;
    // A call that never returns is often the last instruction ahead of a function's jump tables.
    if (inline_tables_.contains(path.rva)) {
      return false;
    }
  }
  if (!options_.data.empty() && std::ranges::binary_search(options_.data, path.rva)) {
    return false;
  }
  if (site.instruction.form == nullptr) {
    if (!path.after_call) {
      result_.ledger.add(Assumption::kInvalidInstruction, path.rva);
    }
    return false;
  }
  // A return address has been shown already.
  const bool is_well = std::exchange(path.at_return_address, false) && !site.starts_block ? path.episode == 0
                                                                                          : show(path, site);
  // Once it has gone wrong in another function's code, all the rest of that would only repeat it.
  return is_well || graph_.parts().contains(path.rva) || index_.owner(path.rva) == nullptr ||
         index_.owner(path.rva) == index_.owner(function_.entry);
}

/// Runs one block.
void Explorer::follow(PathPtr path) {
  const bool is_real = !schedule_.is_rehearsing();
  for (Site* site = &graph_.site(path->site); admits(*path, *site);) {
    const Instruction& instruction = site->instruction;
    const Form& form = *instruction.form;
    site->is_visited |= is_real;
    schedule_.count_steps(1);
    result_.met_exotic_instruction |= form.is_exotic;
    path->from = path->site;
    if (notes_origins_ && form.flow != Flow::kCall && (site->has_pads || takes_label(instruction))) {
      raise_exception(*path, *site);
    }
    if (form.flow == Flow::kNext) {
      if (form.is_conditional()) {
        if (options_.precision.exact_paths != 0 && path->is_exact) {
          return split_on_condition(std::move(path), *site);
        }
        path->has_branched = path->may_be_ruled_out = true;
      }
      machine_.execute(instruction, path->state);
      path->after_call = path->after_call && instruction.is_nop();
    } else if (form.flow != Flow::kCall) {
      return leave_block(std::move(path), *site);
    } else if (!call(*path, *site)) {
      break;
    }
    if (site->next == kNoIndex || graph_.site(site->next).starts_block) {
      return fall_through(std::move(path), *site);
    }
    step_on(*path, instruction.next());
    path->site = site->next;
    site = &graph_.site(site->next);
  }
  schedule_.release(std::move(path));
}

void Explorer::step_on(Path& path, Rva to) const {
  // A call has moved the path to its return address.
  if (!path.at_return_address) {
    path.history.previous = {path.rva, path.history.previous[0]};
    path.rva = to;
  }
}

void Explorer::enter(Path& path, SiteId site) {
  path.site = site;
  if (options_.precision.is_rough) {
    rough_loops_.widen_on_entry(path);
  }
}

/// Sends a path to its `rva`, whose site the caller may know.
void Explorer::go(PathPtr path, SiteId known_site) {
  const SiteId site = known_site != kNoIndex ? known_site : graph_.find_edge(path->from, path->rva);
  if (site != kNoIndex) {
    enter(*path, site);
    schedule_.add(std::move(path));
  } else if (schedule_.is_rehearsing()) {
    schedule_.spoil_rehearsal();
  } else {
    path->site = kNoIndex;
    parked_.push_back(std::move(path));
  }
}

void Explorer::turn(PathPtr path, Rva to, Turn::Kind kind, SiteId known_site) {
  path->history.trail = trails_.extend(path->history.trail, {path->rva, to, kind});
  step_on(*path, to);
  go(std::move(path), known_site);
}

void Explorer::conclude() {
  ExploreOptions better = options_;
  result_.accesses = machine_.memory().accesses();
  const Accesses& accesses = result_.accesses;
  if (accesses.uncertain_store) {
    result_.ledger.add(schedule_.has_long_loop() ? Assumption::kLongLoop : Assumption::kUncertainStore,
                       *accesses.uncertain_store);
  }
  better.precision.loops_to_run |= schedule_.loops_that_push() | accesses.loops_to_run;
  // A call that never returns may be followed by data, which shows only once it is read.
  for (const Range table : result_.data) {
    if (table.size() != 0 && graph_.is_visited(table.begin)) {
      better.data.push_back(table.begin);
    }
  }
  for (const Rva rva : accesses.data_in_code) {
    result_.data.push_back({rva, rva});
    if (graph_.is_visited(rva) && graph_.site(graph_.find(rva)).follows_call) {
      better.data.push_back(rva);
    }
  }
  sort_unique(better.data);
  sort_unique(result_.data);
  sort_unique(result_.suspects);
  sort_unique(result_.jump_tables);
  if (better.data != options_.data || better.precision.loops_to_run != options_.precision.loops_to_run) {
    // A jump that was read from data is none.
    better.arms = better.data == options_.data ? result_.arms : std::vector<Arm>();
    result_.better_options = std::move(better);
  }
  for (const Site& site : graph_.sites()) {
    const Instruction& instruction = site.instruction;
    if (site.is_visited && instruction.form->effect == Effect::kLoadAddress &&
        instruction.form->memory.rip_relative && module_.is_code(instruction.reference()) &&
        index_.owner(instruction.reference()) == nullptr) {
      result_.pointers.push_back(instruction.reference());
    }
  }
  result_.steps = schedule_.steps();
  result_.has_counted_loop = schedule_.has_counted_loop();
  result_.has_blurred_argument = machine_.symbols().has_blurred_argument();
  result_.has_open_loop_that_pushes = schedule_.has_open_loop_that_pushes();
}

}  // namespace unspool
