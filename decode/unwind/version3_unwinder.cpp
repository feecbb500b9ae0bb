#include "decode/unwind/version3_unwinder.h"

#include "decode/unwind/frame_writer.h"

namespace unspool::v3 {
namespace {

bool is_save(const Step& step) {
  return step.kind == Step::kSave || step.kind == Step::kSaveXmm;
}

class Unwinder : public FrameWriter {
 public:
  Unwinder(const Module& module, const Link& link, const Memory& stack, Reading reading, Frame& frame)
      : FrameWriter(module, stack, frame),
        link_(link),
        payload_(link.info.version_3),
        epilog_(payload_.epilog_at(link.entry.range(), rva_)),
        reading_(reading) {}

  void run() {
    const bool is_in_prolog = offset_in(link_) < link_.info.prolog_length();
    frame_.region = epilog_ != nullptr ? Region::kEpilog : (is_in_prolog ? Region::kProlog : Region::kBody);
    find_base();
    frame_.establisher_frame = base_;
    const Link last = for_each_step([this](const Step& step) { undo(step); });
    if (!frame_.machine_frame) {
      pop_return_address();
    }
    if (epilog_ == nullptr) {
      note_handler(last);
    }
  }

 private:
  const Steps& own_steps() const { return epilog_ != nullptr ? epilog_->steps : payload_.prolog(); }

  /// Whether a step of the fragment's own list has been taken, and not yet been undone.
  bool is_in_force(const Step& step) const {
    if (epilog_ != nullptr) {
      return step.at >= rva_ - epilog_->range_in(link_.entry.range()).begin;
    }
    // No instruction makes a machine frame that is there from the start.
    return frame_.region == Region::kBody || step.at < offset_in(link_) ||
           (step.kind == Step::kMachineFrame && step.at == 0);
  }

  /// Calls `action` with each step that is in force, and returns the last record that it has come to.
  template <class Action>
  Link for_each_step(Action action) {
    for (const Step step : own_steps()) {
      if (is_in_force(step)) {
        action(step.kind == Step::kPushPair && epilog_ != nullptr ? in_push_order(step) : step);
      }
    }
    const bool returns_to_parent = epilog_ != nullptr && epilog_->returns_to_parent;
    frame_.rests_on_open_point |= returns_to_parent;
    const bool has_parents =
        epilog_ == nullptr || (returns_to_parent && reading_ != Reading::kNoReturnToParent);
    Link link = link_;
    while (has_parents && follow_chain(link)) {
      frame_.rests_on_open_point |=
          link.info.version != 3 || has_displaced_save(Payload(link.info.version_3).prolog());
      for (const Operation operation : link.info.operations()) {
        if (const std::optional<Step> step = step_for(operation, link.info)) {
          action(*step);
        }
      }
    }
    return link;
  }

  Step in_push_order(Step pair) {
    const PairOrder order = order_of(module_, link_, pair);
    frame_.rests_on_open_point |= order != PairOrder::kAsInProlog;
    if (reading_ == Reading::kPairsAsPopped ||
        (order == PairOrder::kReversed && reading_ != Reading::kPairsAsPushed)) {
      std::swap(pair.reg, pair.second);
    }
    return pair;
  }

  void find_base() {
    base_ = rsp();
    for_each_step([this](const Step& step) {
      if (step.kind == Step::kSetFrame && !has_frame_register_) {
        has_frame_register_ = true;
        base_ = frame_.caller.gpr[step.reg] - step.value;
      }
    });
    frame_.rests_on_open_point |= !has_frame_register_ && has_displaced_save(own_steps());
  }

  uint64_t slot_of(const Step& save) {
    uint64_t base = reading_ == Reading::kSavesFromOwnRsp && !has_frame_register_ ? rsp() : base_;
    if (reading_ == Reading::kSavesFromBody && !has_frame_register_) {
      for (const Step step : own_steps()) {
        base -= is_in_force(step) ? 0 : step.depth();
      }
    }
    return base + save.value;
  }

  void undo(const Step& step) {
    switch (step.kind) {
      case Step::kPushPair:
        pop(step.second);
        return pop(step.reg);
      case Step::kPush:
        return pop(step.reg);
      case Step::kAllocate:
        rsp() += step.value;
        return;
      case Step::kSetFrame:
        rsp() = base_;
        return;
      case Step::kSave:
        return restore_any(step.reg, slot_of(step));
      case Step::kSaveXmm:
        return restore_xmm(step.reg, slot_of(step));
      case Step::kMachineFrame:
        frame_.rests_on_open_point |= step.value > 1;
        const bool has_code = step.value == 1 || (step.value > 1 && reading_ != Reading::kPlainMachineFrames);
        return pop_machine_frame(rsp() + (has_code ? 8 : 0));
    }
  }

  void pop(unsigned reg) {
    restore_any(reg, rsp());
    rsp() += 8;
  }

  const Link& link_;
  Payload payload_;
  const EpilogView* epilog_;
  Reading reading_;
  uint64_t base_ = 0;
  bool has_frame_register_ = false;
};

}  // namespace

[[gnu::noinline]] UnwindResult<void> unwind(const Module& module, const RuntimeFunction& entry,
                                            const Memory& stack, Reading reading, Frame& frame) {
  const Link link = *first_link(module, entry);
  Unwinder unwinder(module, link, stack, reading, frame);
  unwinder.run();
  return unwinder.has_failed() ? fail(unwinder.error()) : UnwindResult<void>();
}

PairOrder order_of(const Module& module, const Link& link, const Step& pair) {
  std::optional<uint8_t> below;
  for (UnwindResult<Link> next = link; next; next = parent_link(module, *next)) {
    for (const Operation operation : next->info.operations()) {
      if (operation.kind != Operation::kPush) {
        continue;
      }
      if (below == pair.second && operation.info == pair.reg) {
        return PairOrder::kAsInProlog;
      }
      if (below == pair.reg && operation.info == pair.second) {
        return PairOrder::kReversed;
      }
      below = operation.info;
    }
    if (!next->info.is_chained()) {
      break;
    }
  }
  return PairOrder::kNotInProlog;
}

bool has_displaced_save(const Steps& steps) {
  bool has_moved = false;
  bool is_displaced = false;
  for (const Step step : steps) {
    if (step.kind == Step::kSetFrame && !is_displaced) {
      return false;
    }
    is_displaced = is_displaced || (has_moved && is_save(step));
    has_moved = has_moved || step.depth() != 0;
  }
  return is_displaced;
}

}  // namespace unspool::v3
