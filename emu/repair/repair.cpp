#include "emu/repair/repair.h"

#include "emu/check/selection.h"
#include "emu/repair/fitting.h"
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
    const auto after =
        std::ranges::upper_bound(moves_, rva, {}, [](const auto& move) { return move.first.begin; });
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

/// Plans new tables for some functions, and checks the result until it has no new fault.
class Pass {
 public:
  Pass(const Repair& start, Checker& checker, const CheckOptions& options, const Rebuilder& rebuild)
      : start_(start),
        checker_(checker),
        options_(options),
        rebuild_(rebuild),
        atlas_(checker, start.module, start.report, options) {}

  /// The result has its forms and obstacles by the addresses of the old module. Unless it has changed, that
  /// is all.
  Result<Repair> run(std::span<const Rva> entries) && {
    constexpr int kMostRounds = 12;
    // In code without names, each round may turn up more functions. The later ones wait for another pass.
    constexpr int kRoundsOfDiscovery = 3;
    const std::optional<Rva> origin = first_free_address(start_.module);
    if (!origin) {
      return fail("too large: there is no room above the module for new tables");
    }
    atlas_.add(entries, false);
    for (int round = 0; round < kMostRounds; ++round) {
      const TableEdit tried = std::move(proposal_.edit);
      proposal_ = propose(start_.module, atlas_, *origin, std::move(proposal_.refusals));
      if (proposal_.edit.is_empty()) {
        return finish({});
      }
      if (proposal_.edit != tried) {
        Result<Module> rebuilt = rebuild_(start_.module, proposal_.edit);
        if (!rebuilt) {
          return fail(rebuilt.error());
        }
        result_ = {.module = std::move(*rebuilt), .has_changed = true};
        result_.report = checker_.check(result_.module, options_);
      }
      takes_unseen_ = round < kRoundsOfDiscovery;
      if (!take_on_newcomers() && !give_up_harmful_changes()) {
        return finish(std::move(result_));
      }
    }
    return fail("each attempt at new tables brings a new fault, so none are written");
  }

 private:
  /// The faults that the report on the old module does not have, by function, in its addresses.
  std::map<Rva, std::vector<Rva>> unreported_faults() const {
    const CodeMap back(result_.module, start_.module);
    std::map<Rva, std::vector<Rva>> all;
    for (const FunctionReport& function : result_.report.functions) {
      std::vector<Rva> faults = faults_of(function);
      const FunctionReport* old =
          faults.empty() ? nullptr : reported_function(start_.report, back(function.rva));
      const std::vector<Rva> old_faults = old != nullptr ? faults_of(*old) : std::vector<Rva>();
      std::ranges::transform(faults, faults.begin(), std::cref(back));
      std::erase_if(faults, [&](Rva rva) { return std::ranges::binary_search(old_faults, rva); });
      if (!faults.empty() && (old != nullptr || takes_unseen_)) {
        all[back(function.rva)] = std::move(faults);
      }
    }
    return all;
  }

  /// New tables may show functions that were not seen, or that run the same code.
  bool take_on_newcomers() {
    std::vector<Rva> newcomers;
    for (const auto& [entry, faults] : unreported_faults()) {
      if (reconsidered_.insert(entry).second) {
        newcomers.push_back(entry);
      }
    }
    atlas_.add(newcomers, true);
    return !newcomers.empty();
  }

  /// A fault is new if the old tables were right there. Checking does not report all that is wrong: it stops
  /// where a path has gone wrong in another function's code, and at tables that cannot be used.
  bool was_right(const Survey& survey, Rva rva) const {
    const auto stop = std::ranges::lower_bound(survey.stops, rva, {}, &Stop::rva);
    if (stop == survey.stops.end() || stop->rva != rva) {
      const FunctionReport* old = reported_function(start_.report, survey.entry);
      return old != nullptr && old->verdict == Verdict::kCorrect;
    }
    const RegisterSet all = (kNonvolatileBits | gpr_bit(kRsp) | kRipBit) & survey.owed;
    return tables_fit(start_.module, survey.is_interrupt, {.stop = &*stop, .recoverable = all});
  }

  /// Returns whether any of these addresses has new tables.
  bool refuse_changes_at(std::span<const Rva> addresses) {
    const auto holds_one = [&](Range range) {
      const auto first = std::ranges::lower_bound(addresses, range.begin);
      return first != addresses.end() && *first < range.end;
    };
    bool has_refused = false;
    for (const Change& change : proposal_.changes) {
      if (std::ranges::any_of(change.ranges, holds_one)) {
        proposal_.refusals[change.entry] = "the tables that its frames call for would bring a new fault";
        has_refused = true;
      }
    }
    return has_refused;
  }

  bool give_up_harmful_changes() {
    bool has_harm = false;
    for (auto [entry, faults] : unreported_faults()) {
      const Survey& survey = atlas_.survey_of(entry);
      std::erase_if(faults, [&](Rva rva) { return !was_right(survey, rva); });
      if (faults.empty()) {
        continue;
      }
      // What a jump is taken for depends on the tables at its target too. If none of the function's code has
      // new tables, its fault is only newly seen.
      std::vector<Rva> addresses;
      std::ranges::transform(survey.stops, std::back_inserter(addresses), &Stop::rva);
      has_harm = refuse_changes_at(faults) || refuse_changes_at(addresses) || has_harm;
    }
    return has_harm;
  }

