#include "emu/policy/fault_shapes.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool::shapes {
namespace {

constexpr std::string_view kLeaving = "ret|jmp *";
constexpr std::string_view kRealignment = "and rsp, 0xfffffffffffffff0";

bool is_of_clang(const Evidence& evidence, Rule rule) {
  return evidence.is(rule) && evidence.may_be_from(Toolchain::kClang);
}

bool is_of_gcc(const Evidence& evidence, Rule rule) {
  return evidence.is(rule) && evidence.may_be_from(Toolchain::kGcc);
}

/// cgo links other compilers' code too, which keeps the Windows convention.
bool has_private_convention(const Evidence& evidence, Rule rule) {
  return evidence.is(rule) && evidence.function.convention == Convention::kFramePointer;
}

/// It is asked last, since a search for a mark that is not there reads the whole file.
bool is_from_go(const Evidence& evidence) {
  return evidence.marks.has(Toolchain::kGo);
}

bool has_version_3(const Evidence& evidence) {
  const std::optional<Link> link = evidence.record_at(evidence.function.rva);
  return link && link->info.version == 3;
}

bool is_funclet(const Evidence& evidence) {
  const Stretch prolog = evidence.prolog();
  return prolog.starts_with({"mov [rsp+0x10], rdx", "push rbp"}) &&
         prolog.holds({"lea rbp, [rdx*|mov rbp, rdx"});
}

/// Clang saves registers in one order, which people seldom keep.
bool pushes_as_clang_does(const Stretch& prolog) {
  constexpr std::array<std::string_view, 10> kOrder = {"push rbp", "push r15", "push r14", "push r13",
                                                       "push r12", "push rsi", "push rdi", "push rbp",
                                                       "push rbx", "push rax"};
  const auto* next = kOrder.begin();
  for (const std::string& text : prolog.texts) {
    next = text.starts_with("push ") ? std::find(next, kOrder.end(), text) : next;
  }
  return next != kOrder.end();
}

bool uses_wide_vectors(const Evidence& evidence) {
  return std::ranges::any_of(evidence.function.parts,
                             [&](Range part) { return evidence.has_in(part, "*ymm*|*zmm*"); });
}

/// Go's functions start by comparing RSP with the limit in R14's goroutine.
bool checks_go_stack(const Evidence& evidence) {
  return evidence.code_at(evidence.function.rva, 6).holds({"cmp *, [r14+0x10]|cmp *, [r14+0x18]", "jbe *"});
}

}  // namespace

bool is_late_vzeroupper(const Evidence& evidence) {
  const auto ends_epilog = [&](const Stretch& wrong) {
    return wrong.has_only("pop *|vzeroupper") && wrong.texts.back() == "vzeroupper" &&
           fits(evidence.text_at(wrong.range.end), kLeaving);
  };
  // People write this too, so in an image the rest of the function must also look like clang's.
  return is_of_clang(evidence, Rule::kInstructionInEpilog) && evidence.is_each_stretch(ends_epilog) &&
         (evidence.is_surely_from(Toolchain::kClang) ||
          (pushes_as_clang_does(evidence.prolog()) && uses_wide_vectors(evidence)));
}

bool is_funclet_that_moves_rsp(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kStackMovesInBody) && is_funclet(evidence) &&
         evidence.is_each_stretch([](const Stretch& wrong) { return wrong.holds({"call *"}); });
}

bool is_funclet_that_overwrites_xmm(const Evidence& evidence) {
  const std::vector<Rva>& lead = evidence.finding.lead;
  return is_of_clang(evidence, Rule::kSaveOverwritten) && evidence.concerns_only_xmms() &&
         is_funclet(evidence) && !lead.empty() && fits(evidence.text_at(lead.back()), "*[rsp+*], *");
}

bool is_push_before_probe(const Evidence& evidence) {
  constexpr uint8_t kPushRax = 0x50;
  const Rva first = evidence.finding.location();
  return is_of_clang(evidence, Rule::kPrologMismatch) && evidence.follows(first, {kPushRax}) &&
         evidence.code_at(first, 4).equals({"mov eax, *", "call *", "sub rsp, rax", "mov rax, [rsp+*"});
}

