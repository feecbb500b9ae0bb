// What a function does to its caller, and what it relies on in its callees.
#pragma once

#include "emu/explore/callees.h"

namespace unspool {

/// A number of bytes for each argument in a register, and one for all those on the stack.
using Extents = std::array<uint16_t, 5>;
/// An extent that no room is enough for.
inline constexpr int64_t kFurthest = UINT16_MAX - 1;

/// An argument that is one of the caller's own, plus an offset.
struct Forwarded {
  /// Which of those, counted from one. Zero if it is none.
  uint16_t source : 3 = 0;
  uint16_t offset : 13 = 0;

  bool operator==(const Forwarded&) const = default;
};
using Forwarding = std::array<Forwarded, kArgumentGprs.size()>;

Forwarding forwarding_in(const State& state);

/// All the calls or tail calls from one function to another with the same known and forwarded arguments.
struct Call {
  Rva callee = 0;
  /// The registers that the tables restore at each return address.
  RegisterSet restored = 0;
  /// The slots above any of them that hold saves.
  SlotSet saves = 0;
  /// For each argument that points into the stack, how far above that the nearest save is.
  Extents room = {UINT16_MAX, UINT16_MAX, UINT16_MAX, UINT16_MAX, UINT16_MAX};
  /// If there is such an argument, how many bytes the caller writes through the result.
  uint16_t reach_of_result = 0;
  /// Only if some argument points into the stack.
  Arguments arguments;
  /// Only for a tail call, or a short callee.
  Forwarding forwarding{};
  /// Likewise: some argument would be known if a loop were run, and that pointer would.
  bool has_counted_argument = false;
  bool has_counted_pointer = false;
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
  Extents reach{};
  /// It writes through a register that is no argument, as a helper does that shares its caller's frame.
  bool has_other_pointers = false;
  /// If some return gives an argument back, how far that has moved.
  std::optional<uint16_t> result_offset;
  /// It is small, and its other arguments may make it write further.
  bool may_fill_buffer = false;
  /// It is small, and a closer look may show it to write further whatever they are.
  bool may_hide_stores = false;
  /// How far above the first RSP an IRETQ finds a frame that the function did not make.
  std::optional<int64_t> machine_frame;
};

/// How many bytes are written through each argument.
Extents reach_of(const Writes& writes);

/// Gathers both while one function is explored.
class Conduct {
 public:
  Conduct(const FunctionIndex& index, const Value& entry_rsp) : index_(index), entry_rsp_(entry_rsp) {}

  /// For each function that the call at `rva` may go to.
  void note_call(const State& state, const Symbols& symbols, Rva rva, Rva target);
  /// At the return address of that call.
  void note_return(const Path& path);
  void note_exit(const Path& path, const Instruction& instruction, Exit exit, bool is_on_other_stack);
  void add(const Call& call) {
    calls_.push_back({call});
    returned_ = calls_.size();
  }

  Behaviour behaviour(const Exploration& exploration, const FlowGraph& graph) const;
  std::vector<Call> take_calls(const Accesses& accesses);

 private:
  struct NotedCall {
    Call call;
    Rva rva = kNoRva;
  };

  const FunctionIndex& index_;
  Value entry_rsp_;
  Behaviour behaviour_;
  Scratch<NotedCall> calls_;
  /// How many of them have been seen at their return addresses.
  size_t returned_ = 0;
};

}  // namespace unspool
