#include "fuzz/cases/minimize.h"

#include <fmt/format.h>

#include <set>

#include "fuzz/cases/essence.h"
#include "fuzz/cases/extract.h"
#include "fuzz/cases/loose_ends.h"

namespace unspool {
namespace {

/// Pairs cost the square of this.
constexpr size_t kMostInstructionsForPairs = 64;
/// How many instructions may be checked, over all candidates: a fixed part, and a part for each of the case.
constexpr int64_t kWork = 200'000;
constexpr int64_t kWorkForEachInstruction = 200;

/// What a report says, but for the finding to keep.
struct Outcome {
  std::set<Rule> rules;
  /// Where any finding shows.
  std::set<Rva> wrong;
  /// Besides code that is not reached, which the next steps remove.
  bool has_doubt = false;
  /// What is wrong with the tables at each instruction.
  std::vector<std::string> differences;

  explicit Outcome(const ModuleReport& report) {
    for (const FunctionReport& function : report.functions) {
      const auto is_real = [](const std::string& doubt) { return !doubt.starts_with(kNoPathDoubt); };
      has_doubt = has_doubt || std::ranges::any_of(function.doubts, is_real);
      for (const Finding& finding : function.findings) {
        rules.insert(finding.rule);
        wrong.insert(finding.rvas.begin(), finding.rvas.end());
      }
      for (const Observation& seen : function.observations) {
        if (!seen.difference.empty()) {
          differences.push_back(seen.unwound_rsp + seen.difference);
        }
      }
    }
  }

  bool adds_nothing_to(const Outcome& other) const {
    return std::ranges::includes(other.wrong, wrong) && std::ranges::includes(other.rules, rules) &&
           (other.has_doubt || !has_doubt);
  }
};

class Minimizer {
 public:
  /// The options have the unwinder under test only if the finding is against it.
  Minimizer(Draft draft, CheckOptions options, Essence essence, Checker& checker,
            std::function<void()> on_check)
      : draft_(std::move(draft)),
        options_(std::move(options)),
        essence_(std::move(essence)),
        checker_(checker),
        on_check_(std::move(on_check)) {
    const Module module = lower(draft_);
    const ModuleReport report = checker_.check(module, options_);
    outcome_ = Outcome(report);
    loose_ = find_loose_ends(module, decoder_);
    add_loose_ends(module, report, decoder_, loose_);
    work_left_ = kWork + (kWorkForEachInstruction * static_cast<int64_t>(report.instructions));
    difference_ = essence_.find_in(module, report);
  }

  /// Nothing if the draft does not have the finding.
  const std::optional<std::string>& difference() const { return difference_; }

  Module run() {
    for (bool changed = true; changed;) {
      changed = remove_runs();
      changed = simplify_tables() || changed;
      changed = remove_data() || changed;
      changed = changed || remove_pushed_registers() || remove_pairs();
    }
    return lower(draft_);
  }

  bool is_cut_short() const { return work_left_ <= 0; }

 private:
  /// Work is counted, and not timed, so that the result is the same on any machine.
  ModuleReport check(const Module& module, const CheckOptions& options) {
    if (on_check_) {
      on_check_();
    }
    ModuleReport report = checker_.check(module, options);
    work_left_ -= static_cast<int64_t>(report.instructions);
    return report;
  }

  /// The tests go from the cheapest to the dearest, since nearly all candidates are refused.
  bool accept(Draft candidate, const Removal& removal) {
    std::optional<Essence> essence = essence_.after(removal);
    if (work_left_ <= 0 || !essence ||
        std::ranges::none_of(candidate.module.sections, &Section::executable)) {
      return false;
    }
    // A lint is filed at the start of its entry, whichever instruction is there.
    const bool keeps_places = essence_.rule() >= Rule::kEntryOutOfRange || blames_unwinder(essence_.rule());
    Outcome allowed = outcome_;
    allowed.wrong = removal.moved(outcome_.wrong, keeps_places);
    const Module module = lower(candidate);
    LooseEnds loose = find_loose_ends(module, decoder_);
    if (!loose.adds_nothing_to(loose_, removal)) {
      return false;
    }
    ModuleReport report = check(module, {.convention = options_.convention});
    if (!Outcome(report).adds_nothing_to(allowed) ||
        (options_.unwinder == nullptr && !essence->find_in(module, report))) {
      return false;
    }
    report = check(module, {.convention = options_.convention, .observe = true});
    add_loose_ends(module, report, decoder_, loose);
    if (!loose.adds_nothing_to(loose_, removal)) {
      return false;
    }
    if (options_.unwinder != nullptr) {
      report = check(module, options_);
    }
    Outcome outcome(report);
    std::optional<std::string> difference = essence->find_in(module, report);
    // An edit of the tables alone must not add a mistake of its own where they are wrong already.
    const bool changes_mistake =
        removal.is_empty() && !keeps_places && outcome.differences != outcome_.differences;
    if (!difference || changes_mistake || !outcome.adds_nothing_to(allowed)) {
      return false;
    }
    draft_ = std::move(candidate);
    essence_ = std::move(*essence);
    outcome_ = std::move(outcome);
    loose_ = std::move(loose);
    difference_ = std::move(difference);
    return true;
  }