bool is_preserve_most_without_xmms(const Evidence& evidence) {
  constexpr size_t kMostPushes = 16;
  if (!is_of_clang(evidence, Rule::kRegisterNotPreserved) && !is_of_clang(evidence, Rule::kUnsavedRegister)) {
    return false;
  }
  const Stretch start = evidence.code_at(evidence.function.rva, kMostPushes);
  return evidence.concerns_only_xmms() && start.holds({"push r10", "push r9", "push r8"}) &&
         start.holds({"push rdx", "push rcx"});
}

bool is_setjmp_epilog(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kEpilogMismatch) &&
         evidence.code_at(evidence.prolog().range.end, 3)
             .equals({"and rsp, *", "mov rbx, rsp", "mov [rbp-*], rsp"}) &&
         evidence.is_each_stretch([](const Stretch& wrong) { return wrong.starts_with({"lea rsp, [rbp*"}); });
}

bool is_call_terminate(const Evidence& evidence) {
  const FunctionReport& function = evidence.function;
  // The last wrong place is where the second call would return to.
  constexpr size_t kWrongPlaces = 3;
  return is_of_clang(evidence, Rule::kMissingTableEntry) && evidence.finding.rvas.size() == kWrongPlaces &&
         (function.name.empty() || function.name == "__clang_call_terminate") &&
         evidence.code_at(function.rva, 3).equals({"sub rsp, 0x28", "call 0x*", "call 0x*"}) &&
         !fits(evidence.text_at(evidence.finding.rvas.back()), "add rsp, *|ud2|hlt|jmp *");
}

bool is_early_allocation(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kPrologMismatch) && has_version_3(evidence) &&
         evidence.prolog().holds({"mov eax, *", "call *", "sub rsp, rax"}) &&
         evidence.is_each_stretch(
             [](const Stretch& wrong) { return wrong.equals({"call *", "sub rsp, rax"}); });
}

bool is_epilog_that_ends_at_vzeroupper(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kEpilogNotListed) && has_version_3(evidence) &&
         evidence.is_each_stretch([&](const Stretch& wrong) {
           return wrong.equals({kLeaving}) && evidence.follows(wrong.range.begin, {0xc5, 0xf8, 0x77});
         });
}

bool is_funclet_epilog_with_other_slot(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kWrongSaveSlot) && evidence.concerns_only_xmms() &&
         has_version_3(evidence) && is_funclet(evidence) &&
         evidence.is_each_stretch([](const Stretch& wrong) { return wrong.has_only("*mov* xmm*, [rsp*"); });
}

bool is_reversed_pair(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kEpilogPairOrder);
}

bool is_apx_epilog(const Evidence& evidence) {
  return is_of_clang(evidence, Rule::kInstructionInEpilog) &&
         evidence.is_each_stretch([](const Stretch& wrong) {
           return wrong.has_only("pop*|vzeroupper") && wrong.holds({"pop2*|popp *"});
         });
}

bool is_jump_of_cold_part(const Evidence& evidence) {
  const auto is_cold = [](const std::optional<Link>& part) {
    return part && !part->info.is_chained() && describe_record(part->info).starts_with_frame;
  };
  const auto joins_parts = [&](Rva rva) {
    const std::string text = evidence.text_at(rva);
    const std::optional<uint64_t> target =
        text.starts_with("jmp ") ? parse_number(text.substr(text.find(' ') + 1)) : std::nullopt;
    return target &&
           (is_cold(evidence.record_at(rva)) || is_cold(evidence.record_at(static_cast<Rva>(*target))));
  };
  return evidence.is(Rule::kJumpReadAsTailCall) && std::ranges::all_of(evidence.finding.rvas, joins_parts) &&
         evidence.may_be_from(Toolchain::kGcc);
}

