#pragma once

#include "emu/check/report.h"
#include "emu/check/unwinders/unwinder.h"
#include "emu/explore/callees.h"
#include "emu/explore/entry_state.h"

namespace unspool {

struct TrialOptions {
  Convention convention = Convention::kWindows;
  /// How far the stack is lowered, to try another alignment.
  uint64_t shift = 0;
  /// Learn what each callee really does, instead of assuming the worst that the convention allows.
  bool study_callees = false;
  uint8_t free_visits = 1;
  bool observe = false;
  /// Is asked at every state too, if there is one.
  ForeignUnwinder* unwinder = nullptr;
};

/// What one exploration of a function showed.
struct Trial {
  Exploration exploration;
  std::vector<Range> parts;
  /// The addresses at which the comparison was made, each once.
  std::vector<Rva> compared;
  std::vector<Finding> findings;
  std::vector<std::string> doubts;
  std::vector<Observation> observations;

  /// How many paths leave the function.
  uint32_t exits = 0;
  /// Some path returns with RSP elsewhere than at the return address.
  bool is_unbalanced = false;
  /// Some path leaves with RSP set from the inputs.
  bool switches_stack = false;
  /// The nonvolatile registers that some path leaves changed.
  RegisterSet not_preserved = 0;

  /// Something was wrong or doubtful on a path through a call.
  bool depends_on_callees = false;
  /// Something was wrong on a forced path.
  bool depends_on_forcing = false;
};

/// Explores a function, and compares the unwinder with ground truth at every state that is reached.
Trial run_trial(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                const TrialOptions& options);

/// The machine frame code of a record, if it has one.
std::optional<Operation> machine_frame_of(const Function& function);

}  // namespace unspool
