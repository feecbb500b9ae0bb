#include "emu/repair/repair.h"

#include "emu/check/selection.h"
#include "emu/repair/proposal.h"

namespace unspool {
namespace repair {
namespace {

/// Where the code of one module lies in another that has the same sections of code.
class CodeMap {
 public:
  CodeMap(const Module& from, const Module& to) {
    const std::vector<Range> old_ranges = code_of(from);
    const std::vector<Range> new_ranges = code_of(to);
    for (size_t index = 0; index < old_ranges.size() && old_ranges.size() == new_ranges.size(); ++index) {
      moves_.emplace_back(old_ranges[index], new_ranges[index].begin);
    }
  }

  Rva operator()(Rva rva) const {
    const auto after = std::ranges::upper_bound(moves_, rva, {}, [](const auto& move) { return move.first.begin; });
    if (after == moves_.begin() || rva > std::prev(after)->first.end) {
      return rva;
    }
    return std::prev(after)->second + (rva - std::prev(after)->first.begin);
  }

 private:
  static std::vector<Range> code_of(const Module& module) {
    std::vector<Range> ranges;
    for (const Section& section : module.sections) {
      if (section.executable) {
        ranges.push_back(section.range);
      }
    }
    return ranges;
  }

  std::vector<std::pair<Range, Rva>> moves_;
};

std::vector<Rva> faults_of(const FunctionReport& function) {
  std::vector<Rva> faults;
  for (const Finding& finding : function.findings) {
    if (finding.level() == Level::kError) {
      faults.insert(faults.end(), finding.rvas.begin(), finding.rvas.end());
    }
  }
  sort_unique(faults);
  return faults;
}

class Repairer {
 public:
  Repairer(const Module& module, Checker& checker, CheckOptions options, Rebuilder rebuild, Rva origin)
      : module_(module), checker_(checker), options_(std::move(options)), rebuild_(std::move(rebuild)), origin_(origin) {
    // New rows must make way for every function, so all are checked whichever are to be repaired.
    for (const std::string& selector : options_.functions) {
      std::ranges::copy(resolve_selector(module, selector), std::back_inserter(selected_));
    }
    is_whole_ = std::exchange(options_.functions, {}).empty();
  }

  Result<Repair> run() && {
    constexpr int kMostRounds = 6;
    before_ = checker_.check(module_, options_);
    select_owners();
    std::vector<Rva> wrong;
    for (const FunctionReport& function : before_.functions) {
      // In an image with no table, one finding stands for all the functions that need one.
      if ((function.verdict == Verdict::kWrong || had_no_table_) && is_selected(function)) {
        wrong.push_back(function.rva);
      }
    }
    const auto were_wrong = static_cast<size_t>(std::ranges::count_if(before_.functions, [this](const FunctionReport& function) {
      return function.verdict == Verdict::kWrong && is_selected(function);
    }));
    if (wrong.empty()) {
      return finish({module_, std::move(before_)}, {}, 0);
    }
    Atlas atlas(module_, before_, options_);
    atlas.add(wrong, false);
    Repair result;
    Proposal proposal;
    for (int round = 0; round < kMostRounds; ++round) {
      TableEdit tried = std::move(proposal.edit);
      proposal = propose(module_, atlas, origin_, std::move(refusals_));
      refusals_ = proposal.refusals;
      if (proposal.edit.is_empty()) {
        return finish({module_, before_}, proposal, were_wrong);
      }
      if (proposal.edit != tried) {
        Result<Module> rebuilt = rebuild_(proposal.edit);
        if (!rebuilt) {
          return fail(rebuilt.error());
        }
        result = {.module = std::move(*rebuilt), .has_changed = true};
        result.report = checker_.check(result.module, options_);
      }
      if (!learn_from(result, proposal, atlas)) {
        return finish(std::move(result), proposal, were_wrong);
      }
    }
    return fail("each attempt at new tables brings a new fault, so none are written");
  }

 private:
  /// An address inside a function selects it, unless another starts there.
  void select_owners() {
    for (Rva& rva : selected_) {
      const auto holds = [&](const FunctionReport& function) {
        return std::ranges::any_of(function.parts, [&](Range part) { return part.contains(rva); });
      };
      const auto owner = std::ranges::find_if(before_.functions, holds);
      rva = reported_function(before_, rva) == nullptr && owner != before_.functions.end() ? owner->rva : rva;
    }
  }