  bool accept(Draft candidate) { return accept(std::move(candidate), Removal(draft_.module, {})); }

  bool try_removing(const std::vector<Instruction>& instructions, std::vector<Range> ranges) {
    const Removal removal(draft_.module, std::move(ranges));
    return accept(remove_instructions(draft_, instructions, removal), removal);
  }

  bool remove_runs() {
    bool changed = false;
    std::vector<Instruction> instructions = list_instructions(draft_.module, decoder_);
    for (size_t length = std::bit_floor(instructions.size()); length > 0; length /= 2) {
      // Short runs are tried at every place: a register's setup and its use must often go together.
      const size_t stride = length <= 8 ? 1 : length;
      for (size_t first = 0; first < instructions.size() && work_left_ > 0;) {
        std::vector<Range> ranges;
        for (const Instruction& instruction :
             std::span(instructions).subspan(first, std::min(length, instructions.size() - first))) {
          ranges.push_back({instruction.rva, instruction.next()});
        }
        if (try_removing(instructions, std::move(ranges))) {
          instructions = list_instructions(draft_.module, decoder_);
          changed = true;
        } else {
          first += stride;
        }
      }
    }
    return changed;
  }

  /// A push goes only with its pop in every epilog, and with a second one where alignment matters.
  bool remove_pushed_registers() {
    const std::vector<Instruction> all = list_instructions(draft_.module, decoder_);
    std::vector<std::vector<Range>> by_register;
    for (const Gpr reg : kNonvolatileGprs) {
      std::vector<Range> ranges;
      for (const Instruction& instruction : all) {
        if ((instruction.is(ZYDIS_MNEMONIC_PUSH) || instruction.is(ZYDIS_MNEMONIC_POP)) &&
            instruction.form->first.is_gpr(reg)) {
          ranges.push_back({instruction.rva, instruction.next()});
        }
      }
      if (!ranges.empty()) {
        by_register.push_back(std::move(ranges));
      }
    }
    for (size_t distance = 0; distance < by_register.size(); ++distance) {
      for (size_t first = 0; first + distance < by_register.size(); ++first) {
        std::vector<Range> ranges;
        std::ranges::set_union(by_register[first], by_register[first + distance], std::back_inserter(ranges));
        if (try_removing(all, ranges) || try_removing_from_cold_parts(all, ranges, distance == 0 ? 8 : 16)) {
          return true;
        }
      }
    }
    return false;
  }

  /// A cold part restates its function's frame as one allocation, which must shrink with the pushes.
  bool try_removing_from_cold_parts(const std::vector<Instruction>& instructions, std::vector<Range> pushes,
                                    uint32_t size) {
    const Removal removal(draft_.module, std::move(pushes));
    Draft candidate = remove_instructions(draft_, instructions, removal);
    bool has_cold_part = false;
    for (DraftEntry& entry : candidate.entries) {
      for (Operation& code : entry.record.operations) {
        if (code.kind == Operation::kAllocate && code.code_offset == 0 && code.value > size) {
          code = allocate_operation(0, code.value - size);
          has_cold_part = true;
        }
      }
    }
    return has_cold_part && accept(std::move(candidate), removal);
  }

  /// Such as an allocation and its release.
  bool remove_pairs() {
    const std::vector<Instruction> all = list_instructions(draft_.module, decoder_);
    for (size_t first = 0; first < all.size() && all.size() <= kMostInstructionsForPairs; ++first) {
      for (size_t second = first + 1; second < all.size(); ++second) {
        if (try_removing(all, {{all[first].rva, all[first].next()}, {all[second].rva, all[second].next()}})) {
          return true;
        }
      }
    }
    return false;
  }

  template <class Edit>
  bool try_edit(Edit edit) {
    Draft candidate = draft_;
    edit(candidate);
    return accept(std::move(candidate));
  }

