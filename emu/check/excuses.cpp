#include "emu/check/excuses.h"

#include <map>
#include <ranges>

#include "emu/check/comparison.h"

namespace unspool {
namespace {

constexpr std::string_view kImpossiblePath = "on a path that may be impossible";

/// How far from an instruction its loop is looked for, in bytes.
constexpr Rva kReach = 512;

Rva reach_before(const Instruction& instruction) {
  return instruction.rva - std::min(instruction.rva, kReach);
}

/// The function's valid instructions that start in a range, in order.
std::vector<const Instruction*> instructions_in(const CodeMap& code, Range range) {
  std::vector<const Instruction*> instructions;
  for (Rva rva = range.begin; range.contains(rva); ++rva) {
    if (const Site* site = code.find(rva);
        site != nullptr && site->is_swept && site->instruction.form != nullptr) {
      instructions.push_back(&site->instruction);
    }
  }
  return instructions;
}

bool store_alike(const Instruction& one, const Instruction& other) {
  const MemoryOperand& left = one.form->memory;
  const MemoryOperand& right = other.form->memory;
  return left.writes && right.writes && left.base == right.base && left.index == right.index &&
         left.size == right.size;
}

/// The stores near one that are like it, and the branches between them.
class StoreSeries {
 public:
  StoreSeries(const CodeMap& code, const Instruction& store) : offset_(store.displacement) {
    unsigned round = 0;
    for (const Instruction* instruction : instructions_in(code, {reach_before(store), store.rva + kReach})) {
      if (instruction->flows(Flow::kBranch)) {
        ++round;
      } else if (store_alike(*instruction, store)) {
        rounds_.try_emplace(instruction->displacement, Rounds{round, round}).first->second.last = round;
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

/// A System V callee has no home area. It keeps none of RSI, RDI and XMM6-15, so its caller saves them all.
bool saves_for_system_v(const Locations& slots) {
  constexpr unsigned kFirstSavedXmm = 6;
  return slots.gpr[kRsi] != 0 && slots.gpr[kRdi] != 0 &&
         std::ranges::count(std::span(slots.xmm).subspan(kFirstSavedXmm), 0) == 0;
}

/// A trampoline pushes as many arguments as its inputs say, and a path may leave that loop too soon.
bool follows_loop_of_pushes(const CodeMap& code, const Instruction& call) {
  std::optional<Rva> last_push;
  for (const Instruction* instruction : instructions_in(code, {reach_before(call), call.rva})) {
    if (instruction->is(ZYDIS_MNEMONIC_PUSH)) {
      last_push = instruction->rva;
    }
    const bool is_direct_jump = instruction->form->is_direct &&
                                (instruction->flows(Flow::kBranch) || instruction->flows(Flow::kJump));
    if (is_direct_jump && last_push && instruction->target() <= *last_push) {
      return true;
    }
  }
  return false;
}

/// .NET's precompiled code calls write barriers, which need no home area, through slots that it fills itself.
bool calls_through_own_slot(const Module& module, const Instruction& call) {
  return call.flows(Flow::kCall) && call.form->memory.rip_relative &&
         module.import_at(call.reference()) == nullptr;
}

/// For a saved value that the last instruction of the path, or its callee, has destroyed.
std::optional<Excuse> excuse_lost_save(const FunctionIndex& index, CodeMap& code, const Symptom& symptom) {
  const Rule rule = diagnose(index, code, symptom).rule;
  if (rule != Rule::kSaveOverwritten && rule != Rule::kSaveInHomeArea) {
    return std::nullopt;
  }
  const Instruction& culprit = code.at(symptom.path.previous[0]).instruction;
  if (rule == Rule::kSaveInHomeArea && saves_for_system_v(symptom.frame.found_at)) {
    return Excuse{"if the callee has a home area, and the saves suggest System V, which has none", true};
  }
  if (rule == Rule::kSaveInHomeArea && calls_through_own_slot(index.module(), culprit)) {
    return Excuse{"if the callee has a home area, and a runtime's helper may have none", true};
  }
  const bool left_loop_wrongly = rule == Rule::kSaveInHomeArea
                                     ? follows_loop_of_pushes(code, culprit)
                                     : StoreSeries(code, culprit).is_unrolled_loop();
  return left_loop_wrongly && symptom.path.guesses != 0 ? std::optional(Excuse{kImpossiblePath, true})
                                                        : std::nullopt;
}

}  // namespace

std::optional<Excuse> find_excuse(const FunctionIndex& index, CodeMap& code, const Symptom& symptom) {
  const Path& path = symptom.path;
  const bool has_right_rsp = (symptom.wrong & kRspBit) == 0;
  const bool is_restored = location_of(leading_register(symptom.wrong), symptom.frame.found_at) != 0;
  if (path.is_doubtful ||
      (has_right_rsp && !is_restored && (symptom.wrong & ~path.changed_before_forcing) == 0)) {
    return Excuse{kImpossiblePath};
  }
  if (path.episode != 0) {
    return std::nullopt;
  }
  const std::optional<Link>& primary = symptom.function.primary;
  if (primary && primary->info.frame_register != 0 && symptom.frame.region == Region::kEpilog &&
      path.state.rsp_is_guessed() && !stays_in_function(index, code.at(path.rva).instruction)) {
    return Excuse{"after RSP was set to a value that depends on the inputs"};
  }
  return has_right_rsp && is_restored ? excuse_lost_save(index, code, symptom) : std::nullopt;
}

}  // namespace unspool
