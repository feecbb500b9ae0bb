#pragma once

#include <functional>
#include <set>

#include "emu/check/report.h"
#include "emu/explore/callees.h"
#include "emu/repair/true_frame.h"

namespace unspool::repair {

/// An address at which an unwind may start.
struct Stop {
  Rva rva = 0;
  /// Of the instruction.
  uint8_t length = 1;
  bool is_return_address = false;
  /// It is a return or a tail jump.
  bool is_exit = false;
  /// What holds on every path that gets there.
  const TrueFrame* frame = nullptr;

  Rva end() const { return rva + length; }
};

/// Owns frames, each once. Their addresses survive a move.
class FramePool {
 public:
  FramePool() = default;
  FramePool(FramePool&&) = default;
  FramePool& operator=(FramePool&&) = default;

  const TrueFrame* keep(const TrueFrame& frame) { return &*frames_.insert(frame).first; }
  /// Makes `stop` stand for the paths of `other` too.
  void merge(Stop& stop, const Stop& other);

 private:
  std::set<TrueFrame> frames_;
};

/// The true frames of one function, wherever its code lies.
struct Survey {
  Rva entry = 0;
  /// What it owes its caller.
  RegisterSet owed = 0;
  /// It is entered with a machine frame.
  bool is_interrupt = false;
  /// By address.
  std::vector<Stop> stops;
  FramePool frames;
};

/// Whether what looks like the start of another function may be a part of this one.
using MayBePart = std::function<bool(Rva)>;

/// Explores a function as if its tables were right. They only say where its code and its landing pads are.
Survey survey_function(const FunctionIndex& index, Workbench& bench, Callees& callees,
                       const Function& function, Convention convention, const MayBePart& may_be_part);

}  // namespace unspool::repair
