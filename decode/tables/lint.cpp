#include "decode/tables/lint.h"

#include <fmt/format.h>

#include "decode/tables/handler_data.h"
#include "decode/tables/row_search.h"
#include "decode/tables/version3_lint.h"

namespace unspool {
namespace {

class Linter {
 public:
  explicit Linter(const Module& module) : module_(module) {}

  std::vector<Lint> run(size_t index) && {
    const RuntimeFunction& entry = module_.table[index];
    lints_ = lint_linking(module_, entry.begin);
    check_position(index);
    check_range(entry);
    const UnwindResult<Link> primary = primary_link(module_, entry);
    if (!primary) {
      report_error(primary.error());
    } else if (const UnwindResult<Link> link = first_link(module_, entry); link && !entry.is_indirect()) {
      check_header(link->info);
      check_parent(*link);
      if (link->info.version == 3) {
        std::ranges::move(v3::lint_payload(module_, *link), std::back_inserter(lints_));
      } else {
        check_codes(*link, primary->info);
      }
    }
    return std::move(lints_);
  }

 private:
  template <class... Args>
  void report(Lint::Kind kind, fmt::format_string<Args...> format, Args&&... args) {
    lints_.push_back({kind, fmt::format(format, std::forward<Args>(args)...)});
  }

  void report_error(const UnwindError& error) {
    const bool chain = error.kind == UnwindError::kChainTooLong || error.kind == UnwindError::kBadIndirection;
    lints_.push_back({chain ? Lint::kBadChain : Lint::kBadUnwindInfo, v3::explain(module_, error)});
  }

  void check_codes(const Link& link, const UnwindInfo& primary) {
    check_order(link.info);
    check_frame_register(link.info, primary);
    check_chained_codes(link);
    check_epilogs(link);
    for (const Operation operation : link.info.operations()) {
      check_operands(operation);
    }
  }

  void check_position(size_t index) {
    if (index == 0 || module_.table[index - 1].is_padding()) {
      if (module_.table_rva % 4 != 0) {
        report(Lint::kMisalignedTable, "the function table at {:#x} is not 4-byte aligned",
               module_.table_rva);
      }
      return;
    }
    const RuntimeFunction& entry = module_.table[index];
    const RuntimeFunction& previous = module_.table[index - 1];
    if (entry.begin < previous.begin) {
      if (!module_.table_is_scanned) {
        report(Lint::kTableUnsorted, "the entry for {:#x} comes after the one for {:#x}", entry.begin,
               previous.begin);
      }
    } else if (entry.begin < previous.end) {
      check_overlap(previous, entry);
    }
  }

  void check_overlap(const RuntimeFunction& previous, const RuntimeFunction& entry) {
    if (entry.range() == previous.range()) {
      // Identical code folding leaves duplicate rows, which do no harm if they say the same.
      if (!have_same_records(module_, previous, entry)) {
        report(Lint::kDuplicateEntries,
               "two rows cover {:#x}-{:#x}, with different records at {:#x} and {:#x}", entry.begin,
               entry.end, previous.unwind_info, entry.unwind_info);
      }
    } else if (entry.range().size() == 0) {
      report(Lint::kEntriesOverlap, "the empty row at {:#x} lies inside the entry {:#x}-{:#x}", entry.begin,
             previous.begin, previous.end);
      lints_.back().advice = "remove the empty row";
    } else {
      report(Lint::kEntriesOverlap, "the entry for {:#x} starts inside the one for {:#x}-{:#x}", entry.begin,
             previous.begin, previous.end);
    }
  }

  /// Compilers emit empty entries for functions that are only `__builtin_unreachable()`.
  void check_range(const RuntimeFunction& entry) {
    if (entry.end < entry.begin) {
      report(Lint::kEntryOutOfRange, "the entry ends at {:#x}, before its start {:#x}", entry.end,
             entry.begin);
    } else if (entry.end != entry.begin && (!module_.is_code(entry.begin) ||
                                            module_.bytes_at(entry.begin).size() < entry.range().size())) {
      report(Lint::kEntryOutOfRange, "the entry {:#x}-{:#x} is not inside a code section", entry.begin,
             entry.end);
    }
  }

