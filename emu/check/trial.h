#pragma once

#include "emu/check/conduct.h"
#include "emu/check/report.h"
#include "emu/check/runtime_check.h"
#include "emu/explore/callees.h"
#include "emu/explore/entry_state.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {

struct TrialOptions {
  Convention convention = Convention::kWindows;
  EntryPoint entry;
  ExploreOptions exploring;
  /// Learn what each callee really does, instead of taking it to keep the convention.
  bool study_callees = false;
  /// Likewise for these alone. Sorted.
  std::span<const Rva> callees_to_study;
  bool observe = false;
  /// Is asked at every state too, if there is one.
  ForeignUnwinder* unwinder = nullptr;
  /// Without it, neither handlers nor the use of the stack are checked.
  RuntimeKnowledge* runtime = nullptr;
};

/// The bytes of a function's parts that no path has run.
struct Leftovers {
  /// Without padding. One range for each instruction, since other functions may yet run some.
  std::vector<Range> code;
  std::vector<Range> data;
  /// Where that code may have a way in which was not found.
  std::vector<Rva> unexplained;
};

/// What one exploration of a function showed.
struct Trial {
  Exploration exploration;
  std::vector<Range> parts;
  std::vector<const Function*> fragments;
  /// The addresses at which the comparison was made, and the instructions that ran.
  std::vector<Rva> compared;
  std::vector<Range> executed;
  Leftovers leftovers;
  std::vector<Finding> findings;
  std::vector<std::string> doubts;
  std::vector<Observation> observations;
  std::shared_ptr<const Transcript> transcript;
  Behaviour behaviour;
  std::vector<Call> calls;

  bool has_called = false;

  /// Unwinding was wrong on some path, if only on a doubtful one.
  bool has_differences = false;
  /// The causes of those that are faults, or that more precision may show to be.
  std::vector<Rule> suspects;
  /// Something was wrong or doubtful on a path through a call.
  bool depends_on_callees = false;
  /// Something was wrong that the branches on the way may rule out.
  bool depends_on_branches = false;
  /// Something was wrong that locals may rule out, had they not been forgotten.
  bool depends_on_locals = false;
  /// What is wrong or in doubt has only shown on paths that were merged.
  bool depends_on_merges = false;

  /// Apart from the findings, since they are no symptoms of a wrong frame.
  RuntimeReport runtime;
};

/// Explores a function, and compares the unwinder with ground truth at every state that is reached.
/// `graph` is as for the `Explorer`.
Trial run_trial(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                const TrialOptions& options, std::optional<FlowGraph>* graph = nullptr);

/// Adds a finding, or joins it to the one of its rule.
void merge_finding(std::vector<Finding>& findings, Finding finding);

}  // namespace unspool