bool is_sysv_function(const Evidence& evidence) {
  constexpr size_t kFirstInstructions = 24;
  // Assembly without an entry looks the same, so only code that GCC is known to have made counts. Unlike most
  // people, GCC gives its symbols a type.
  if (!evidence.is(Rule::kMissingTableEntry) || !evidence.is_surely_from(Toolchain::kGcc) ||
      std::ranges::count(
          std::ranges::equal_range(evidence.module().symbols, evidence.function.rva, {}, &Symbol::rva),
          SymbolKind::kFunction, &Symbol::kind) == 0) {
    return false;
  }
  const Stretch start = evidence.code_at(evidence.function.rva, kFirstInstructions);
  const bool takes_arguments =
      start.holds({"*rdi*|*edi*|*rsi*|*esi*"}) && !start.holds({"push rdi|push rsi"});
  return takes_arguments || (start.holds({"mov rbp, rsp"}) && start.holds({"and rsp, *"}));
}

bool is_realignment_in_prolog(const Evidence& evidence) {
  return is_of_gcc(evidence, Rule::kPrologMismatch) &&
         evidence.follows(evidence.finding.location(), {0x48, 0x83, 0xe4, 0xf0}) &&
         evidence.prolog().holds({kRealignment}) && evidence.prolog().holds({"lea rbp, [rsp*"});
}

bool is_xmm_save_from_wrong_base(const Evidence& evidence) {
  if (!evidence.is(Rule::kWrongSaveSlot) || !evidence.concerns_only_xmms()) {
    return false;
  }
  const Stretch prolog = evidence.prolog();
  const std::optional<Link> link = evidence.record_at(evidence.function.rva);
  if (!link || !prolog.starts_with({"push rbp", "mov rbp, rsp"})) {
    return false;
  }
  // Each offset is the right one, but for the size of the frame.
  uint64_t frame = 0;
  for (const Operation& operation : link->info.operations()) {
    frame += operation.kind == Operation::kAllocate ? operation.value : 0;
    frame += operation.kind == Operation::kPush && operation.info != kRbp ? 8 : 0;
  }
  for (const Operation& operation : link->info.operations()) {
    if (operation.kind == Operation::kSaveXmm &&
        !prolog.holds({fmt::format("*mov* [rbp-{:#x}], xmm{}", frame - operation.value, operation.info)})) {
      return false;
    }
  }
  // The search for GCC's mark reads the whole file, so it comes last.
  return prolog.holds({"*mov* [rbp-*], xmm*"}) && is_of_gcc(evidence, Rule::kWrongSaveSlot);
}

bool is_stack_probe(const Evidence& evidence) {
  // libgcc writes to each page, and LLVM's copy of the routine reads.
  constexpr std::string_view kTouch = "or *[rcx], 0x0|test [rcx], rcx";
  const Patterns routine = {"push rcx",
                            "push rax",
                            "cmp rax, 0x1000",
                            "lea rcx, [rsp+0x18]",
                            "jb *",
                            "sub rcx, 0x1000",
                            kTouch,
                            "sub rax, 0x1000",
                            "cmp rax, 0x1000",
                            "jnbe *",
                            "sub rcx, rax",
                            kTouch,
                            "pop rax",
                            "pop rcx",
                            "ret"};
  return evidence.is(Rule::kMissingTableEntry) && !evidence.module().file.empty() &&
         evidence.code_at(evidence.function.rva, routine.size()).equals(routine);
}

bool is_x87_rounding(const Evidence& evidence) {
  const auto sets_rounding = [](const Stretch& wrong) {
    return wrong.holds({"fnstcw [rsp+0x4]", "movzx eax, word ptr [rsp+0x4]", "or ah, 0xc", "mov [rsp], ax",
                        "fldcw [rsp]", "frndint"});
  };
  if (evidence.is(Rule::kMissingTableEntry)) {
    const std::vector<Rva>& rvas = evidence.finding.rvas;
    // These routines are short, and reading a long one would take as long as checking it.
    constexpr Rva kLongestRoutine = 1024;
    return rvas.back() - rvas.front() <= kLongestRoutine &&
           sets_rounding(evidence.code_in({rvas.front(), rvas.back()}));
  }
  return evidence.is(Rule::kStackMovesInBody) && evidence.is_each_stretch([&](const Stretch& wrong) {
    return sets_rounding(wrong) && wrong.has_only("f*|mov*|or ah, 0xc|sub rsp, 0x8|add rsp, 0x8|pop rax");
  });
}

