#include "emu/check/doubts.h"

#include <fmt/format.h>

#include <map>
#include <ranges>

namespace unspool {
namespace {

constexpr std::string_view kImpossiblePath = "on a path that may be impossible";

bool store_alike(const Instruction& one, const Instruction& other) {
  const MemoryOperand& left = one.form->memory;
  const MemoryOperand& right = other.form->memory;
  return left.writes && right.writes && left.base == right.base && left.index == right.index &&
         left.size == right.size;
}

/// The stores near one that are like it, and the branches between them.
class StoreSeries {
 public:
  StoreSeries(const FlowGraph& graph, const Instruction& store) : offset_(store.displacement) {
    constexpr Rva kReach = 512;
    unsigned round = 0;
    for (Rva rva = store.rva - std::min(store.rva, kReach); rva < store.rva + kReach; ++rva) {
      if (!graph.is_visited(rva)) {
        continue;
      }
      const Instruction& instruction = graph.sites()[graph.find(rva)].instruction;
      if (instruction.flows(Flow::kBranch)) {
        ++round;
      } else if (store_alike(instruction, store)) {
        rounds_.try_emplace(instruction.displacement, Rounds{round, round}).first->second.last = round;
      }
    }
  }

  /// Compilers unroll a loop over a local array for more rounds than the array has elements, if only the
  /// inputs bound it. The surplus rounds store over the saves at fixed offsets, and never run.
  /// Such a store repeats an earlier one at some stride, and is not the only one that does.
  bool is_unrolled_loop() const {
    return std::ranges::any_of(std::views::keys(rounds_), [&](int64_t earlier) {
      const int64_t stride = offset_ - earlier;
      const auto repeats = [&](int64_t offset) { return is_repeated(offset, stride); };
      return stride > 0 && repeats(earlier) && std::ranges::count_if(std::views::keys(rounds_), repeats) >= 2;
    });
  }

 private:
  /// How many branches come before the first and the last store to an offset.
  struct Rounds {
    unsigned first;
    unsigned last;
  };

  bool is_repeated(int64_t offset, int64_t stride) const {
    const auto later = rounds_.find(offset + stride);
    return later != rounds_.end() && rounds_.at(offset).first < later->second.last;
  }

