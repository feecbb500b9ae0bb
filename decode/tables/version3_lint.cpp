#include "decode/tables/version3_lint.h"

#include <fmt/format.h>

#include "decode/unwind/version3_unwinder.h"

namespace unspool::v3 {
namespace {

class PayloadLinter {
 public:
  PayloadLinter(const Module& module, const Link& link)
      : module_(module), link_(link), payload_(link.info.version_3) {}

  std::vector<Lint> run() && {
    check_prolog();
    check_steps(payload_.prolog());
    const EpilogView* previous = nullptr;
    for (const EpilogView& epilog : payload_.epilogs()) {
      check_place(epilog, previous);
      check_flags(epilog, previous);
      if (!epilog.inherits) {
        check_epilog_steps(epilog);
        check_steps(epilog.steps);
      }
      previous = &epilog;
    }
    return std::move(lints_);
  }

 private:
  template <class... Args>
  void report(Lint::Kind kind, fmt::format_string<Args...> format, Args&&... args) {
    lints_.push_back({kind, fmt::format(format, std::forward<Args>(args)...)});
    if (kind == Lint::kBadEpilogCodes) {
      lints_.back().advice =
          "list the epilogs in order, each inside the entry and with its offsets ascending";
    }
  }

  Range range_of(const EpilogView& epilog) const { return epilog.range_in(link_.entry.range()); }

  /// Whether a chained fragment follows, in which the prolog may go on.
  bool is_continued() const {
    const RuntimeFunction* next = module_.find_entry(link_.entry.end);
    return next != nullptr &&
           (next->is_indirect() || first_link(module_, *next).value_or(Link()).info.is_chained());
  }

  void check_prolog() {
    const uint32_t size = link_.info.prolog_length();
    if (size > link_.entry.range().size() && !is_continued()) {
      report(Lint::kCodePastProlog,
             "the prolog's {:#x} bytes are more than the entry's {:#x}, so all of it is prolog", size,
             link_.entry.range().size());
      lints_.back().advice = "end the prolog after its last operation's instruction";
    }
    std::optional<Step> later;
    for (const Step step : payload_.prolog()) {
      // With no prolog, steps at zero describe a frame that exists already.
      if (step.at >= size && step.at != 0) {
        report(Lint::kCodePastProlog, "{} at offset {:#x} lies beyond the prolog's {:#x} bytes",
               describe(step), step.at, size);
      }
      if (later && step.at > later->at) {
        report(Lint::kCodesOutOfOrder,
               "the operation for offset {:#x} follows the one for {:#x}: offsets must descend", step.at,
               later->at);
      }
      later = step;
    }
  }

  void check_steps(const Steps& steps) {
    unsigned frames_set = 0;
    bool is_after_machine_frame = false;
    for (const Step step : steps) {
      check_operands(step);
      if (is_after_machine_frame) {
        report(Lint::kCodesOutOfOrder, "PUSH_CANONICAL_FRAME is not the last operation");
      }
      is_after_machine_frame = step.kind == Step::kMachineFrame;
      frames_set += step.kind == Step::kSetFrame ? 1 : 0;
    }
    if (frames_set > 1) {
      report(Lint::kBadFrameRegister, "SET_FPREG is used {} times", frames_set);
      lints_.back().advice = "set one frame register, once";
    }
    if (has_displaced_save(steps)) {
      report(Lint::kOpenPoint,
             "version 3 leaves open which RSP a save counts from when its instruction runs outside the full "
             "frame");
    }
  }

  void check_operands(const Step& step) {
    // LLVM switches to the far form at 512K for XMM saves too, and always takes two bytes for some pairs.
    const bool is_as_llvm =
        step.kind == Step::kPushPair || (step.kind == Step::kSaveXmm && step.value > 0x7fff8);
    if (step.size > step.shortest_size() && !is_as_llvm) {
      report(Lint::kNotShortestEncoding, "{} fits in {} byte(s), not {}", describe(step),
             step.shortest_size(), step.size);
    }
    const uint32_t alignment = step.kind == Step::kSaveXmm ? 16 : 8;
    if (step.kind != Step::kMachineFrame && step.value % alignment != 0) {
      report(Lint::kMisalignedOffset, "{} is not a multiple of {}", describe(step), alignment);
    }
    const bool is_pair = step.kind == Step::kPushPair;
    if (((is_pair || step.kind == Step::kPush) && step.reg == kRsp) || (is_pair && step.second == kRsp)) {
      report(Lint::kBadOperand, "{} names the stack pointer", describe(step));
    }
    if (step.kind == Step::kSetFrame && step.reg == kRsp) {
      report(Lint::kBadFrameRegister, "the frame register is rsp");
    }
    if (step.kind == Step::kMachineFrame && step.value > 1) {
      report(Lint::kOpenPoint, "version 3 leaves open what a machine frame of type {} holds", step.value);
    }
  }

  void check_place(const EpilogView& epilog, const EpilogView* previous) {
    const Range range = range_of(epilog);
    const Range entry = link_.entry.range();
    if (!entry.contains(range.begin) || !entry.contains(range.end - 1)) {
      report(Lint::kBadEpilogCodes,
             "the epilog at {:#x}, with its last instruction at {:#x}, is not inside the entry", range.begin,
             range.end - 1);
    } else if (previous != nullptr && (epilog.counts_from_end ? range.end > range_of(*previous).begin
                                                              : range.begin < range_of(*previous).end)) {
      report(Lint::kBadEpilogCodes,
             "the epilog at {:#x} overlaps the one listed before it, or is out of order", range.begin);
    }
  }

