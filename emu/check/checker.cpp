#include "emu/check/checker.h"

#include <fmt/format.h>

#include <unordered_set>

#include "emu/check/conventions.h"
#include "emu/check/coverage.h"
#include "emu/check/function_check.h"
#include "emu/check/parallel.h"
#include "emu/check/selection.h"

namespace unspool {
namespace {

using Functions = std::vector<const Function*>;

Functions pointers_to(const std::vector<Function>& functions) {
  Functions pointers;
  pointers.reserve(functions.size());
  for (const Function& function : functions) {
    pointers.push_back(&function);
  }
  return pointers;
}

bool is_cold(const Function* function) {
  return function->evidence == Function::kColdPart;
}

/// Checks one module in rounds, each on all jobs. What a round holds depends only on the rounds before it,
/// so the report does not depend on the number of jobs.
class ModuleCheck {
 public:
  ModuleCheck(const Module& module, const CheckOptions& options,
              std::span<const std::unique_ptr<Workbench>> benches,
              std::span<const std::unique_ptr<ForeignUnwinder>> unwinders)
      : module_(module),
        options_(options),
        benches_(benches),
        unwinders_(unwinders),
        index_(module),
        coverage_(module) {
    callees_.reserve(benches.size());
    for (const std::unique_ptr<Workbench>& bench : benches) {
      callees_.emplace_back(index_, *bench);
    }
    for (const std::unique_ptr<ForeignUnwinder>& unwinder : unwinders) {
      unwinder->set_module(&module);
    }
    if (!options.convention) {
      conventions_.emplace(index_, *benches.front(), callees_.front());
    }
  }

  ~ModuleCheck() {
    for (const std::unique_ptr<ForeignUnwinder>& unwinder : unwinders_) {
      unwinder->set_module(nullptr);
    }
  }

  ModuleCheck(const ModuleCheck&) = delete;
  ModuleCheck& operator=(const ModuleCheck&) = delete;

  ModuleReport run() && {
    const std::vector<Function> selected = select_functions(index_, options_.functions);
    const Functions chosen = pointers_to(selected);
    // Which function a cold part belongs to only shows when that one is explored.
    if (options_.functions.empty() || std::ranges::any_of(chosen, is_cold)) {
      check_everything();
    } else {
      check_round(chosen);
    }
    for (FunctionReport& function : report_.functions) {
      settle(function);
    }
    std::ranges::stable_sort(report_.functions, {}, &FunctionReport::rva);
    report_.instructions = coverage_.count();
    if (std::ranges::any_of(chosen, is_cold)) {
      keep_only(selected);
    }
    return std::move(report_);
  }

 private:
  void check_everything() {
    Functions first = pointers_to(index_.functions());
    Functions cold_parts;
    std::ranges::copy_if(first, std::back_inserter(cold_parts), is_cold);
    std::erase_if(first, is_cold);
    check_round(first);
    // A name inside an entry is a label if its function runs it, and otherwise another way in.
    Functions named = pointers_to(index_.named_entries());
    std::erase_if(named, [this](const Function* f) {
      return index_.owner(f->entry) != nullptr && coverage_.contains(f->entry);
    });
    check_round(named);
    check_discoveries();
    std::erase_if(cold_parts, [this](const Function* part) { return adopted_.contains(part); });
    check_round(cold_parts);
    pointers_.insert(pointers_.end(), module_.pointer_targets.begin(), module_.pointer_targets.end());
    for (const Symbol& symbol : module_.symbols) {
      if (symbol.kind != SymbolKind::kDebug) {
        pointers_.push_back(symbol.rva);
      }
    }
    check_discoveries();
  }

  /// Callees go first: a pointer to code that one of them runs is no further function.
  void check_discoveries() {
    while (!callees_found_.empty() || !pointers_.empty()) {
      const bool certain = !callees_found_.empty();
      std::vector<Rva> addresses = std::exchange(certain ? callees_found_ : pointers_, {});
      std::ranges::sort(addresses);
      std::vector<Function> functions;
      for (const Rva rva : addresses) {
        const bool candidate = certain || (module_.is_code(rva) && index_.owner(rva) == nullptr &&
                                           !index_.starts_function(rva) && !coverage_.contains(rva));
        if (candidate && discovered_.insert(rva).second) {
          functions.push_back({rva, certain ? Function::kCertain : Function::kReferenced, {}, {}});
        }
      }
      check_round(pointers_to(functions));
    }
  }

