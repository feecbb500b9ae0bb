#pragma once

#include "fuzz/generator/program.h"

namespace unspool {

/// Emits the prolog, the saves and the epilogs of one planned function.
class FrameEmitter {
 public:
  enum class Exit : uint8_t {
    /// More of the function follows.
    kEarly,
    /// It jumps to its own start.
    kAgain,
    /// The last code of the procedure, which it ends.
    kLast,
  };

  FrameEmitter(Program& program, size_t index)
      : program_(program), code_(program.code), index_(index), plan_(program.plans[index]) {}

  /// Starts the procedure. Returns its primary entry.
  Builder::Fragment prolog();
  void save(const Save& slot);
  void restore(const Save& slot);
  /// Restores `saved`, removes the frame and leaves.
  void epilog(const std::vector<Save>& saved, Exit exit);

  /// Jumps to `target` or not, by one bit of R9.
  void branch_on_input(Builder::Label target);
  /// A later function, or the leaf.
  Builder::Label callee();

 private:
  enum class Ending : uint8_t {
    kRet,
    kRepRet,
    kBndRet,
    kRetImm,
    kJump,
    kBndJump,
    kShortJump,
    kSlot,
    kRax,
    kR10,
    kMemory,
    kMemoryDisp,
    kSelf,
    kIret
  };

  void pushes();
  void allocation();
  x64::Operand slot_operand(const Save& slot);
  Ending choose_ending(Exit exit);
  void prepare(Ending ending);
  /// Returns whether the pops are done too.
  bool release_stack(bool is_dynamic);
  void release_from_frame_register();
  void finish(Ending ending);

  // In version3_frames.cpp.
  void stretch_sometimes();
  bool takes_pair(size_t pushed_before);
  void described_pushes();
  void interlude();
  void described_pops(bool owes_frame);
  void described_epilog(const std::vector<Save>& saved, Ending ending);
  void version_3_epilog(const std::vector<Save>& saved, Exit exit);

  Program& program_;
  Builder& code_;
  size_t index_;
  const FramePlan& plan_;
  Builder::Fragment primary_;
  bool is_in_prolog_ = true;
  /// The choices as they were when the last version 3 epilog began.
  std::optional<Choices> last_epilog_;
};

}  // namespace unspool
