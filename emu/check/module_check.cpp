#include "emu/check/module_check.h"

#include <fmt/format.h>

#include <functional>

#include "emu/check/selection.h"
#include "emu/host/parallel.h"

namespace unspool {
namespace {

template <class Container, class Predicate>
std::vector<const Function*> pointers_to(const Container& functions, Predicate is_wanted) {
  std::vector<const Function*> pointers;
  for (const Function& function : functions) {
    if (is_wanted(function)) {
      pointers.push_back(&function);
    }
  }
  return pointers;
}

/// Where there is no table at all, that is one fault and not one for each function.
void fold_missing_table(ModuleReport& report) {
  constexpr ptrdiff_t kFewFunctions = 10;
  const ptrdiff_t count = std::ranges::count_if(report.functions, has_errors, &FunctionReport::findings);
  const auto first = std::ranges::find_if(report.functions, [](const FunctionReport& function) {
    return function.find(Rule::kMissingTableEntry) != nullptr;
  });
  if (first == report.functions.end()) {
    return;
  }
  if (count <= kFewFunctions) {
    std::ranges::find(first->findings, Rule::kMissingTableEntry, &Finding::rule)->message +=
        ": the image has no function table (.pdata) at all";
    return;
  }
  Finding finding = *first->find(Rule::kMissingTableEntry);
  for (FunctionReport& function : report.functions) {
    std::erase_if(function.findings, [](const Finding& own) { return !blames_unwinder(own.rule); });
  }
  finding.message =
      fmt::format("the image has no function table (.pdata) at all, and {} functions need an entry", count);
  finding.advice = "build it with unwind tables, and keep .pdata and .xdata when it is linked or converted";
  first->findings.push_back(std::move(finding));
}

}  // namespace

ModuleCheck::ModuleCheck(FunctionIndex& index, const CheckOptions& options,
                         std::span<const std::unique_ptr<Workbench>> benches,
                         std::span<const std::unique_ptr<ForeignUnwinder>> unwinders)
    : module_(index.module()),
      options_(options),
      benches_(benches),
      unwinders_(unwinders),
      index_(index),
      runtime_(index_, benches.front()->decoder),
      bytes_(index_, benches.front()->decoder),
      compared_(module_),
      entries_(module_) {
  callees_.reserve(benches.size());
  for (const std::unique_ptr<Workbench>& bench : benches) {
    callees_.emplace_back(index_, *bench);
  }
  for (const std::unique_ptr<ForeignUnwinder>& unwinder : unwinders) {
    unwinder->set_module(&module_);
  }
  if (!options.convention) {
    conventions_.emplace(index_, *benches.front(), callees_.front());
  }
}

ModuleCheck::~ModuleCheck() {
  index_.forget_called();
  for (const std::unique_ptr<ForeignUnwinder>& unwinder : unwinders_) {
    unwinder->set_module(nullptr);
  }
}

ModuleReport ModuleCheck::run() && {
  const std::vector<Function> selected = select_functions(index_, options_.functions);
  const bool is_whole = options_.functions.empty();
  if (is_whole) {
    check_everything();
  } else {
    round_.study_callees = true;
    check_round(pointers_to(selected, [](const Function& /*function*/) { return true; }));
    bool needs_more = outcomes_.size() != selected.size();
    for (size_t position = 0; position < outcomes_.size(); ++position) {
      needs_more = needs_more || needs_context(position);
    }
    if (needs_more) {
      keep_only(selected);
    }
  }
  ModuleReport report{.internal_errors = internal_errors_};
  // Reports are too large to be sorted themselves.
  std::vector<std::pair<Rva, size_t>> order;
  order.reserve(outcomes_.size());
  for (const FunctionOutcome& outcome : outcomes_) {
    order.emplace_back(outcome.report.rva, order.size());
  }
  std::ranges::stable_sort(order);
  report.functions.reserve(outcomes_.size());
  for (const auto& [rva, position] : order) {
    report.functions.push_back(settle(outcomes_[position]));
    report.instructions += report.functions.back().instructions;
  }
  name_link_causes(module_, report);
  if (is_whole) {
    const auto count_bytes = [&] {
      report.instructions = compared_.count();
      bytes_.account(report);
    };
    side_by_side(jobs_for(outcomes_.size()), count_bytes, [this] { outcomes_.clear(); });
    if (report.functions.empty() && !report.unknown.empty()) {
      report.functions.push_back(
          {.rva = report.unknown.front().begin,
           .verdict = Verdict::kInconclusive,
           .doubts = {"nothing was checked: no table entry, name or call shows where code starts"},
           .unreached = report.unknown});
    }
    if (index_.lacks_table()) {
      fold_missing_table(report);
    }
  }
  return report;
}

FunctionOutcome ModuleCheck::check_one(const Function& function, Round round, unsigned job) {
  TrialOptions trial;
  trial.convention =
      conventions_ ? conventions_->of(function) : options_.convention.value_or(Convention::kWindows);
  trial.study_callees = round.study_callees && trial.convention == Convention::kWindows;
  trial.callees_to_study = round.callees_to_study;
  trial.observe = options_.observe && round.has_extras;
  trial.unwinder = unwinders_.empty() || !round.has_extras ? nullptr : unwinders_[job].get();
  trial.runtime = &runtime_;
  FunctionOutcome outcome;
  try {
    Coverage coverage;
    outcome = check_function(index_, *benches_[job], callees_[job], function, trial, coverage);
    compared_.add(coverage.compared);
    bytes_.add_executed(coverage.executed);
    outcome.calls.shrink_to_fit();
  } catch (const std::bad_alloc&) {
    throw;
  } catch (const std::exception& error) {
    ++internal_errors_;
    outcome.report.rva = function.entry;
    outcome.report.doubts.push_back(fmt::format("unspool failed on it: {}", error.what()));
  }
  return outcome;
}

unsigned ModuleCheck::jobs_for(size_t functions) const {
  // Starting a thread and its emulator costs as much as checking this many small functions.
  constexpr size_t kFunctionsPerJob = 16;
  return static_cast<unsigned>(std::min(benches_.size(), 1 + (functions / kFunctionsPerJob)));
}

void ModuleCheck::try_all(const Functions& functions, Round round, std::span<FunctionOutcome> outcomes) {
  for_each_in_parallel(functions.size(), jobs_for(functions.size()), [&](size_t item, unsigned job) {
    if (job == 0 && options_.on_progress) {
      options_.on_progress(done_ + item, done_ + functions.size());
    }
    outcomes[item] = check_one(*functions[item], round, job);
  });
  done_ += functions.size();
}

/// No entry says where a leaf ends, so the arms of a switch that it never reaches may follow it.
void ModuleCheck::note_dead_code_of_leaf(Range instruction) {
  constexpr Rva kLargestSwitch = 4096;
  bytes_.add_dead(instruction);
  const Instruction last = benches_.front()->decoder.decode(module_, instruction.begin);
  if (last.may_be_switch()) {
    after_dead_switches_.push_back(
        {instruction.end, std::min({instruction.end + kLargestSwitch, index_.gap_around(last.rva).end,
                                    index_.next_named_entry(last.rva)})});
  }
}

bool ModuleCheck::may_be_dead_arm(const Function& function) const {
  const bool is_referenced = function.evidence == Function::kReferenced;
  const auto holds_it = [&](Range range) { return range.contains(function.entry); };
  return (is_referenced && bytes_.is_dead(function.entry)) ||
         ((is_referenced || function.evidence == Function::kUnreferenced) &&
          std::ranges::any_of(after_dead_switches_, holds_it));
}

void ModuleCheck::accept(const Function& function, FunctionOutcome& outcome) {
  if (may_be_dead_arm(function) && std::erase_if(outcome.report.findings, is_fault) != 0) {
    outcome.report.doubts = {
        "it would be wrong if it were called, but it may only be an arm of a switch that cannot run"};
  }
  entries_.add(std::array{function.entry, function.start});
  for (const Call& call : outcome.calls) {
    if (!entries_.contains(call.callee)) {
      callees_found_.push_back(call.callee);
    }
  }
  std::ranges::copy(std::exchange(outcome.pointers, {}), std::back_inserter(pointers_));
  for (const Range data : std::exchange(outcome.data, {})) {
    bytes_.add_data(data);
  }
  if (outcome.report.parts.empty()) {
    std::ranges::for_each(outcome.report.unreached, [this](Range range) { note_dead_code_of_leaf(range); });
  }
  adopted_.insert(outcome.fragments.begin(), outcome.fragments.end());
  if (FunctionOutcome& place = outcomes_[functions_.size()]; &place != &outcome) {
    place = std::move(outcome);
  }
  functions_.push_back(&function);
}

std::vector<FunctionOutcome::Kind> ModuleCheck::check_round(const Functions& functions) {
  const size_t first = outcomes_.size();
  outcomes_.resize(first + functions.size());
  try_all(functions, round_, std::span(outcomes_).subspan(first));
  std::vector<FunctionOutcome::Kind> kinds;
  for (size_t index = 0; index < functions.size(); ++index) {
    const Function& function = *functions[index];
    FunctionOutcome& outcome = outcomes_[first + index];
    kinds.push_back(outcome.kind);
    if (outcome.kind == FunctionOutcome::kStrayCode && index_.is_anonymous()) {
      outcome.report.doubts = {
          "it has no table entry, and would be wrong if it were called, but it does not return as a "
          "function does"};
      accept(function, outcome);
    } else if (outcome.kind == FunctionOutcome::kFunction) {
      accept(function, outcome);
    } else if (outcome.kind == FunctionOutcome::kData && function.evidence != Function::kUnreferenced) {
      bytes_.add_data({function.entry, function.entry});
    }
  }
  outcomes_.resize(functions_.size());
  return kinds;
}

/// Checks some functions again, with what their callees really do.
void ModuleCheck::recheck(const std::vector<MisledCaller>& callers) {
  for_each_in_parallel(callers.size(), jobs_for(callers.size()), [&](size_t item, unsigned job) {
    const auto& [position, callees] = callers[item];
    FunctionOutcome outcome =
        check_one(*functions_[position], {.callees_to_study = callees, .has_extras = round_.has_extras}, job);
    if (outcome.kind == FunctionOutcome::kFunction) {
      outcomes_[position] = std::move(outcome);
    }
  });
}

void ModuleCheck::check_everything() {
  const Functions listed =
      pointers_to(index_.functions(), [](const Function& f) { return f.evidence != Function::kFragment; });
  outcomes_.reserve(listed.size() + (listed.size() / 2));
  for (const Function* function : listed) {
    entries_.add(std::array{function->entry, function->start});
  }
  check_round(listed);
  // A name inside an entry is a label if its function runs it, and otherwise another way in.
  check_round(pointers_to(index_.named_entries(), [this](const Function& f) {
    return index_.owner(f.entry) == nullptr || !compared_.contains(f.entry);
  }));
  check_discoveries();
  pointers_.insert(pointers_.end(), module_.pointer_targets.begin(), module_.pointer_targets.end());
  for (const Symbol& symbol : module_.symbols) {
    if (symbol.kind != SymbolKind::kDebug) {
      pointers_.push_back(symbol.rva);
    }
  }
  check_discoveries();
  check_gaps();
  check_round(pointers_to(index_.functions(), [this](const Function& f) {
    return f.evidence == Function::kFragment && !adopted_.contains(&f) && !entries_.contains(f.entry);
  }));
  check_discoveries();
  check_from_prefixes();
  recheck(find_misled_callers(outcomes_, std::span(callees_).first(jobs_for(outcomes_.size()))));
  accept_private_helpers(index_, outcomes_);
}

/// Whether the rest of the module may change the verdict of a function that was checked alone.
bool ModuleCheck::needs_context(size_t position) const {
  const Function& function = *functions_[position];
  const FunctionOutcome& outcome = outcomes_[position];
  const bool may_be_continued =
      function.primary && has_errors(outcome.report.findings) &&
      index_.owner(function.entry - 1) == nullptr && module_.is_code(function.entry - 1) &&
      !has_unseen_callers(index_, function.start) &&
      skip_padding(module_, benches_.front()->decoder,
                   {index_.gap_around(function.entry - 1).begin, function.entry}) != function.entry;
  return function.evidence == Function::kFragment || !outcome.unexplained.empty() ||
         may_be_helper(index_, outcome) || may_be_continued;
}

/// Checks the whole module, and keeps the functions that hold the selected ones.
void ModuleCheck::keep_only(const std::vector<Function>& selected) {
  FunctionIndex index(module_, static_cast<unsigned>(benches_.size()));
  ModuleCheck whole(index, options_, benches_, {});
  whole.round_.has_extras = false;
  whole.check_everything();
  const auto is_selected = [&](Rva rva) {
    return std::ranges::binary_search(selected, rva, {}, &Function::entry);
  };
  std::vector<size_t> positions;
  std::unordered_set<Rva> found;
  for (size_t position = 0; position < whole.outcomes_.size(); ++position) {
    const FunctionOutcome& outcome = whole.outcomes_[position];
    std::vector<Rva> entries = {outcome.report.rva};
    std::ranges::transform(outcome.fragments, std::back_inserter(entries), &Function::entry);
    std::erase_if(entries, std::not_fn(is_selected));
    if (!entries.empty()) {
      positions.push_back(position);
      found.insert(entries.begin(), entries.end());
    }
  }
  std::erase_if(outcomes_,
                [&](const FunctionOutcome& outcome) { return found.contains(outcome.report.rva); });
  for (const size_t position : positions) {
    FunctionOutcome& outcome = outcomes_.emplace_back(check_one(*whole.functions_[position], round_, 0));
    const FunctionReport& among_all = whole.outcomes_[position].report;
    if (!has_errors(among_all.findings) && may_be_helper(index_, outcome)) {
      accept_helper(outcome.report);
    }
    std::erase_if(outcome.unexplained, [&](Rva rva) { return whole.bytes_.is_executed(rva); });
  }
}

/// Gives the verdict, now that it is known which instructions other functions have run.
FunctionReport ModuleCheck::settle(FunctionOutcome& outcome) {
  FunctionReport& function = outcome.report;
  const auto has_run = [&](Rva rva) { return function.instructions != 0 && bytes_.is_executed(rva); };
  std::erase_if(outcome.unexplained, has_run);
  if (!outcome.unexplained.empty() && function.doubts.empty()) {
    function.doubts.push_back(
        describe(Ledger::Entry{Assumption::kUnexplainedCode, outcome.unexplained.front()}));
  }
  std::vector<Range> ranges;
  for (const Range instruction : std::exchange(function.unreached, {})) {
    if (has_run(instruction.begin)) {
      continue;
    }
    if (!ranges.empty() && ranges.back().end == instruction.begin) {
      ranges.back().end = instruction.end;
    } else {
      ranges.push_back(instruction);
    }
  }
  (function.doubts.empty() ? function.dead : function.unreached) = std::move(ranges);
  for (const Range range : function.dead) {
    bytes_.add_dead(range);
  }
  if (has_errors(function.findings)) {
    function.verdict = Verdict::kWrong;
  } else {
    function.verdict = function.doubts.empty() ? Verdict::kCorrect : Verdict::kInconclusive;
  }
  return std::move(function);
}

}  // namespace unspool