  bool is_selected(const FunctionReport& function) const {
    return is_whole_ || std::ranges::count(selected_, function.rva) > 0;
  }

  /// The faults of a function that it did not have before, in the addresses of the old module.
  std::vector<Rva> new_faults(const FunctionReport& function, const CodeMap& back) const {
    std::vector<Rva> faults = faults_of(function);
    std::ranges::transform(faults, faults.begin(), std::cref(back));
    const FunctionReport* old = reported_function(before_, back(function.rva));
    if (old == nullptr) {
      return faults;
    }
    // Their reports do not say where they were wrong.
    if (has_unusable_tables(*old) || had_no_table_) {
      return {};
    }
    const std::vector<Rva> old_faults = faults_of(*old);
    std::erase_if(faults, [&](Rva rva) { return std::ranges::binary_search(old_faults, rva); });
    return faults;
  }

  /// New tables may show functions that were not seen, or that run the same code. If knowing those does not help,
  /// the tables that bring a fault are given up. Returns whether there is reason for another round.
  bool learn_from(const Repair& result, const Proposal& proposal, Atlas& atlas) {
    const CodeMap back(result.module, module_);
    std::vector<Rva> newcomers;
    std::vector<Rva> faults;
    for (const FunctionReport& function : result.report.functions) {
      const std::vector<Rva> own = function.verdict == Verdict::kWrong ? new_faults(function, back) : std::vector<Rva>();
      const Rva entry = back(function.rva);
      if (!own.empty() && reconsidered_.insert(entry).second) {
        newcomers.push_back(entry);
      }
      // What nobody had seen before is no worse for being seen.
      if (reported_function(before_, entry) != nullptr) {
        faults.insert(faults.end(), own.begin(), own.end());
      }
    }
    if (!newcomers.empty()) {
      atlas.add(newcomers, true);
      return true;
    }
    sort_unique(faults);
    for (const Change& change : proposal.changes) {
      const auto has_fault = [&](Range range) { return first_after(faults, range.begin - 1) < range.end; };
      if (std::ranges::any_of(change.ranges, has_fault) || std::ranges::binary_search(faults, change.entry)) {
        refusals_[change.entry] = "the tables that its frames call for would bring a new fault";
      }
    }
    return !faults.empty();
  }

  Repair finish(Repair result, const Proposal& proposal, size_t were_wrong) {
    const CodeMap forth(module_, result.module);
    result.were_wrong = were_wrong;
    for (const Change& change : proposal.changes) {
      result.forms[forth(change.entry)] = change.form;
    }
    for (const auto& [entry, obstacles] : proposal.obstacles) {
      result.obstacles[forth(entry)] = obstacles;
    }
    for (const auto& [entry, reason] : proposal.refusals) {
      result.obstacles[forth(entry)].push_back(reason);
    }
    std::ranges::transform(selected_, selected_.begin(), std::cref(forth));
    std::erase_if(result.report.functions, [this](const FunctionReport& function) { return !is_selected(function); });
    return result;
  }

  const Module& module_;
  Checker& checker_;
  CheckOptions options_;
  Rebuilder rebuild_;
  Rva origin_;
  bool had_no_table_ = module_.table.empty() && FunctionIndex(module_).lacks_table();
  bool is_whole_ = true;
  std::vector<Rva> selected_;
  ModuleReport before_;
  std::map<Rva, std::string> refusals_;
  /// The functions that have had a round added for their sake.
  std::set<Rva> reconsidered_;
};

}  // namespace
}  // namespace repair

Result<Repair> repair_module(const Module& module, Checker& checker, const CheckOptions& options, Rebuilder rebuild) {
  const std::optional<Rva> origin = first_free_address(module);
  if (!origin) {
    return fail("too large: there is no room above the module for new tables");
  }
  if (!rebuild) {
    rebuild = [&](const TableEdit& edit) { return edit_module(module, edit, *origin); };
  }
  return repair::Repairer(module, checker, options, std::move(rebuild), *origin).run();
}

}  // namespace unspool