bool is_valgrind_request(const Evidence& evidence) {
  return evidence.is(Rule::kUnsavedRegister) && evidence.is_each_stretch([](const Stretch& wrong) {
    return wrong.equals({"rol rdi, 0xd", "rol rdi, 0x3d", "rol rdi, 0x33"});
  });
}

bool is_rbx_swap_around_cpuid(const Evidence& evidence) {
  constexpr std::string_view kSwap = "xchg rbx, *|xchg *, rbx";
  return (evidence.is(Rule::kUnsavedRegister) || evidence.is(Rule::kMissingTableEntry)) &&
         evidence.finding.registers == gpr_bit(kRbx) && evidence.may_be_from(Toolchain::kClang) &&
         evidence.is_each_stretch([&](const Stretch& wrong) {
           return wrong.equals({"cpuid", kSwap}) ||
                  (wrong.equals({kSwap}) && evidence.follows(wrong.range.begin, {0x0f, 0xa2}));
         });
}

bool is_delay_load_thunk(const Evidence& evidence) {
  const Patterns start = {
      "sub rsp, 0x48",      "mov [rsp+0x40], rcx", "mov [rsp+0x38], rdx", "mov [rsp+0x30], r8",
      "mov [rsp+0x28], r9", "mov rdx, rax",        "lea rcx, [0x*",       "call 0x*"};
  return evidence.is(Rule::kTailJumpWithoutRex) &&
         evidence.code_at(evidence.function.rva, start.size()).equals(start);
}

bool is_perlasm_function(const Evidence& evidence) {
  // What translates its System V code for Windows puts this ahead of the entry: mov [rsp+8], rdi;
  // mov [rsp+0x10], rsi; mov rax, rsp.
  const std::initializer_list<uint8_t> preamble = {0x48, 0x89, 0x7c, 0x24, 0x08, 0x48, 0x89,
                                                   0x74, 0x24, 0x10, 0x48, 0x89, 0xe0};
  return evidence.is(Rule::kFrameLeftToHandler) &&
         std::ranges::any_of(evidence.function.parts,
                             [&](Range part) { return evidence.follows(part.begin, preamble); });
}

bool is_go_stack_growth(const Evidence& evidence) {
  // That call ends in a jump back to the function's start.
  const bool starts_again =
      has_private_convention(evidence, Rule::kJumpReadAsTailCall) &&
      evidence.text_at(evidence.finding.location()) == fmt::format("jmp {:#x}", evidence.function.rva);
  return (starts_again || has_private_convention(evidence, Rule::kFramelessCodeInBody)) &&
         checks_go_stack(evidence) && is_from_go(evidence);
}

bool is_go_frame_register(const Evidence& evidence) {
  return has_private_convention(evidence, Rule::kFrameRegisterClobbered) &&
         evidence.is_each_stretch(
             [](const Stretch& wrong) { return wrong.holds({"call *", "mov rbp, [rbp]"}); }) &&
         is_from_go(evidence);
}

bool is_go_padding(const Evidence& evidence) {
  return has_private_convention(evidence, Rule::kInstructionInEpilog) &&
         evidence.is_each_stretch([](const Stretch& wrong) { return wrong.has_only("nop*"); }) &&
         is_from_go(evidence);
}

bool is_go_table(const Evidence& evidence) {
  const auto covers_it = [&](const RuntimeFunction& row) {
    return row.range().contains(evidence.finding.rvas.front()) &&
           row.range().contains(evidence.finding.rvas.back());
  };
  if (!evidence.is(Rule::kTableUnsorted) && !evidence.is(Rule::kCodeOutsideEntry)) {
    return false;
  }
  return is_from_go(evidence) && std::ranges::any_of(evidence.module().table, covers_it);
}

bool is_v8_frame_register(const Evidence& evidence) {
  return has_private_convention(evidence, Rule::kFrameRegisterClobbered) &&
         evidence.marks.has(Toolchain::kV8);
}

}  // namespace unspool::shapes