  void check_header(const UnwindInfo& info) {
    if (info.rva % 4 != 0) {
      report(Lint::kMisalignedTable, "the unwind info at {:#x} is not 4-byte aligned", info.rva);
    }
    if (info.flags > (kFlagAnyHandler | kFlagChained | (info.version == 3 ? v3::kFlagLarge : 0))) {
      report(Lint::kBadFlags, "flags {:#x} include undefined bits", info.flags);
    }
    if (info.is_chained() && (info.flags & kFlagAnyHandler) != 0) {
      report(Lint::kBadFlags, "a chained record has a handler flag");
    }
    if (info.has_handler() && !is_callable(module_, info.handler)) {
      report(Lint::kHandlerOutOfRange, "the handler at {:#x} is not code", info.handler);
    }
  }

  void check_order(const UnwindInfo& info) {
    std::optional<Operation> later;
    bool push_follows = false;
    for (const Operation operation : info.operations()) {
      if (operation.kind == Operation::kEpilogPair || operation.kind == Operation::kSpare) {
        continue;
      }
      if (operation.code_offset > info.prolog_size) {
        report(Lint::kCodePastProlog, "{} at offset {:#x} lies beyond the prolog's {:#x} bytes",
               describe(operation), operation.code_offset, info.prolog_size);
      }
      if (later && operation.code_offset > later->code_offset) {
        report(Lint::kCodesOutOfOrder,
               "the code for offset {:#x} follows the one for {:#x}: offsets must descend",
               operation.code_offset, later->code_offset);
      } else if (later && later->kind == Operation::kMachineFrame) {
        report(Lint::kCodesOutOfOrder, "PUSH_MACHFRAME is not the last code");
      } else if (push_follows && operation.kind == Operation::kAllocate && operation.value > 8) {
        // Eight bytes may come first: that is how pushed flags and volatile registers are described.
        report(Lint::kCodesOutOfOrder, "the prolog pushes a register after it allocates");
      }
      push_follows = push_follows || operation.kind == Operation::kPush;
      later = operation;
    }
  }

  void check_operands(const Operation& operation) {
    // LLVM switches to the far form at 512K for XMM saves too, where the near form reaches 1M.
    const bool far_as_llvm = operation.kind == Operation::kSaveXmm && operation.value > 0x7fff8;
    if (operation.slots > shortest_slots(operation) && !far_as_llvm) {
      report(Lint::kNotShortestEncoding, "{} fits in {} slot(s), not {}", describe(operation),
             shortest_slots(operation), operation.slots);
    }
    const bool saves = operation.kind == Operation::kSave;
    const uint32_t alignment = operation.kind == Operation::kSaveXmm ? 16 : 8;
    const bool has_size =
        saves || operation.kind == Operation::kSaveXmm || operation.kind == Operation::kAllocate;
    if (has_size && operation.value % alignment != 0) {
      report(Lint::kMisalignedOffset, "{} is not a multiple of {}", describe(operation), alignment);
    }
    const bool info_is_flag = operation.kind == Operation::kMachineFrame ||
                              (operation.kind == Operation::kAllocate && operation.slots > 1);
    if (info_is_flag && operation.info > 1) {
      report(Lint::kBadOperand, "{} has info {}, where only 0 and 1 are defined", describe(operation),
             operation.info);
    }
    if (operation.kind == Operation::kPush && operation.info == kRsp) {
      report(Lint::kBadOperand, "{} names the stack pointer", describe(operation));
    }
    if (operation.kind == Operation::kSpare) {
      report(Lint::kBadOperand, "opcode 7 is reserved");
    }
  }