  Repair finish(Repair result) {
    for (const Change& change : proposal_.changes) {
      result.forms[change.entry] = change.form;
    }
    result.obstacles = std::move(proposal_.obstacles);
    for (const auto& [entry, reason] : proposal_.refusals) {
      result.obstacles[entry].push_back(reason);
    }
    return result;
  }

  const Repair& start_;
  Checker& checker_;
  const CheckOptions& options_;
  const Rebuilder& rebuild_;
  Atlas atlas_;
  Proposal proposal_;
  Repair result_;
  /// The functions that have had a round added for their sake.
  std::set<Rva> reconsidered_;
  /// Whether functions count that the old report does not have.
  bool takes_unseen_ = true;
};

template <class T>
std::map<Rva, T> moved(const std::map<Rva, T>& items, const CodeMap& forth) {
  std::map<Rva, T> result;
  for (const auto& [rva, item] : items) {
    result[forth(rva)] = item;
  }
  return result;
}

std::multimap<Rva, Rule> handler_faults_of(const ModuleReport& report) {
  std::multimap<Rva, Rule> faults;
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (finding.rule == Rule::kCallBeforeEpilog ||
          (finding.rule >= Rule::kHandlerNotExecutable && finding.rule <= Rule::kEstablisherFrameVaries)) {
        faults.emplace(function.rva, finding.rule);
      }
    }
  }
  return faults;
}

/// A handler's data counts from frames that new tables may move, also those of its funclets.
std::multimap<Rva, Rule> new_handler_faults(const std::multimap<Rva, Rule>& old, const ModuleReport& report,
                                            const CodeMap& back) {
  std::multimap<Rva, Rule> faults = handler_faults_of(report);
  std::erase_if(faults, [&](const auto& fault) {
    const auto [first, last] = old.equal_range(back(fault.first));
    return std::any_of(first, last, [&](const auto& known) { return known.second == fault.second; });
  });
  return faults;
}

/// The functions that the user has named, or all.
class Selection {
 public:
  Selection(const Module& module, const ModuleReport& report, const std::vector<std::string>& selectors)
      : is_whole_(selectors.empty()) {
    for (const std::string& selector : selectors) {
      for (const Rva rva : resolve_selector(module, selector)) {
        // An address inside a function selects it, unless another starts there.
        const auto holds = [rva](const FunctionReport& function) {
          return std::ranges::any_of(function.parts, [rva](Range part) { return part.contains(rva); });
        };
        const auto owner = std::ranges::find_if(report.functions, holds);
        entries_.push_back(
            reported_function(report, rva) == nullptr && owner != report.functions.end() ? owner->rva : rva);
      }
    }
  }

  bool has(const FunctionReport& function) const {
    return is_whole_ || std::ranges::count(entries_, function.rva) > 0;
  }
  void move(const CodeMap& forth) { std::ranges::transform(entries_, entries_.begin(), std::cref(forth)); }

  /// Those that are wrong, or with `even_if_right` all.
  std::vector<Rva> among(const ModuleReport& report, bool even_if_right = false) const {
    std::vector<Rva> entries;
    for (const FunctionReport& function : report.functions) {
      if (has(function) && (even_if_right || function.verdict == Verdict::kWrong)) {
        entries.push_back(function.rva);
      }
    }
    return entries;
  }

 private:
  bool is_whole_;
  std::vector<Rva> entries_;
};

}  // namespace
}  // namespace repair

Result<Repair> repair_module(const Module& module, Checker& checker, const CheckOptions& options,
                             Rebuilder rebuild) {
  // Tables also tell exploration where code ends, so the new ones may show more of it. Going on until nothing
  // changes leaves nothing for a second repair.
  constexpr int kMostPasses = 4;
  if (!rebuild) {
    rebuild = [](const Module& old, const TableEdit& edit) {
      return edit_module(old, edit, *first_free_address(old));
    };
  }
  // New rows must make way for every function, so all are checked whichever are to be repaired.
  CheckOptions whole = options;
  whole.functions.clear();
  Repair result{module, checker.check(module, whole)};
  repair::Selection selection(module, result.report, options.functions);
  const std::multimap<Rva, Rule> handler_faults = repair::handler_faults_of(result.report);
  result.were_wrong = selection.among(result.report).size();
  for (int pass = 0; pass < kMostPasses; ++pass) {
    // In an image with no table, one finding stands for all the functions that need one.
    const bool lacks_table = result.module.table.empty() && FunctionIndex(result.module).lacks_table();
    const std::vector<Rva> entries = selection.among(result.report, lacks_table);
    Result<Repair> next =
        entries.empty() ? Repair() : repair::Pass(result, checker, whole, rebuild).run(entries);
    if (!next) {
      // What an earlier pass has made is checked, and no worse for this.
      if (result.has_changed) {
        break;
      }
      return next;
    }
    result.obstacles = std::move(next->obstacles);
    if (!next->has_changed) {
      break;
    }
    const repair::CodeMap forth(result.module, next->module);
    next->forms.merge(result.forms);
    selection.move(forth);
    result = {std::move(next->module), std::move(next->report),   true,
              result.were_wrong,       moved(next->forms, forth), moved(result.obstacles, forth)};
  }
  result.new_handler_faults =
      repair::new_handler_faults(handler_faults, result.report, repair::CodeMap(result.module, module));
  std::erase_if(result.report.functions, [&](const FunctionReport& function) {
    return !selection.has(function) && !result.new_handler_faults.contains(function.rva);
  });
  return result;
}

}  // namespace unspool
