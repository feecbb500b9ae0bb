// What Windows relies on at run time besides right registers: handlers, their data, and the use of the stack.
#pragma once

#include "emu/check/calls/callee_needs.h"
#include "emu/check/handlers/handler_check.h"

namespace unspool {

/// What the checks of one module's functions share.
struct RuntimeKnowledge {
  RuntimeKnowledge(const FunctionIndex& index, Decoder& decoder) : routines(index, decoder) {}

  HandlerRoutines routines;
  KnownHabits habits;
};

struct RuntimeReport {
  std::vector<Finding> findings;
  /// The function or one of its fragments has a handler whose data has an unknown shape.
  bool has_unchecked_handler_data = false;
};

/// Watches one exploration of a function.
class RuntimeCheck {
 public:
  /// Without `is_ordinary`, as under a private convention or after an interrupt, only handlers are checked.
  RuntimeCheck(const FunctionIndex& index, const Function& function, Explorer& explorer, bool is_ordinary)
      : index_(index),
        function_(function),
        is_ordinary_(is_ordinary),
        deliveries_(index.module(), function),
        stack_(index.module(), explorer.graph(), explorer.symbols()) {}

  /// As `Observer::visit`.
  void visit(const Path& path, const Instruction& instruction) {
    if (is_ordinary_) {
      deliveries_.visit(path, instruction);
      stack_.visit(path, instruction);
    }
  }

  /// `known` are the findings of the exploration itself.
  RuntimeReport finish(RuntimeKnowledge& knowledge, Workbench& bench, Callees& callees,
                       std::span<const Finding> known) const;

 private:
  const FunctionIndex& index_;
  const Function& function_;
  bool is_ordinary_;
  DeliveryLog deliveries_;
  StackLog stack_;
};

}  // namespace unspool