  void check_round(const Functions& functions) {
    // Starting a thread and its emulator costs as much as checking this many small functions.
    constexpr size_t kFunctionsPerJob = 16;
    const auto jobs =
        static_cast<unsigned>(std::min(benches_.size(), 1 + (functions.size() / kFunctionsPerJob)));
    std::vector<FunctionOutcome> outcomes(functions.size());
    for_each_in_parallel(functions.size(), jobs, [&](size_t item, unsigned job) {
      if (job == 0 && options_.on_progress) {
        options_.on_progress(done_ + item, done_ + functions.size());
      }
      outcomes[item] = check_one(*functions[item], job);
    });
    done_ += functions.size();
    for (FunctionOutcome& outcome : outcomes) {
      if (!outcome.is_data) {
        report_.functions.push_back(std::move(outcome.report));
        adopted_.insert(outcome.cold_parts.begin(), outcome.cold_parts.end());
        callees_found_.insert(callees_found_.end(), outcome.callees.begin(), outcome.callees.end());
        pointers_.insert(pointers_.end(), outcome.pointers.begin(), outcome.pointers.end());
      }
    }
    report_.internal_errors = internal_errors_;
  }

  FunctionOutcome check_one(const Function& function, unsigned job) {
    TrialOptions trial;
    trial.convention =
        conventions_ ? conventions_->of(function) : options_.convention.value_or(Convention::kWindows);
    trial.observe = options_.observe;
    trial.unwinder = unwinders_.empty() ? nullptr : unwinders_[job].get();
    FunctionOutcome outcome;
    try {
      outcome = check_function(index_, *benches_[job], callees_[job], function, trial);
      coverage_.add(std::exchange(outcome.compared, {}));
    } catch (const std::bad_alloc&) {
      throw;
    } catch (const std::exception& error) {
      ++internal_errors_;
      outcome.report.rva = function.entry;
      outcome.report.doubts.push_back(fmt::format("unspool failed on it: {}", error.what()));
    }
    return outcome;
  }

  /// Gives the verdict, now that it is known which instructions other functions have run.
  void settle(FunctionReport& function) const {
    std::vector<Range> ranges;
    const bool ran = function.instructions != 0;
    for (const Range instruction : function.unreached) {
      if (ran && coverage_.contains(instruction.begin)) {
        continue;
      }
      if (!ranges.empty() && ranges.back().end == instruction.begin) {
        ranges.back().end = instruction.end;
      } else {
        ranges.push_back(instruction);
      }
    }
    function.unreached = std::move(ranges);
    if (!function.unreached.empty() && function.doubts.empty()) {
      function.doubts.push_back(fmt::format("{} {:#x}", kNoPathDoubt, function.unreached.front().begin));
    }
    if (std::ranges::count(function.findings, Level::kError, &Finding::level) > 0) {
      function.verdict = Verdict::kWrong;
    } else {
      function.verdict = function.doubts.empty() ? Verdict::kCorrect : Verdict::kInconclusive;
    }
  }

  void keep_only(const std::vector<Function>& selected) {
    std::erase_if(report_.functions, [&](const FunctionReport& function) {
      return std::ranges::none_of(selected, [&](const Function& wanted) {
        const auto holds = [&](Range part) { return part.contains(wanted.entry); };
        return function.rva == wanted.entry || std::ranges::any_of(function.parts, holds);
      });
    });
    report_.instructions = 0;
    for (const FunctionReport& function : report_.functions) {
      report_.instructions += function.instructions;
    }
  }

  const Module& module_;
  const CheckOptions& options_;
  std::span<const std::unique_ptr<Workbench>> benches_;
  std::span<const std::unique_ptr<ForeignUnwinder>> unwinders_;
  FunctionIndex index_;
  Coverage coverage_;
  std::vector<Callees> callees_;
  std::optional<Conventions> conventions_;
  ModuleReport report_;

  std::vector<Rva> callees_found_;
  std::vector<Rva> pointers_;
  std::unordered_set<Rva> discovered_;
  std::unordered_set<const Function*> adopted_;
  size_t done_ = 0;
  std::atomic<uint32_t> internal_errors_ = 0;
};

}  // namespace

Checker::Checker() = default;
Checker::~Checker() = default;

ModuleReport Checker::check(const Module& module, const CheckOptions& options) {
  const unsigned jobs = job_count(options.jobs);
  while (benches_.size() < jobs) {
    benches_.push_back(std::make_unique<Workbench>());
  }
  if (source_ != options.unwinder) {
    unwinders_.clear();
    source_ = options.unwinder;
  }
  while (source_ != nullptr && unwinders_.size() < jobs) {
    unwinders_.push_back(source_->create());
  }
  return ModuleCheck(module, options, std::span(benches_).first(jobs), unwinders_).run();
}

}  // namespace unspool
