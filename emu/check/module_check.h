#pragma once

#include <deque>
#include <unordered_set>

#include "emu/check/byte_map.h"
#include "emu/check/call_graph.h"
#include "emu/check/checker.h"
#include "emu/check/conventions.h"
#include "emu/check/function_check.h"

namespace unspool {

/// Checks one module in rounds, each on all jobs. What a round holds depends only on the rounds before it,
/// so the report does not depend on the number of jobs.
class ModuleCheck {
 public:
  /// It leaves the index as it has found it.
  ModuleCheck(FunctionIndex& index, const CheckOptions& options,
              std::span<const std::unique_ptr<Workbench>> benches,
              std::span<const std::unique_ptr<ForeignUnwinder>> unwinders);
  ~ModuleCheck();
  ModuleCheck(const ModuleCheck&) = delete;
  ModuleCheck& operator=(const ModuleCheck&) = delete;

  ModuleReport run() &&;

 private:
  using Functions = std::vector<const Function*>;

  /// What a round asks beyond a verdict.
  struct Round {
    bool study_callees = false;
    std::span<const Rva> callees_to_study;
    /// Observations, and the unwinder under test.
    bool has_extras = true;
  };

  unsigned jobs_for(size_t functions) const;
  void try_all(const Functions& functions, Round round, std::span<FunctionOutcome> outcomes);
  FunctionOutcome check_one(const Function& function, Round round, unsigned job);
  /// Returns what each turned out to be.
  std::vector<FunctionOutcome::Kind> check_round(const Functions& functions);
  void note_dead_code_of_leaf(Range instruction);
  bool may_be_dead_arm(const Function& function) const;
  /// Moves one of the round's outcomes up to those that were accepted before it.
  void accept(const Function& function, FunctionOutcome& outcome);
  void recheck(const std::vector<MisledCaller>& callers);

  void check_everything();
  bool needs_context(size_t position) const;
  void keep_only(const std::vector<Function>& selected);
  FunctionReport settle(FunctionOutcome& outcome);

  // In discovery.cpp.
  void check_discoveries();
  void check_gaps();
  void check_from_prefixes();

  const Module& module_;
  const CheckOptions& options_;
  std::span<const std::unique_ptr<Workbench>> benches_;
  std::span<const std::unique_ptr<ForeignUnwinder>> unwinders_;
  FunctionIndex& index_;
  RuntimeKnowledge runtime_;
  ByteMap bytes_;
  ByteSet compared_;
  /// Where a function has been checked.
  ByteSet entries_;
  std::vector<Callees> callees_;
  std::optional<Conventions> conventions_;
  Round round_;

  /// Those that the index does not hold.
  std::deque<Function> discovered_;
  /// These two go together.
  Functions functions_;
  std::vector<FunctionOutcome> outcomes_;
  std::vector<Rva> callees_found_;
  std::vector<Rva> pointers_;
  std::vector<Range> after_dead_switches_;
  std::unordered_set<Rva> tried_;
  std::unordered_set<const Function*> adopted_;
  size_t done_ = 0;
  std::atomic<uint32_t> internal_errors_ = 0;
};

}  // namespace unspool
