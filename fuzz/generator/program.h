#pragma once

#include <map>

#include "decode/build/builder.h"
#include "fuzz/generator/frame_plan.h"

namespace unspool {

/// What the functions of one generated module share.
///
/// Generated code takes its decisions from the bits of R9, and expects R8 to be zero. It writes neither,
/// except that a function that calls itself shifts R9, so every run ends.
class Program {
 public:
  enum class Helper : uint8_t {
    /// Uses its whole home area and the volatile registers.
    kLeaf,
    kProbe,
    kNeverReturns,
    // Language handlers.
    kDeclines,
    /// Unwinds to its frame, and goes on as if the call there had returned.
    kCatches,
    /// Raises an exception of its own, which nests in the search and collides in the unwind.
    kRaises,
  };

  Program(Bytes recipe, bool with_exceptions) : choices(recipe), has_exceptions(with_exceptions) {}

  Builder::Label helper(Helper which);
  /// A pointer in memory that holds the address of `target`.
  Builder::Label slot_for(Builder::Label target);
  void call_raise_exception(uint32_t code);
  /// Emits the helpers and the slots that were asked for.
  void emit_shared_parts();

  Builder code;
  Choices choices;
  bool has_exceptions;
  /// For each function, its plan and its first instruction.
  std::vector<FramePlan> plans;
  std::vector<Builder::Label> entries;

 private:
  void emit_helper(Helper which);
  void emit_catcher(Builder::Label decline);
  void emit_raiser(Builder::Label decline);

  std::map<Helper, Builder::Label> helpers_;
  std::vector<std::pair<Builder::Label, Builder::Label>> slots_;
};

}  // namespace unspool
