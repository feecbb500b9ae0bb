#pragma once

#include "emu/check/handlers/handler_check.h"
#include "emu/check/report.h"
#include "emu/check/unwinders/unwinder.h"
#include "emu/explore/callees.h"
#include "emu/explore/entry_state.h"

namespace unspool {

struct TrialOptions {
  Convention convention = Convention::kWindows;
  EntryPoint entry;
  ExploreOptions exploring;
  /// Learn what each callee really does, instead of taking it to keep the convention.
  bool study_callees = false;
  bool observe = false;
  /// Is asked at every state too, if there is one.
  ForeignUnwinder* unwinder = nullptr;
  /// Without them, handlers are not checked.
  const HandlerRoutines* handler_routines = nullptr;
};

/// All the calls or tail calls from one function to another.
struct Call {
  Rva callee = 0;
  /// The registers that the tables restore at each return address.
  RegisterSet restored = 0;
  /// The slots above any of them that hold saves.
  SlotSet saves = 0;
  /// For each argument that points into the stack, how far above that the nearest save is.
  std::array<uint16_t, 4> room = {UINT16_MAX, UINT16_MAX, UINT16_MAX, UINT16_MAX};
  bool is_tail_call = false;
};

/// What a function does to its caller.
struct Behaviour {
  /// How many paths leave it, and how many of those by a return.
  uint32_t exits = 0;
  uint32_t returns = 0;
  /// Some path leaves with RSP elsewhere than at the return address.
  bool is_unbalanced = false;
  /// Some path leaves with RSP set from the inputs.
  bool switches_stack = false;
  /// Some return takes arguments off the stack.
  bool pops_arguments = false;
  /// The nonvolatile registers that some path leaves changed.
  RegisterSet not_preserved = 0;
  SlotSet slots_written = 0;
  /// How many bytes it writes through each argument.
  std::array<uint16_t, 4> reach{};
  /// How far above the first RSP an IRETQ finds a frame that the function did not make.
  std::optional<int64_t> machine_frame;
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
  Behaviour behaviour;
  std::vector<Call> calls;

  /// Something was wrong or doubtful on a path through a call.
  bool depends_on_callees = false;
  /// Something was wrong that the branches on the way may rule out.
  bool depends_on_branches = false;
  /// Something was wrong that locals may rule out, had they not been forgotten.
  bool depends_on_locals = false;
  /// Something is in doubt because paths were merged.
  bool depends_on_merges = false;

  /// Apart from the findings, since they are no symptoms of a wrong frame.
  HandlerReport handlers;
};

/// Explores a function, and compares the unwinder with ground truth at every state that is reached.
Trial run_trial(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
                const TrialOptions& options);

/// Adds a finding, or joins it to the one of its rule.
void merge_finding(std::vector<Finding>& findings, Finding finding);

}  // namespace unspool
