#pragma once

#include "emu/check/report.h"
#include "emu/explore/flow_graph.h"

namespace unspool {

/// Whether an instruction may raise an exception by itself. The stack and the module are taken to be there.
/// `frame_register` is zero if there is none.
bool may_fault(const Instruction& instruction, uint8_t frame_register);

/// The code that one record's handler is called for, and the findings about that handler.
class HandledCode {
 public:
  /// `function` is the one that `graph` was made for, or one of its fragments.
  HandledCode(const FunctionIndex& index, const Function& function, const FlowGraph& graph,
              std::vector<Finding>& findings)
      : index_(index), function_(function), graph_(graph), findings_(findings) {}

  const FunctionIndex& index() const { return index_; }
  const Module& module() const { return index_.module(); }
  const FlowGraph& graph() const { return graph_; }
  const Link& primary() const { return *function_.primary; }
  Rva entry() const { return function_.entry; }

  /// Whether one of the record's entries covers `rva`.
  bool contains(Rva rva) const { return primary().entry.range().contains(rva) || is_in_other_entry(rva); }
  bool is_in_prolog(Rva rva) const { return rva - primary().entry.begin < primary().info.prolog_length(); }
  /// The instruction that holds the byte before `rva`. Nothing if that byte may be data.
  std::optional<Instruction> instruction_before(Rva rva) const;
  /// That instruction, if it goes on past `rva`.
  std::optional<Instruction> instruction_across(Rva rva) const;
  bool may_fault(const Instruction& instruction) const {
    return unspool::may_fault(instruction, primary().info.frame_register);
  }

  /// The first message of each rule is kept.
  void report(Rule rule, Rva rva, std::string message, Impact impact = Impact::kExceptions);

 private:
  bool is_in_other_entry(Rva rva) const;

  const FunctionIndex& index_;
  const Function& function_;
  const FlowGraph& graph_;
  std::vector<Finding>& findings_;
};

}  // namespace unspool