  int64_t offset_;
  std::map<int64_t, Rounds> rounds_;
};

std::optional<Doubt> doubt_of_guess(Guess guess) {
  switch (guess) {
    case Guess::kTarget:
      return Doubt{"on a path through a jump or a handler whose targets are guessed"};
    case Guess::kReturn:
      return Doubt{"if a call returns that a breakpoint follows"};
    case Guess::kResumption:
      return Doubt{"if it goes on after a run of breakpoints"};
    case Guess::kFrames:
      return Doubt{
          fmt::format("on paths that pass the bound of {} frames at one place, or 4 at a loop", kMostFrames)};
    case Guess::kNothing:
      break;
  }
  return std::nullopt;
}

/// For a saved value that a store or a callee has destroyed.
std::optional<Doubt> doubt_of_lost_save(const Episode& episode, const FlowGraph& graph,
                                        const Exploration& exploration) {
  if (episode.finding.rule == Rule::kSaveInHomeArea) {
    if (episode.callee_is_unseen && episode.saves_for_system_v) {
      return Doubt{"if the callee has a home area, and the saves suggest System V, which has none"};
    }
    // A trampoline pushes as many arguments as its inputs say, and a path may leave that loop too soon.
    const bool may_push_more = exploration.has_open_loop_that_pushes && episode.has_branched;
    return may_push_more ? std::optional(Doubt{std::string(kImpossiblePath)}) : std::nullopt;
  }
  if (episode.finding.rule != Rule::kSaveOverwritten || !episode.has_branched) {
    return std::nullopt;
  }
  const Instruction store = graph.parts().decode(episode.culprit);
  const auto walk = exploration.accesses.walking_stores.find(episode.culprit);
  const bool walks =
      walk != exploration.accesses.walking_stores.end() && (walk->second || episode.has_extra_round);
  if (walks || StoreSeries(graph, store).is_unrolled_loop()) {
    return Doubt{"in a round of a loop that the inputs may rule out"};
  }
  return std::nullopt;
}

/// Whether an instruction loads a register from where the code ahead of it has stored that same register.
/// Such memory is not followed unless it is on the stack.
bool reloads_own_copy(const FlowGraph& graph, const Instruction& load) {
  constexpr Rva kReach = 4096;
  const auto is_copy = [](const Form& form) {
    return form.effect == Effect::kCopy || form.effect == Effect::kVectorCopy;
  };
  if (load.form == nullptr || !is_copy(*load.form) || !load.form->memory.reads) {
    return false;
  }
  const MemoryOperand& place = load.form->memory;
  const Operand& target = load.form->first;
  for (Rva rva = load.rva; rva-- > load.rva - std::min(load.rva, kReach);) {
    if (!graph.is_visited(rva)) {
      continue;
    }
    const Instruction& earlier = graph.sites()[graph.find(rva)].instruction;
    const Form& form = *earlier.form;
    const uint32_t changed = earlier.flows(Flow::kCall) ? ~CallEffects::kNonvolatileGprMask : form.gprs_out;
    if ((changed & place.registers()) != 0) {
      return false;
    }
    const bool is_same_offset = place.rip_relative
                                    ? form.memory.rip_relative && earlier.reference() == load.reference()
                                    : earlier.displacement == load.displacement;
    if (form.memory.writes && form.memory.registers() == place.registers() && is_same_offset) {
      return is_copy(form) && form.second.kind == target.kind && form.second.reg == target.reg &&
             form.memory.size >= place.size;
    }
  }
  return false;
}

bool jumps_off_end(const FlowGraph& graph, const Exploration& exploration, Rva rva) {
  const Parts& parts = graph.parts();
  const Instruction jump = parts.decode(rva);
  return jump.flows(Flow::kJump) && jump.form->is_direct && exploration.ledger.has(Assumption::kRunsOffEnd) &&
         parts.contains(jump.target() - 1) && !parts.contains(jump.target());
}

std::optional<Doubt> doubt_of(const Episode& episode, const FlowGraph& graph,
                              const Exploration& exploration) {
  if (episode.guess != Guess::kNothing) {
    return doubt_of_guess(episode.guess);
  }
  if (episode.falls_from_call && (episode.has_right_rival || episode.enters_row)) {
    return Doubt{"if a call returns that only padding and another block follow"};
  }
  if (episode.finding.rule == Rule::kJumpReadAsTailCall && jumps_off_end(graph, exploration, episode.rva)) {
    return Doubt{"at a jump to the end of the function, which is how compilers mark what cannot happen"};
  }
  if (episode.counts_from_other_stack) {
    return Doubt{"after RSP was set to a value that depends on the inputs", !episode.is_exact};
  }
  if (episode.has_loaded_from_elsewhere && reloads_own_copy(graph, graph.parts().decode(episode.culprit))) {
    return Doubt{"if a copy of the register has changed, which the function keeps outside the stack"};
  }
  // A merged path proves a fault only if it does not matter which of its ways was taken.
  const bool may_be_dead = episode.has_blurred_turn && !episode.is_structural();
  if (may_be_dead || (!episode.is_exact && (episode.is_blurred || episode.has_right_rival))) {
    return Doubt{std::string(kImpossiblePath), true};
  }
  return doubt_of_lost_save(episode, graph, exploration);
}

}  // namespace

std::vector<std::optional<Doubt>> find_doubts(const std::vector<Episode>& episodes, const FlowGraph& graph,
                                              const Exploration& exploration) {
  std::vector<std::optional<Doubt>> doubts;
  doubts.reserve(episodes.size());
  for (const Episode& episode : episodes) {
    const bool follows_doubt = episode.follows != 0 && doubts[episode.follows - 1];
    doubts.push_back(follows_doubt ? doubts[episode.follows - 1] : doubt_of(episode, graph, exploration));
  }
  return doubts;
}

}  // namespace unspool
