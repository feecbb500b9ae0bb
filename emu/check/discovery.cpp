// Finds the code that no table entry lists, and where listed functions really start.
#include "emu/check/module_check.h"

namespace unspool {

/// Callees go first: a pointer to code that one of them runs is no further function.
void ModuleCheck::check_discoveries() {
  while (!callees_found_.empty() || !pointers_.empty()) {
    const bool is_called = !callees_found_.empty();
    std::vector<Rva> addresses = std::exchange(is_called ? callees_found_ : pointers_, {});
    std::erase_if(addresses, [this](Rva rva) { return !module_.is_code(rva) || entries_.contains(rva); });
    sort_unique(addresses);
    index_.add_called(is_called ? std::span<const Rva>(addresses) : std::span<const Rva>());
    Functions functions;
    for (const Rva rva : addresses) {
      const Function* owner = index_.owner(rva);
      if (is_called) {
        // Code that is called starts with no frame, whatever its record says.
        discovered_.push_back(owner != nullptr && owner->start == rva ? *owner : Function{.entry = rva});
        discovered_.back().evidence = Function::kCertain;
        functions.push_back(&discovered_.back());
      } else if (owner == nullptr && !index_.starts_function(rva) && !bytes_.is_executed(rva) &&
                 tried_.insert(rva).second) {
        functions.push_back(&discovered_.emplace_back(Function{rva, Function::kReferenced}));
      }
    }
    check_round(functions);
  }
}

/// Looks for code that nothing refers to, at the start of each gap and after padding.
void ModuleCheck::check_gaps() {
  constexpr unsigned kMostFailuresInARow = 16;
  struct Gap {
    Range range;
    unsigned failures = 0;
  };
  std::vector<Gap> gaps;
  for (const Range range : bytes_.gaps()) {
    gaps.push_back({range});
  }
  while (true) {
    for (Gap& gap : gaps) {
      gap.range = bytes_.trim(gap.range);
    }
    std::erase_if(
        gaps, [](const Gap& gap) { return gap.range.size() == 0 || gap.failures == kMostFailuresInARow; });
    if (gaps.empty()) {
      return;
    }
    Functions candidates;
    for (const Gap& gap : gaps) {
      candidates.push_back(&discovered_.emplace_back(Function{gap.range.begin, Function::kUnreferenced}));
    }
    const std::vector<FunctionOutcome::Kind> kinds = check_round(candidates);
    for (size_t index = 0; index < gaps.size(); ++index) {
      Gap& gap = gaps[index];
      const bool has_run = bytes_.is_executed(gap.range.begin);
      gap.failures = kinds[index] == FunctionOutcome::kData ? gap.failures + 1 : 0;
      gap.range = has_run ? gap.range : bytes_.skip_to_next_start(gap.range);
    }
    check_discoveries();
  }
}

/// Some entries start after the first few instructions of their functions, which need none. Such a function
/// is checked again from where it really starts.
void ModuleCheck::check_from_prefixes() {
  // By the entry that each leads up to.
  std::unordered_map<Rva, size_t> prefixes;
  for (size_t position = 0; position < outcomes_.size(); ++position) {
    for (const Function* function : outcomes_[position].continued) {
      prefixes.try_emplace(function->entry, position);
    }
  }
  std::unordered_set<Rva> called;
  for (const FunctionOutcome& outcome : prefixes.empty() ? std::span<FunctionOutcome>() : outcomes_) {
    for (const Call& call : outcome.calls) {
      if (prefixes.contains(call.callee)) {
        called.insert(call.callee);
      }
    }
  }
  std::vector<size_t> positions;
  Functions longer;
  for (size_t position = 0; position < outcomes_.size() && !prefixes.empty(); ++position) {
    const Function& function = *functions_[position];
    if (const auto prefix = prefixes.find(function.entry); prefix != prefixes.end() && function.primary) {
      discovered_.emplace_back(function).start = functions_[prefix->second]->start;
      longer.push_back(&discovered_.back());
      positions.push_back(position);
    }
  }
  std::vector<FunctionOutcome> outcomes(longer.size());
  try_all(longer, round_, outcomes);
  for (size_t index = 0; index < positions.size(); ++index) {
    const size_t position = positions[index];
    const Function& function = *functions_[position];
    FunctionOutcome& outcome = outcomes[index];
    const size_t prefix = prefixes.at(function.entry);
    const bool has_own_callers =
        called.contains(function.entry) || has_unseen_callers(index_, function.start);
    // Bytes that nothing refers to may clear a function, but not accuse it. If both starts are real, both
    // count, but a fault of the first is not the second's.
    const bool is_accused = has_errors(outcome.report.findings) &&
                            functions_[prefix]->evidence != Function::kUnreferenced &&
                            !(has_own_callers && has_errors(outcomes_[prefix].report.findings));
    const bool was_wrong = has_errors(outcomes_[position].report.findings);
    if (was_wrong ? !has_errors(outcome.report.findings) && !has_own_callers : is_accused) {
      functions_[position] = longer[index];
      outcomes_[position] = std::move(outcome);
    }
  }
}

}  // namespace unspool
