#include "fuzz/cases/minimize.h"

#include <fmt/format.h>

#include <set>

#include "fuzz/cases/code_edit.h"
#include "fuzz/cases/extract.h"

namespace unspool {
namespace {

/// Pairs cost the square of this.
constexpr size_t kMostInstructionsForPairs = 64;

struct Outcome {
  std::set<Rule> rules;
  /// Where any finding shows.
  std::set<Rva> wrong;
  /// Where the one to keep does.
  std::set<Rva> kept;
  /// See `loose_ends`.
  std::set<Rva> loose;
  /// Besides code that is not reached, which the next steps remove.
  bool has_doubt = false;
};

/// The instructions that run off the end of the entries, or jump to where there is no code. The checker takes
/// such a path for one that cannot happen, but a case with new ones would no longer run on a real machine.
std::set<Rva> loose_ends(const Module& module, Decoder& decoder) {
  std::set<Rva> loose;
  for (const Instruction& instruction : list_instructions(module, decoder)) {
    const bool runs_on = instruction.flows(Flow::kNext) || instruction.flows(Flow::kBranch);
    const bool jumps = instruction.flows(Flow::kJump) || instruction.flows(Flow::kBranch);
    const bool runs_off = runs_on && module.find_entry(instruction.rva) != nullptr &&
                          module.find_entry(instruction.next()) == nullptr;
    if (runs_off || (jumps && instruction.form->is_direct && !module.is_code(instruction.target()) &&
                     module.import_at(instruction.target()) == nullptr)) {
      loose.insert(instruction.rva);
    }
  }
  return loose;
}

class Minimizer {
 public:
  Minimizer(Draft draft, CheckOptions options, Rule rule, std::optional<Rva> at, Checker& checker)
      : draft_(std::move(draft)),
        options_(std::move(options)),
        rule_(rule),
        at_(at),
        checker_(checker),
        outcome_(examine(draft_)) {}

  bool reproduces() const { return !outcome_.kept.empty(); }

  Module run() {
    for (bool changed = true; changed;) {
      changed = remove_runs();
      changed = simplify_tables() || changed;
      changed = remove_data() || changed;
      changed = changed || remove_pushed_register() || remove_pairs();
    }
    return lower(draft_);
  }

 private:
  Outcome examine(const Draft& draft) {
    const Module module = lower(draft);
    Outcome outcome{.loose = loose_ends(module, decoder_)};
    for (const FunctionReport& function : checker_.check(module, options_).functions) {
      const auto is_real = [](const std::string& doubt) { return !doubt.starts_with(kNoPathDoubt); };
      outcome.has_doubt = outcome.has_doubt || std::ranges::any_of(function.doubts, is_real);
      for (const Finding& finding : function.findings) {
        outcome.rules.insert(finding.rule);
        outcome.wrong.insert(finding.rvas.begin(), finding.rvas.end());
        if (finding.rule == rule_) {
          outcome.kept.insert(finding.rvas.begin(), finding.rvas.end());
        }
      }
    }
    return outcome;
  }

  static std::set<Rva> moved(const std::set<Rva>& addresses, const Removal& removal, bool keeps_removed) {
    std::set<Rva> result;
    for (const Rva rva : addresses) {
      if (keeps_removed || !removal.removes(rva)) {
        result.insert(removal.moved(rva));
      }
    }
    return result;
  }

  bool accept(Draft candidate, const Removal& removal) {
    // A lint is filed at the start of its entry, whichever instruction is there.
    const bool is_lint = rule_ >= Rule::kEntryOutOfRange;
    const std::set<Rva> allowed = moved(outcome_.wrong, removal, is_lint);
    const bool has_code = std::ranges::any_of(candidate.module.sections, &Section::executable);
    if (!has_code || allowed.empty() || (at_ && removal.removes(*at_))) {
      return false;
    }
    const std::optional<Rva> at = at_ ? std::optional(removal.moved(*at_)) : std::nullopt;
    Outcome outcome = examine(candidate);
    const bool is_same = !outcome.kept.empty() && (!at || outcome.kept.contains(*at)) &&
                         std::ranges::includes(allowed, outcome.wrong) &&
                         std::ranges::includes(moved(outcome_.loose, removal, false), outcome.loose) &&
                         std::ranges::includes(outcome_.rules, outcome.rules) &&
                         (outcome_.has_doubt || !outcome.has_doubt);
    if (is_same) {
      draft_ = std::move(candidate);
      outcome_ = std::move(outcome);
      at_ = at;
    }
    return is_same;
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
      for (size_t first = 0; first < instructions.size();) {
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

  /// A push goes only with its pop in every epilog.
  bool remove_pushed_register() {
    const std::vector<Instruction> all = list_instructions(draft_.module, decoder_);
    return std::ranges::any_of(kNonvolatileGprs, [&](Gpr reg) {
      std::vector<Range> ranges;
      for (const Instruction& instruction : all) {
        if ((instruction.is(ZYDIS_MNEMONIC_PUSH) || instruction.is(ZYDIS_MNEMONIC_POP)) &&
            instruction.form->first.is_gpr(reg)) {
          ranges.push_back({instruction.rva, instruction.next()});
        }
      }
      return !ranges.empty() && try_removing(all, std::move(ranges));
    });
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
      if (try_edit(drop)) {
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
  Rule rule_;
  std::optional<Rva> at_;
  Checker& checker_;
  Decoder decoder_;
  Outcome outcome_;
};

std::optional<Rule> choose_rule(const ModuleReport& report, std::optional<Rule> wanted) {
  const auto rank = [](Rule rule) { return std::pair(!blames_unwinder(rule), info(rule).level); };
  std::optional<Rule> best;
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (wanted.value_or(finding.rule) == finding.rule && (!best || rank(finding.rule) < rank(*best))) {
        best = finding.rule;
      }
    }
  }
  return best;
}

}  // namespace

Result<Minimized> minimize(const Case& source, const MinimizeOptions& options, Checker& checker) {
  const CheckOptions checking = source.with_convention({.unwinder = options.unwinder});
  const std::optional<Rule> rule = choose_rule(checker.check(source.module, checking), options.rule);
  if (!rule) {
    return fail(options.rule ? fmt::format("there is no {} finding to keep", info(*options.rule).name)
                             : "there is no finding to keep");
  }
  Minimizer minimizer(lift(source.module), checking, *rule, options.at, checker);
  // Where a record lies is lost in editing, and with it a finding about just that.
  Minimized minimized{{minimizer.reproduces() ? minimizer.run() : source.module, std::nullopt,
                       source.convention, source.description},
                      *rule};
  record_expectation(minimized.result, checker);
  Decoder decoder;
  minimized.instructions_before = list_instructions(source.module, decoder).size();
  minimized.instructions_after = list_instructions(minimized.result.module, decoder).size();
  return minimized;
}

}  // namespace unspool
