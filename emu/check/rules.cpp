#include "emu/check/rules.h"

#include <algorithm>
#include <array>

namespace unspool {
namespace {

using enum Rule;
constexpr Level kError = Level::kError;
constexpr Level kWarning = Level::kWarning;

constexpr auto kRules = std::to_array<RuleInfo>({
    {kMissingTableEntry, "missing-table-entry", kError,
     "Code that has no table entry moves RSP or changes a nonvolatile register.",
     "give the function a table entry (.seh_proc, PROC FRAME or RtlAddFunctionTable)"},
    {kCodeOutsideEntry, "code-outside-entry", kError,
     "A function runs code for which the search of the table finds no entry.",
     "extend the entry, or cover the code with a chained entry"},
    {kCallAtEndOfFunction, "call-at-end-of-function", kError,
     "A call is the last instruction of an entry, so its return address lies outside it.",
     "put int3 or nop after the call, inside the entry"},
    {kPrologMismatch, "prolog-mismatch", kError, "The codes do not say what the prolog does to RSP, or when.",
     "give each push and allocation a code of its size, at the offset of the next instruction"},
    {kFrameRegisterMismatch, "frame-register-mismatch", kError,
     "The frame register does not hold RSP plus the frame offset when SET_FPREG says so.",
     "make the header's register and offset those of the instruction that sets it"},
    {kFrameRegisterClobbered, "frame-register-clobbered", kError,
     "The frame register changes while unwinding depends on it.",
     "leave the frame register alone until the epilog pops it"},
    {kStackMovesInBody, "stack-moves-in-body", kError,
     "RSP moves after the prolog, and there is no frame register.",
     "reserve the space in the prolog, or set up a frame register"},
    {kFramelessCodeInBody, "frameless-code-in-body", kError,
     "Code runs without the frame, at an address where the codes say that it exists.",
     "move the code ahead of the prolog's codes, or give it an entry of its own"},
    {kFrameMismatch, "frame-mismatch", kError,
     "Control arrives with another frame than the tables describe there.",
     "make the record for this code describe the frame that every path arrives with"},
    {kInstructionInEpilog, "instruction-in-epilog", kError,
     "An instruction that epilogs may not hold hides the epilog from the unwinder.",
     "move the instruction ahead of the one that releases the stack"},
    {kTailJumpWithoutRex, "tail-jump-without-rex", kError,
     "An indirect jump ends an epilog without the REX.W prefix that marks a tail call.",
     "encode the jump with REX.W (48 FF /4)"},
    {kUnrecognizedEpilog, "unrecognized-epilog", kError,
     "The frame is removed in a way that Windows does not match.",
     "end with `add rsp` or `lea rsp`, pops, and then ret or a tail jump"},
    {kEpilogNotListed, "epilog-not-listed", kError, "A version 2 or 3 record does not list an epilog.",
     "list the epilog from its first pop, with the size of its pops plus one"},
    {kEpilogMismatch, "epilog-mismatch", kError,
     "What is taken for an epilog does not lead back to the caller.",
     "make the epilog undo exactly what the prolog did"},
    {kJumpReadAsTailCall, "jump-read-as-tail-call", kError,
     "A jump that keeps the frame looks like the end of an epilog.",
     "chain the entries of the two parts, or use a conditional jump or a jump without REX.W"},
    {kUnsavedRegister, "unsaved-register", kError,
     "A nonvolatile register is changed where no code restores it.",
     "save it first, with a push or save code that applies wherever it is changed"},
    {kRegisterNotPreserved, "register-not-preserved", kError,
     "A function returns with a nonvolatile register changed, by mistake or by a private convention.",
     "save and restore the register; for a private convention, use --convention frame-pointer"},
    {kWrongSaveSlot, "wrong-save-slot", kError,
     "A code restores a register from a slot that does not hold it.",
     "give the code the slot's offset from the frame base, and a code offset after the save"},
    {kSaveBelowRsp, "save-below-rsp", kError,
     "A value is recovered from below RSP, where Windows may overwrite it.",
     "allocate before saving, and keep the slot until the epilog"},
    {kSaveInHomeArea, "save-in-home-area", kError,
     "A callee may overwrite a saved value, which lies in its 32-byte home area.",
     "allocate 32 bytes below the saves before any call"},
    {kSaveOverwritten, "save-overwritten", kError,
     "The function overwrites a saved register or its return address.",
     "keep the slot intact for as long as its code applies"},
    {kFrameLeftToHandler, "frame-left-to-handler", kError,
     "The record has no codes and leaves the frame to a language handler, which stack walks never call.",
     "describe the frame with unwind codes"},
    {kContextSwitch, "context-switch", kError,
     "The function moves to another stack or context, as longjmp and fiber switches do.",
     "if this is deliberate nothing can describe it: keep the stretch short"},
    {kCallBeforeEpilog, "call-before-epilog", kWarning,
     "A call returns into an epilog, where the function's handler is not called.",
     "put a nop after the call"},
    {kUnwinderMismatch, "unwinder-mismatch", kError,
     "The tables are right, and the unwinder under test gives a wrong answer or none.",
     "mend the unwinder; `unspool minimize` makes a small case to debug it with"},
    {kUnwinderFault, "unwinder-fault", kError, "The unwinder under test crashes.",
     "mend the unwinder; `unspool minimize` makes a small case to debug it with"},
    {kUnwinderHang, "unwinder-hang", kError, "The unwinder under test does not return.",
     "bound the unwinder's loops over codes, chains and instructions"},
    {kUnwinderWildRead, "unwinder-wild-read", kError,
     "The unwinder under test reads memory that is neither the stack nor the module.",
     "mend the unwinder's address arithmetic; `unspool minimize` makes a small case to debug it with"},
    {kUnwinderLacksVersion3, "unwinder-lacks-version-3", kWarning,
     "The unwinder under test does not know version 3, and is not asked about functions that use it.",
     "teach it version 3 if it is to unwind APX code"},
    {kEntryOutOfRange, "entry-out-of-range", kError, "A table entry is not a range of code.",
     "make begin and end RVAs in one code section, with begin first"},
    {kBadUnwindInfo, "bad-unwind-info", kError, "The unwind info cannot be parsed.",
     "point the entry to a whole record of version 1, 2 or 3, with defined opcodes"},
    {kBadChain, "bad-chain", kError, "A chain or an indirect entry never reaches a primary record.",
     "end the chain within 32 links, and point an indirect entry at a direct one"},
    {kTableUnsorted, "table-unsorted", kWarning,
     "The table is not sorted, so a binary search misses entries.",
     "sort the entries by their begin address"},
    {kEntriesOverlap, "entries-overlap", kWarning, "Two entries cover the same code.",
     "end each entry at or before the start of the next"},
    {kMisalignedTable, "misaligned-table", kWarning, "The table or a record is not 4-byte aligned.",
     "align it to 4 bytes"},
    {kBadFlags, "bad-flags", kWarning, "A record's flags are undefined or contradict each other.",
     "use either the handler flags or the chain flag"},
    {kHandlerOutOfRange, "handler-out-of-range", kWarning, "The handler's address is not code.",
     "store the handler's RVA after the codes, padded to an even number of slots"},
    {kCodesOutOfOrder, "codes-out-of-order", kWarning,
     "The codes are not in the order that the format demands.",
     "list them by descending offset, with pushes after the rest and a machine frame last"},
    {kCodePastProlog, "code-past-prolog", kWarning,
     "A code's offset is beyond the prolog, or a version 3 prolog is longer than its function.",
     "make the prolog size cover every code"},
    {kNotShortestEncoding, "not-shortest-encoding", kWarning, "A code takes more slots than it needs.",
     "use the shortest form that holds the value"},
    {kMisalignedOffset, "misaligned-offset", kWarning,
     "A size or an offset is not a multiple of its slot's size.",
     "use multiples of 8, and of 16 for XMM registers"},
    {kBadOperand, "bad-operand", kWarning, "A code has a reserved opcode or operand.",
     "use only defined values"},
    {kBadFrameRegister, "bad-frame-register", kWarning, "The header's frame register and the codes disagree.",
     "name a frame register exactly when one SET_FPREG sets it, ahead of the saves"},
    {kChainInconsistent, "chain-inconsistent", kWarning, "A chained record departs from its primary.",
     "repeat the primary's frame register and offset, and only save registers"},
    {kBadEpilogCodes, "bad-epilog-codes", kWarning, "The list of epilogs is malformed.",
     "put an even number of epilog slots first, each inside the entry"},
    {kDuplicateEntries, "duplicate-entries", kWarning,
     "Two rows cover the same range with different records.",
     "keep only the row whose record describes the code"},
    {kPdataSize, "pdata-size", kWarning, "The size of an object's .pdata section is no multiple of 12.",
     "put only whole rows of three RVAs in .pdata, and align it to 4 bytes"},
    {kPdataPadding, "pdata-padding", kWarning, "Padding lies between rows, or a linker would put it there.",
     "put nothing between the rows, and align .pdata to 4 bytes"},
    {kPdataFlags, "pdata-flags", kWarning,
     "An object's .pdata section is not read-only data, or is misnamed.",
     "declare it as initialised, read-only data, named .pdata or .pdata$suffix"},
    {kPdataNotAssociative, "pdata-not-associative", kWarning,
     "A linker may drop a COMDAT function and keep its row.",
     "put the row in a .pdata section that is associative with the function's section"},
    {kWrongRelocation, "wrong-relocation", kWarning, "An RVA in an object's tables is not relocated as one.",
     "use IMAGE_REL_AMD64_ADDR32NB: .rva, @IMGREL, imagerel or wrt ..imagebase"},
    {kEpilogPairOrder, "epilog-pair-order", kWarning,
     "A version 3 epilog names the registers of a pair in the other order than its prolog does.",
     "repeat the prolog's order, which is right if an operation means one layout everywhere"},
    {kOpenPoint, "open-point", kWarning,
     "A version 3 record relies on a point that the format's description leaves open.",
     "describe the frame without it, until Microsoft says what it means"},
    {kHandlerNotExecutable, "handler-not-executable", kError,
     "An exception makes Windows call a handler that cannot be executed.",
     "put the handler in an executable section, and store its RVA after the codes"},
    {kHandlerDataMalformed, "handler-data-malformed", kWarning, "The handler cannot read its data.",
     "give the handler data of its own format, with counts and addresses that fit the tables"},
    {kHandlerRangeOrder, "handler-range-order", kWarning,
     "The ranges of the handler data are not in the order in which the handler searches them.",
     "put each begin before its end, inner scopes before outer ones, and other rows in ascending order"},
    {kHandlerRangeOutside, "handler-range-outside", kWarning,
     "A range of the handler data is not inside its function.",
     "make it a range of this function's code, and rebase it when the code moves"},
    {kHandlerRangeSplitsInstruction, "handler-range-splits-instruction", kWarning,
     "A range of the handler data begins or ends inside an instruction.",
     "put the boundary between instructions, with a nop after a call that comes last"},
    {kHandlerRangeEndsAtCall, "handler-range-ends-at-call", kWarning,
     "A range ends at the return address of its last call, and so does not cover that call.",
     "put a nop after the call, inside the range"},
    {kHandlerRowDisabled, "handler-row-disabled", kWarning,
     "The handler is not called in the pass that a row of its data needs.",
     "set the exception flag (@except) for what catches, and the termination flag (@unwind) for what cleans "
     "up"},
    {kHandlerBadState, "handler-bad-state", kWarning,
     "The handler data names a state or an action that does not exist.",
     "use only states and actions that the tables hold, and end each chain of them"},
    {kHandlerBadTarget, "handler-bad-target", kWarning,
     "A funclet, a landing pad, a continuation or a type is not where the handler data says.",
     "name the start of a function as a funclet, and an instruction of the body as a pad or a continuation"},
    {kHandlerBadFrameOffset, "handler-bad-frame-offset", kWarning,
     "The handler data places an object or the stack cookie where the frame does not hold it.",
     "count the offset from the establisher frame, which is RSP after the prolog"},
    {kHandlerSkipped, "handler-skipped", kWarning,
     "The unwinder returns no handler where the function's handler has work to do.",
     "end the prolog ahead of this code, start the epilog after it, and chain each part's record to the one "
     "with the handler"},
    {kEstablisherFrameVaries, "establisher-frame-varies", kWarning,
     "The handler is given different establisher frames in one function, and finds its data through that "
     "frame.",
     "keep RSP still in the body, or give all the function's records one frame register"},
    {kMisalignedCall, "misaligned-call", kWarning,
     "RSP is no multiple of 16 at a call whose callee relies on that, or at a push2 or pop2.",
     "make the pushes and the allocation add up to 8 more than a multiple of 16"},
    {kDataInHomeArea, "data-in-home-area", kWarning,
     "A value that is still needed lies in the 32 bytes above RSP, which a callee may overwrite.",
     "allocate 32 more bytes, and keep locals from rsp+0x20 up"},
    {kDataBelowRsp, "data-below-rsp", kWarning,
     "A value that is still needed lies below RSP, where an exception or a debugger overwrites it.",
     "allocate the space first, or use the function's own home area"},
    {kMissingStackProbe, "missing-stack-probe", kWarning,
     "The stack is used more than a page below all that has been touched, which can skip the guard page.",
     "call __chkstk before allocating a page or more, or touch each page from the top down"},
});

constexpr bool rules_are_in_order() {
  for (size_t index = 0; index < kRules.size(); ++index) {
    if (static_cast<size_t>(kRules[index].rule) != index) {
      return false;
    }
  }
  return true;
}

static_assert(rules_are_in_order());
static_assert(static_cast<int>(kOpenPoint) - static_cast<int>(kEntryOutOfRange) == Lint::kOpenPoint);

}  // namespace

std::span<const RuleInfo> all_rules() {
  return kRules;
}

const RuleInfo& info(Rule rule) {
  return kRules[static_cast<size_t>(rule)];
}

std::optional<Rule> rule_from_name(std::string_view name) {
  const auto* found = std::ranges::find(kRules, name, &RuleInfo::name);
  return found != kRules.end() ? std::optional(found->rule) : std::nullopt;
}

Rule rule_for(Lint::Kind kind) {
  return static_cast<Rule>(static_cast<int>(kEntryOutOfRange) + kind);
}

std::string_view level_name(Level level) {
  return level == kError ? "error" : "warning";
}

}  // namespace unspool
