// What a function does to its caller, and what it relies on in its callees.
#pragma once

#include "emu/explore/callees.h"

namespace unspool {

/// All the calls or tail calls from one function to another with the same known arguments.
struct Call {
  Rva callee = 0;
  /// The registers that the tables restore at each return address.
  RegisterSet restored = 0;
  /// The slots above any of them that hold saves.
  SlotSet saves = 0;
  /// For each argument that points into the stack, how far above that the nearest save is.
  std::array<uint16_t, 4> room = {UINT16_MAX, UINT16_MAX, UINT16_MAX, UINT16_MAX};
  /// Only if some argument points into the stack.
  Arguments arguments;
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
  /// It is small, and its other arguments may make it write further.
  bool may_fill_buffer = false;
  /// How far above the first RSP an IRETQ finds a frame that the function did not make.
  std::optional<int64_t> machine_frame;
};

/// How many bytes are written through each argument.
std::array<uint16_t, 4> reach_of(const Writes& writes);

/// Gathers both while one function is explored.
class Conduct {
 public:
  explicit Conduct(const Value& entry_rsp) : entry_rsp_(entry_rsp) {}

  /// `target` is the callee, if it is known.
  void note_call(const State& state, std::optional<Rva> target);
  /// At the return address of that call.
  void note_return(const Path& path);
  void note_exit(const Path& path, const Instruction& instruction, Exit exit, bool is_on_other_stack);
  void add(const Call& call) { calls_.push_back(call); }

  Behaviour behaviour(const Writes& writes, const FlowGraph& graph) const;
  std::vector<Call> take_calls();

 private:
  Value entry_rsp_;
  Behaviour behaviour_;
  Scratch<Call> calls_;
  std::optional<Call> last_call_;
};

}  // namespace unspool
