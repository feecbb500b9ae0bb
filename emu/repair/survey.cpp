#include "emu/repair/survey.h"

#include "emu/check/comparison.h"
#include "emu/explore/entry_state.h"

namespace unspool::repair {
namespace {

/// Sorts stops, and leaves one for each address.
void merge_stops(std::vector<Stop>& stops, FramePool& frames) {
  if (!std::ranges::is_sorted(stops, {}, &Stop::rva)) {
    std::ranges::stable_sort(stops, {}, &Stop::rva);
  }
  size_t count = 0;
  for (const Stop stop : stops) {
    if (count != 0 && stops[count - 1].rva == stop.rva) {
      frames.merge(stops[count - 1], stop);
    } else {
      stops[count++] = stop;
    }
  }
  stops.resize(count);
}

/// Notes the frame at every state of one exploration.
class Surveyor final : public Observer {
 public:
  Surveyor(const FlowGraph& graph, Callees& callees, Convention convention, const MayBePart& may_be_part)
      : graph_(graph), callees_(callees), convention_(convention), may_be_part_(may_be_part) {}

  bool visit(Path& path, const Instruction& instruction) override {
    if (may_have_other_frame(path)) {
      read_frame(path.state);
    }
    previous_ = instruction;
    // What follows a call need not be code.
    const uint8_t length = path.at_return_address ? 1 : instruction.length;
    (path.guess == Guess::kNothing ? stops_ : guessed_)
        .push_back({path.rva, length, path.at_return_address, false, last_});
    has_too_many_frames_ = has_too_many_frames_ || path.guess == Guess::kFrames;
    return true;
  }

  void leave(const Path& path, const Instruction& instruction, Exit exit,
             std::optional<Rva> /*target*/) override {
    const bool leaves_itself = exit != Exit::kInterruptReturn &&
                               (instruction.flows(Flow::kReturn) || instruction.flows(Flow::kJump));
    if (leaves_itself && !stops_.empty() && stops_.back().rva == instruction.rva) {
      stops_.back().is_exit = true;
    }
    const Value& rsp = path.state.rsp();
    returns_ = returns_ || (exit == Exit::kReturn && rsp.is_fixed());
    if (exit == Exit::kInterruptReturn && rsp.is_fixed()) {
      interrupt_return_ = rsp.offset;
    }
  }

  CallEffects effects_of(const Path& /*path*/, const Instruction& call, std::optional<Rva> target) override {
    if (convention_ == Convention::kWindows || callees_.is_stack_probe(call)) {
      return callees_.effects_of(call, target);
    }
    return {.writes = {}, .keeps_red_zone = true};
  }

  /// This is asked about the code of another function, which expects no frame.
  bool would_be_well(const Path& path, Rva rva) override {
    scratch_.read(path.state);
    return scratch_.is_empty() || may_be_part_(rva);
  }

  /// How the function is entered, by how it leaves, if it was explored as `tried`.
  EntryPoint entry_shown(EntryPoint tried) const {
    const int64_t first_rsp = kEntryOffset - tried.machine_frame.value_or(0);
    if (returns_) {
      return {};
    }
    return interrupt_return_ >= first_rsp ? EntryPoint{*interrupt_return_ - first_rsp} : tried;
  }

  /// Whether something is missing that a path which cannot happen may have spoilt.
  bool may_gain_from_precision() const { return (lost_ & ever_saved_) != 0 || has_too_many_frames_; }

  /// A path that is only guessed speaks for the code that no other reaches.
  void finish(Survey& survey) {
    merge_stops(stops_, frames_);
    std::erase_if(guessed_, [this](const Stop& stop) {
      return std::ranges::binary_search(stops_, stop.rva, {}, &Stop::rva);
    });
    if (!guessed_.empty()) {
      stops_.insert(stops_.end(), guessed_.begin(), guessed_.end());
      merge_stops(stops_, frames_);
    }
    stops_.shrink_to_fit();
    survey.stops = std::move(stops_);
    survey.frames = std::move(frames_);
  }