  void check_frame_register(const UnwindInfo& info, const UnwindInfo& primary) {
    unsigned sets = 0;
    uint8_t set_at = 0;
    for (const Operation operation : info.operations()) {
      const bool saves = operation.kind == Operation::kSave || operation.kind == Operation::kSaveXmm;
      if (operation.kind == Operation::kSetFrame) {
        ++sets;
        set_at = operation.code_offset;
      } else if (saves && sets == 1 && operation.code_offset < set_at && moves_stack_after(info, operation)) {
        report(Lint::kBadFrameRegister, "{} applies before the frame register is set", describe(operation));
      }
    }
    if (info.frame_register == 0 && sets > 0) {
      report(Lint::kBadFrameRegister, "SET_FPREG is used, and the header names no frame register");
    } else if (info.frame_register != 0 && sets == 0 && !info.is_chained()) {
      report(Lint::kBadFrameRegister, "the header names {}, and no SET_FPREG sets it",
             gpr_name(info.frame_register));
    } else if (sets > 1) {
      report(Lint::kBadFrameRegister, "SET_FPREG is used {} times", sets);
    } else if (info.frame_register == kRsp) {
      report(Lint::kBadFrameRegister, "the frame register is rsp");
    }
    const bool same_offset = info.frame_register == 0 || info.frame_offset == primary.frame_offset;
    if (info.frame_register != primary.frame_register || !same_offset) {
      report(Lint::kChainInconsistent, "the frame register or its offset differs from the primary record's");
    }
  }

  /// A save ahead of SET_FPREG is harmless, and compilers emit it, unless RSP moves between the two.
  static bool moves_stack_after(const UnwindInfo& info, const Operation& save) {
    bool before_set = false;
    for (const Operation operation : info.operations()) {
      const bool moves = operation.kind == Operation::kPush || operation.kind == Operation::kAllocate;
      if (before_set && moves && operation.code_offset > save.code_offset) {
        return true;
      }
      before_set = before_set || operation.kind == Operation::kSetFrame;
    }
    return false;
  }

  void check_chained_codes(const Link& link) {
    if (!link.info.is_chained()) {
      return;
    }
    for (const Operation operation : link.info.operations()) {
      if (operation.kind == Operation::kPush || operation.kind == Operation::kAllocate ||
          operation.kind == Operation::kMachineFrame) {
        report(Lint::kChainInconsistent, "a chained record moves RSP with {}", describe(operation));
      }
    }
  }

  void check_parent(const Link& link) {
    if (!link.info.is_chained()) {
      return;
    }
    if ((parent_link(module_, link)->info.version == 3) != (link.info.version == 3)) {
      report(Lint::kOpenPoint, "version 3 leaves open whether a chain may mix it with earlier versions");
    }
    const RuntimeFunction& parent = link.info.parent;
    if (parent.end < parent.begin || !module_.is_code(parent.begin)) {
      report(Lint::kChainInconsistent, "the parent entry {:#x}-{:#x} is not code", parent.begin, parent.end);
    }
  }

  void check_epilogs(const Link& link) {
    const EpilogList list(link.info);
    size_t slots = 0;
    for (const Operation operation : link.info.operations()) {
      slots += operation.kind == Operation::kEpilogPair ? operation.slots : 0U;
    }
    if (slots != list.slot_count()) {
      report(Lint::kBadEpilogCodes,
             "epilog codes need version 2, the first slots, and an even number of them");
    }
    for (size_t slot = 0; slot < list.slot_count(); ++slot) {
      const uint32_t distance = list.distance(slot);
      if (distance != 0 && (distance > link.entry.range().size() || distance < list.epilog_size())) {
        report(Lint::kBadEpilogCodes, "the epilog {:#x} bytes before the end is not inside the entry",
               distance);
      }
    }
  }

  const Module& module_;
  std::vector<Lint> lints_;
};

}  // namespace

std::vector<Lint> lint_entry(const Module& module, size_t index) {
  return module.table[index].is_padding() ? std::vector<Lint>() : Linter(module).run(index);
}

std::vector<Lint> lint_linking(const Module& module, Rva function) {
  static_assert(Lint::kWrongRelocation - Lint::kPdataSize == LinkFault::kRelocation);
  // A hostile object may give one function a million rows, each with a fault.
  constexpr size_t kMostFaults = 16;
  const auto faults = std::ranges::equal_range(module.link_faults, function, {}, &LinkFault::function);
  std::vector<Lint> lints;
  for (const LinkFault& fault : std::span(faults).first(std::min(faults.size(), kMostFaults))) {
    lints.push_back({static_cast<Lint::Kind>(int{Lint::kPdataSize} + fault.kind), fault.message});
  }
  return lints;
}

}  // namespace unspool
