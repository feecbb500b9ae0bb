#include "decode/unwind/unwinder.h"

#include "decode/unwind/epilog.h"
#include "decode/unwind/frame_writer.h"
#include "decode/unwind/version3_unwinder.h"

namespace unspool {
namespace {

/// Lets a result be built in place: clearing a Frame and then copying into it costs a third of an unwind.
struct FrameStartingFrom {
  const Context& context;
  ApxRegisters apx;

  explicit operator Frame() const { return {.caller = context, .apx = apx}; }
};

/// One unwind in progress.
class FrameUnwinder : public FrameWriter {
 public:
  using FrameWriter::FrameWriter;

  void run(const RuntimeFunction* entry) {
    if (entry == nullptr) {
      frame_.establisher_frame = rsp();
      pop_return_address();
      return;
    }
    UnwindResult<Link> link = first_link(module_, *entry);
    if (!link) {
      note(link.error());
      return;
    }
    frame_.entry = link->entry;
    if (link->info.version == 3) [[unlikely]] {
      return run_version_3(*entry);
    }
    frame_.establisher_frame = establisher_frame(*link);
    const bool in_epilog =
        link->info.version == 1 ? finish_matched_epilog(*link) : finish_listed_epilog(*link);
    if (in_epilog) {
      frame_.region = Region::kEpilog;
    } else {
      frame_.region = offset_in(*link) < link->info.prolog_size ? Region::kProlog : Region::kBody;
      undo_prologs(*link);
    }
  }

 private:
  /// It parses the record again, so that the usual path need not keep its own in memory.
  void run_version_3(const RuntimeFunction& entry) {
    if (const UnwindResult<void> done = v3::unwind(module_, entry, stack_, v3::Reading::kUsual, frame_);
        !done) {
      note(done.error());
    }
  }

  uint64_t frame_base(const UnwindInfo& info) const {
    return frame_.caller.gpr[info.frame_register] - info.frame_offset;
  }

  void pop(unsigned reg) {
    restore_any(reg, rsp());
    rsp() += 8;
  }

  uint64_t establisher_frame(const Link& link) {
    if (link.info.frame_register == 0) {
      return rsp();
    }
    if (offset_in(link) >= link.info.prolog_size || link.info.is_chained()) {
      return frame_base(link.info);
    }
    for (const Operation operation : Operations(link.info.codes)) {
      if (operation.kind == Operation::kSetFrame) {
        return offset_in(link) >= operation.code_offset ? frame_base(link.info) : rsp();
      }
    }
    return rsp();
  }

  bool chain_has_codes(Link link) {
    while (link.info.codes.empty() && link.info.version != 3) {
      if (!follow_chain(link)) {
        return false;
      }
    }
    return true;
  }

  /// Version 1. Since Windows 10 1809 a function with no codes is not tested for an epilog.
  bool finish_matched_epilog(const Link& link) {
    const std::optional<Epilog> epilog = match_epilog(module_, link, rva_);
    if (!epilog || (link.info.codes.empty() && !chain_has_codes(link))) {
      return false;
    }
    if (epilog->release.kind != EpilogStep::kOther) {
      rsp() = frame_.caller.gpr[epilog->release.reg] + static_cast<uint64_t>(epilog->release.amount);
    }
    for (Bytes pops = epilog->pops; !pops.empty();) {
      // The matcher has decoded these: each is 58+r, with or without REX.
      const size_t length = pops[0] < 0x58 ? 2 : 1;
      pop((pops[length - 1] & 7U) | (length == 2 ? (pops[0] & 1U) << 3U : 0));
      pops = pops.subspan(length);
    }
    pop_return_address();
    return true;
  }

  /// Version 2: the record lists the epilogs, and no code bytes are read.
  bool finish_listed_epilog(const Link& link) {
    const EpilogList list(link.info);
    for (size_t slot = 0; slot < list.slot_count(); ++slot) {
      const uint32_t distance = list.distance(slot);
      if (distance == 0 && slot > 0) {
        break;
      }
      const uint32_t done = rva_ - (link.entry.end - distance);
      if (distance != 0 && done < list.epilog_size()) {
        finish_pops(link, done);
        return true;
      }
    }
    return false;
  }

  static Operations::Iterator first_push(const Link& link) {
    Operations::Iterator code = link.info.operations().begin();
    while (code != Operations::end() && (*code).kind != Operation::kPush &&
           (*code).kind != Operation::kMachineFrame) {
      ++code;
    }
    return code;
  }