 private:
  /// Most instructions only compute. Reading the frame anew after each would double the time of a survey.
  bool may_have_other_frame(const Path& path) const {
    const Form* form = previous_.form;
    if (!previous_.flows(Flow::kNext) || previous_.next() != path.rva || path.at_return_address ||
        graph_.sites()[path.site].starts_block || form->memory.writes || form->writes_hidden_memory) {
      return true;
    }
    bool moves_pointer = (form->gprs_out & stack_pointers_) != 0;
    for_each_bit(form->gprs_out & UINT16_MAX,
                 [&](unsigned reg) { moves_pointer = moves_pointer || path.state.gprs[reg].is_on_stack(); });
    return moves_pointer || (kNonvolatileBits & ~path.state.changed_registers()) != last_->in_place;
  }

  void read_frame(const State& state) {
    stack_pointers_ = 0;
    for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
      stack_pointers_ |= state.gprs[reg].is_on_stack() ? gpr_bit(reg) : 0;
    }
    scratch_.read(state);
    if (last_ == nullptr || *last_ != scratch_) {
      last_ = frames_.keep(scratch_);
      ever_saved_ |= last_->saved();
      lost_ |= ~(last_->saved() | last_->in_place);
    }
  }

  const FlowGraph& graph_;
  Callees& callees_;
  Convention convention_;
  const MayBePart& may_be_part_;
  FramePool frames_;
  TrueFrame scratch_;
  /// As of the last visit: the frame, the registers that point into the stack, and the instruction.
  const TrueFrame* last_ = nullptr;
  uint32_t stack_pointers_ = 0;
  Instruction previous_;
  std::vector<Stop> stops_;
  std::vector<Stop> guessed_;
  RegisterSet ever_saved_ = 0;
  RegisterSet lost_ = 0;
  bool has_too_many_frames_ = false;
  bool returns_ = false;
  std::optional<int64_t> interrupt_return_;
};

/// Whether paths meet with frames that have no pointer into the stack in common.
bool has_clash(const Survey& survey) {
  return std::ranges::any_of(survey.stops, [](const Stop& stop) { return !stop.frame->leads_to_caller(); });
}

EntryPoint claimed_entry(const Function& function) {
  const auto claim = function.primary ? describe_record(function.primary->info).machine_frame : std::nullopt;
  if (!claim || function.entry + claim->offset > function.start) {
    return {};
  }
  return {claim->has_error_code ? 8 : 0};
}

}  // namespace

void FramePool::merge(Stop& stop, const Stop& other) {
  stop.length = std::max(stop.length, other.length);
  stop.is_return_address = stop.is_return_address || other.is_return_address;
  stop.is_exit = stop.is_exit || other.is_exit;
  if (stop.frame != other.frame) {
    stop.frame = keep(common_part(*stop.frame, *other.frame));
  }
}

Survey survey_function(const FunctionIndex& index, Workbench& bench, Callees& callees,
                       const Function& function, Convention convention, const MayBePart& may_be_part) {
  constexpr int kMostExplorations = 8;
  constexpr unsigned kExactPaths = 8;
  Survey survey{.entry = function.entry, .owed = owed_registers(convention)};
  EntryPoint entry = claimed_entry(function);
  ExploreOptions options;
  bench.decoder.trim();
  for (int round = 0; round < kMostExplorations; ++round) {
    Explorer explorer(index, bench, function, options);
    Surveyor surveyor(explorer.graph(), callees, convention, may_be_part);
    const State start = entry_state(entry, entry.machine_frame ? survey.owed : survey.owed & ~kRspBit);
    const Exploration exploration = explorer.run(start, surveyor);
    const bool is_cut_short = exploration.ledger.has(Assumption::kTooManySteps);
    if (is_cut_short && round != 0) {
      break;
    }
    surveyor.finish(survey);
    survey.is_interrupt = entry.machine_frame.has_value();
    if (is_cut_short) {
      break;
    }
    if (const EntryPoint shown = surveyor.entry_shown(entry); shown != entry) {
      entry = shown;
    } else if (exploration.better_options) {
      options = *exploration.better_options;
    } else if (options.precision.exact_paths == 0 &&
               (surveyor.may_gain_from_precision() || has_clash(survey) ||
                exploration.ledger.has(Assumption::kUncertainStore))) {
      options.precision.exact_paths = kExactPaths;
    } else {
      break;
    }
  }
  return survey;
}

}  // namespace unspool::repair