  /// Lets the entry before take over this one's code.
  static void join_to_previous(Draft& draft, size_t index) {
    draft.entries[index - 1].range.end = draft.entries[index].range.end;
    draft.entries.erase(draft.entries.begin() + static_cast<ptrdiff_t>(index));
    for (DraftEntry& entry : draft.entries) {
      entry.parent = entry.parent >= index ? std::optional(entry.parent.value_or(1) - 1) : entry.parent;
    }
  }

  bool simplify_entry(size_t index) {
    const DraftEntry entry = draft_.entries[index];
    if (entry.record.has_handler() &&
        try_edit([&](Draft& draft) { draft.entries[index].record.flags = 0; })) {
      return true;
    }
    const auto to_version_1 = [&](Draft& draft) {
      draft.entries[index].record.version = 1;
      std::erase_if(draft.entries[index].record.operations,
                    [](const Operation& code) { return code.kind == Operation::kEpilogPair; });
    };
    if (entry.record.version == 2 && try_edit(to_version_1)) {
      return true;
    }
    for (ptrdiff_t code = 0; code < std::ssize(entry.record.operations); ++code) {
      const auto drop = [&](Draft& draft) {
        std::vector<Operation>& operations = draft.entries[index].record.operations;
        operations.erase(operations.begin() + code);
      };
      // Right tables stay a plain description of their prolog: such a code only goes with its instruction.
      const bool must_stay =
          blames_unwinder(essence_.rule()) && entry.record.operations[code].code_offset != 0;
      if (!must_stay && try_edit(drop)) {
        return true;
      }
    }
    const bool adjoins =
        index > 0 && entry.parent && draft_.entries[index - 1].range.end == entry.range.begin;
    return adjoins && try_edit([&](Draft& draft) { join_to_previous(draft, index); });
  }

  bool simplify_tables() {
    bool changed = false;
    for (size_t index = 0; index < draft_.entries.size();) {
      const bool simplified = simplify_entry(index);
      changed = changed || simplified;
      index += simplified ? 0 : 1;
    }
    return changed;
  }

  template <class List, class Keep>
  bool remove_each(List Module::* list, Keep must_keep) {
    bool changed = false;
    for (ptrdiff_t index = std::ssize(draft_.module.*list) - 1; index >= 0; --index) {
      const auto drop = [&](Draft& draft) {
        (draft.module.*list).erase((draft.module.*list).begin() + index);
      };
      changed = (!must_keep((draft_.module.*list)[static_cast<size_t>(index)]) && try_edit(drop)) || changed;
    }
    return changed;
  }

  bool remove_data() {
    const bool changed =
        remove_each(&Module::sections, [](const Section& section) { return section.executable; });
    return remove_each(&Module::imports, [](const Import& /*import*/) { return false; }) || changed;
  }

  Draft draft_;
  CheckOptions options_;
  Essence essence_;
  Checker& checker_;
  std::function<void()> on_check_;
  int64_t work_left_ = 0;
  Decoder decoder_;
  Outcome outcome_{ModuleReport()};
  LooseEnds loose_;
  std::optional<std::string> difference_;
};

}  // namespace

Result<Minimized> minimize(const Case& source, const MinimizeOptions& options, Checker& checker) {
  CheckOptions checking = source.with_convention({.unwinder = options.unwinder, .observe = true});
  const ModuleReport report = checker.check(source.module, checking);
  const std::optional<Essence> essence = Essence::choose(source.module, report, options);
  if (!essence) {
    return fail(options.rule ? fmt::format("there is no {} finding to keep", info(*options.rule).name)
                             : "there is no finding to keep");
  }
  checking.unwinder = blames_unwinder(essence->rule()) ? options.unwinder : nullptr;
  Minimizer minimizer(lift(source.module), checking, *essence, checker, options.on_check);
  // Where a record lies is lost in editing, and with it a finding about just that.
  Minimized minimized{{minimizer.difference() ? minimizer.run() : source.module, std::nullopt,
                       source.convention, source.description},
                      essence->rule()};
  minimized.difference = minimizer.difference().value_or("");
  minimized.cause = essence->cause();
  minimized.is_cut_short = minimizer.is_cut_short();
  record_expectation(minimized.result, checker);
  Decoder decoder;
  minimized.instructions_before = list_instructions(source.module, decoder).size();
  minimized.instructions_after = list_instructions(minimized.result.module, decoder).size();
  return minimized;
}

}  // namespace unspool