  /// The pops are taken to mirror the pushes in their shortest encodings. `done` bytes of them have run.
  void finish_pops(Link link, uint32_t done) {
    Operations::Iterator code = first_push(link);
    while (code == Operations::end() && follow_chain(link)) {
      code = first_push(link);
    }
    const auto next_is = [&](Operation::Kind kind) {
      return code != Operations::end() && (*code).kind == kind;
    };
    uint32_t position = 0;
    for (; next_is(Operation::kPush); ++code) {
      if (position >= done) {
        pop((*code).info);
      }
      position += (*code).info >= kR8 ? 2U : 1U;
    }
    // Pushed flags, which a one-byte pop discards.
    if (next_is(Operation::kAllocate) && (*code).slots == 1 && (*code).value == 8) {
      rsp() += position >= done ? 8 : 0;
      ++code;
    }
    if (next_is(Operation::kMachineFrame)) {
      pop_machine_frame(rsp());
    } else {
      pop_return_address();
    }
  }

  void undo_prologs(Link& link) {
    do {
      // Windows forgets a machine frame at each link, so it only counts in the primary record.
      frame_.machine_frame = false;
      if (link.info.version == 3) [[unlikely]] {
        undo_version_3_parent(link.info);
      }
      const uint32_t offset = offset_in(link);
      // `Operations` would ask at each step whether the record is of version 3, and decode each length twice.
      for (Bytes rest = link.info.codes; !rest.empty();) {
        const Operation operation = decode_operation(rest);
        rest = rest.subspan(operation.slots * kSlotSize);
        if (offset >= operation.code_offset) {
          undo(operation, link.info);
        }
      }
    } while (follow_chain(link));
    if (!frame_.machine_frame) {
      pop_return_address();
    }
    note_handler(link);
  }

  void undo_version_3_parent(const UnwindInfo& info) {
    frame_.rests_on_open_point = true;
    for (const Operation operation : info.operations()) {
      undo(operation, info);
    }
  }

  void undo(const Operation& operation, const UnwindInfo& info) {
    const uint64_t save_slot = frame_.establisher_frame + operation.value;
    switch (operation.kind) {
      case Operation::kPush:
        pop(operation.info);
        break;
      case Operation::kAllocate:
        rsp() += operation.value;
        break;
      case Operation::kSetFrame:
        rsp() = frame_base(info);
        break;
      case Operation::kSave:
        restore_any(operation.info, save_slot);
        break;
      case Operation::kSaveXmm:
        restore_xmm(operation.info, save_slot);
        break;
      case Operation::kMachineFrame:
        pop_machine_frame(rsp() + (operation.info != 0 ? 8 : 0));
        break;
      case Operation::kEpilogPair:
      case Operation::kSpare:
        break;
    }
  }
};

// Inlining its steps keeps the parsed record in registers. The rare and large ones are marked noinline.
[[gnu::flatten]] UnwindResult<Frame> unwind_from(const Module& module, const RuntimeFunction* entry,
                                                 const FrameStartingFrom& start, const Memory& stack) {
  UnwindResult<Frame> frame(tl::in_place, start);
  FrameUnwinder unwinder(module, stack, *frame);
  unwinder.run(entry);
  if (unwinder.has_failed()) {
    frame = fail(unwinder.error());
  }
  return frame;
}

}  // namespace

UnwindResult<Frame> unwind_frame(const Module& module, const Context& context, const Memory& stack) {
  const std::optional<Rva> rva = module.to_rva(context.rip);
  return unwind_frame(module, rva ? module.find_entry(*rva) : nullptr, context, stack);
}

UnwindResult<Frame> unwind_frame(const Module& module, const RuntimeFunction* entry, const Context& context,
                                 const Memory& stack) {
  return unwind_from(module, entry, {context, {}}, stack);
}

UnwindResult<Frame> unwind_apx_frame(const Module& module, const RuntimeFunction* entry,
                                     const ApxContext& context, const Memory& stack) {
  return unwind_from(module, entry, {context, context.apx}, stack);
}

std::string_view region_name(Region region) {
  constexpr std::array<std::string_view, 4> kNames = {"leaf", "prolog", "body", "epilog"};
  return kNames[static_cast<size_t>(region)];
}

}  // namespace unspool