  void check_flags(const EpilogView& epilog, const EpilogView* previous) {
    constexpr uint8_t kReserved = 4;
    if ((epilog.flags & kReserved) != 0) {
      report(Lint::kBadFlags, "the epilog at {:#x} has a reserved flag", range_of(epilog).begin);
      lints_.back().advice = "clear bit 2 of the descriptor";
    }
    if (epilog.inherits && ((epilog.flags ^ previous->flags) & ~kReserved) != 0) {
      report(Lint::kOpenPoint,
             "version 3 leaves open whose flags count when an epilog inherits from one with other flags");
    }
    if (epilog.returns_to_parent) {
      report(Lint::kOpenPoint, "version 3 leaves open how an epilog that returns to its parent is unwound");
    }
  }

  void check_epilog_steps(const EpilogView& epilog) {
    uint16_t earlier = 0;
    for (const Step step : epilog.steps) {
      if (step.at < earlier || step.at > epilog.last) {
        report(Lint::kBadEpilogCodes,
               "in the epilog at {:#x}, {} is out of order or after the last instruction",
               range_of(epilog).begin, describe(step));
      }
      earlier = step.at;
      const PairOrder order =
          step.kind == Step::kPushPair ? order_of(module_, link_, step) : PairOrder::kAsInProlog;
      if (order == PairOrder::kReversed) {
        report(
            Lint::kEpilogPairOrder,
            "an epilog has the pair {0}, {1} where the prolog has {1}, {0}; version 3 leaves that order open",
            gpr_name(step.reg), gpr_name(step.second));
      } else if (order == PairOrder::kNotInProlog) {
        report(Lint::kOpenPoint,
               "version 3 leaves open the order of an epilog's pair, and the prolog does not push {} and {} "
               "together",
               gpr_name(step.reg), gpr_name(step.second));
      }
    }
  }

  const Module& module_;
  const Link& link_;
  Payload payload_;
  std::vector<Lint> lints_;
};

/// The operations that the prolog or an epilog counts.
struct Listing {
  std::string owner;
  size_t count = 0;
  /// Where they start in the pool.
  size_t first = 0;
};

/// Empty if they are sound. `pool` is where the pool starts in `record`.
std::string fault_of(const Listing& listing, Bytes record, size_t pool) {
  if (listing.first != 0 && pool + listing.first >= record.size()) {
    return fmt::format("{} has its first operation at byte {:#x} of a pool of {:#x} bytes", listing.owner,
                       listing.first, record.size() - pool);
  }
  size_t offset = pool + listing.first;
  for (size_t number = 1; number <= listing.count; ++number) {
    // Any one byte serves as its offset.
    const Steps one(tail(record, offset), head(record, 1), false);
    if (one.problem() == UnwindError::kUnknownOpcode) {
      return fmt::format("operation {} of {} starts with byte {:#04x}, at offset {:#x}, which is {}", number,
                         listing.owner, record[offset], offset,
                         record[offset] == 0xff ? "a pair of R31 and the next register, and there is none"
                                                : "an unknown opcode");
    }
    if (one.problem()) {
      return fmt::format("operation {} of {}, at offset {:#x}, runs past the payload's end at {:#x}", number,
                         listing.owner, offset, record.size());
    }
    offset += (*one).size;
  }
  return "";
}

std::string fault_of_payload(Bytes record) {
  const size_t width = ((field<uint8_t>(record, 0) >> 3U) & kFlagLarge) != 0 ? 2 : 1;
  const unsigned counts = field<uint8_t>(record, 3);
  std::vector<Listing> listings = {{"the prolog", counts & 31U}};
  size_t offset = 3 + width + (width * listings.front().count);
  for (unsigned number = 1; number <= counts >> 5U; ++number) {
    const unsigned flags = field<uint8_t>(record, offset);
    const size_t count = flags >> 3U;
    if (count != 0) {
      listings.push_back({fmt::format("epilog {}", number), count, field<uint16_t>(record, offset + 3)});
    }
    offset += count == 0 ? 3 : 5 + ((count + 1) * ((flags & 2U) != 0 ? 2 : 1));
  }
  if (offset > record.size()) {
    return fmt::format(
        "byte 3 counts {} operation(s) and {} epilog(s), whose offsets and descriptors run past the "
        "payload's end at {:#x}",
        counts & 31U, counts >> 5U, record.size());
  }
  for (const Listing& listing : listings) {
    if (std::string fault = fault_of(listing, record, offset); !fault.empty()) {
      return fault;
    }
  }
  return "";
}

}  // namespace

std::string explain(const Module& module, const UnwindError& error) {
  const bool may_be_payload =
      error.kind == UnwindError::kUnknownOpcode || error.kind == UnwindError::kPayloadOverrun;
  const Bytes bytes = may_be_payload ? module.bytes_at(static_cast<Rva>(error.address)) : Bytes();
  const std::string fault = (field<uint8_t>(bytes, 0) & 7U) == 3
                                ? fault_of_payload(head(bytes, 4 + (size_t{2} * field<uint8_t>(bytes, 2))))
                                : "";
  return fault.empty() ? describe(error)
                       : fmt::format("in the unwind info at {:#x}, {}", error.address, fault);
}

std::vector<Lint> lint_payload(const Module& module, const Link& link) {
  return PayloadLinter(module, link).run();
}

}  // namespace unspool::v3
