#include <fmt/format.h>

#include "decode/build/builder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Explorer, TheSameTestGoesTheSameWayTwice) {
  const std::string first = "mov rax, rsp; test ecx, ecx; jz 1f; add rax, 8; 1:";
  const std::string second = "jnz 2f; mov rsp, rax; 2:";
  EXPECT_EQ(result_of_body(first + "test ecx, ecx;" + second), "correct");
}

TEST(Explorer, AWalkingPointerDoesNotReachTheSaves) {
  EXPECT_EQ(result_of_body("mov rax, rsp; 1: mov [rax], rdx; add rax, 8; dec ecx; jnz 1b"), "correct");
}

TEST(Explorer, ASaveSurvivesAnUpdateOfPartOfItOnlyIfItsBitsDo) {
  EXPECT_EQ(result_of_body("lock or dword ptr [rsp+0x20], 0; lock add byte ptr [rsp+0x2b], 0"), "correct");
  EXPECT_EQ(result_of_body("test ecx, ecx; jnz 1f; lock or [rsp+0x20], ecx; 1:"), "correct");
  EXPECT_THAT(result_of_body("or [rsp+0x20], ecx"), testing::StartsWith("wrong save-overwritten"));
  EXPECT_THAT(result_of_body("not word ptr [rsp+0x24]"), testing::StartsWith("wrong save-overwritten"));
}

TEST(Explorer, AVectorRegisterSurvivesBeingCombinedWithItself) {
  EXPECT_EQ(result_of_body("por xmm6, xmm6; andps xmm7, xmm7"), "correct");
  EXPECT_THAT(result_of_body("por xmm6, xmm7"), testing::StartsWith("wrong"));
  EXPECT_THAT(result_of_body("pandn xmm6, xmm6"), testing::StartsWith("wrong"));
}

TEST(Explorer, APopInTheBodyIsNoEpilog) {
  EXPECT_EQ(result_of_assembly(".globl f; .seh_proc f; f: push rbp; .seh_pushreg rbp; mov rbp, rsp; "
                               ".seh_setframe rbp, 0; .seh_endprologue; push 10; pop rdi; ud2; .seh_endproc"),
            "wrong unsaved-register at 0x1007");
}

TEST(Explorer, CodeThatTheBranchesRuleOutIsNoFault) {
  const std::string fault = "push rax; pop rax; 1:";
  EXPECT_EQ(result_of_body("xor eax, eax; test eax, eax; jz 1f;" + fault), "correct");
  EXPECT_EQ(result_of_body("test cl, 4; jnz 1f; test cl, 1; jz 2f; nop; 2: bt ecx, 2; jnc 1f;" + fault),
            "correct");
  EXPECT_EQ(result_of_body("mov eax, 9; cmp eax, ecx; jb 1f; cmp ecx, 10; jne 1f;" + fault), "correct");
  EXPECT_THAT(result_of_body("mov eax, 9; cmp eax, ecx; jb 1f; cmp ecx, 9; jne 1f;" + fault),
              testing::StartsWith("wrong stack-moves-in-body"));
}

TEST(Explorer, KnowsWhatAnInstructionLeavesOfItsResult) {
  const std::string fault = " 1f; xor esi, esi; 1:";
  for (const char* never :
       {"or ecx, 1; test ecx, ecx; jnz", "shl ecx, 4; test cl, 15; jz", "popcnt eax, ecx; cmp eax, 32; jbe",
        "mov eax, ecx; cmp eax, ecx; je", "cmp ecx, edx; jl 1f; cmp edx, ecx; jle"}) {
    EXPECT_EQ(result_of_body(never + fault), "correct") << never;
  }
  for (const char* sometimes :
       {"or ecx, 2; test cl, 1; jnz", "shl ecx, 3; test cl, 15; jz", "popcnt eax, ecx; cmp eax, 31; jbe",
        "cmp ecx, edx; jl 1f; cmp edx, ecx; jl", "stmxcsr [rsp]; test dword ptr [rsp], 0x8000; jz",
        "xor eax, eax; vmcall; test eax, eax; jz", "xor eax, eax; xbegin 2f; 2: test eax, eax; jz"}) {
    EXPECT_THAT(result_of_body(sometimes + fault), testing::StartsWith("wrong")) << sometimes;
  }
  EXPECT_EQ(result_of_body("mov eax, 24; mov edx, 1; shlx eax, eax, edx; cmp eax, 48; je" + fault),
            "inconclusive");
}

TEST(Explorer, AStringInstructionGoesTheWayOfTheDirectionFlag) {
  const auto from = [](const std::string& start) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: push rdi; .seh_pushreg rdi; sub rsp, 0x20; .seh_stackalloc 0x20; "
        ".seh_endprologue;"
        "lea rdi, " +
        start + "; mov ecx, 4; std; rep stosq; cld; add rsp, 0x20; pop rdi; ret; .seh_endproc");
  };
  EXPECT_EQ(from("[rsp+0x18]"), "correct");
  EXPECT_THAT(from("[rsp+0x38]"), testing::StartsWith("wrong save-overwritten"));
}

TEST(Explorer, ASmallCalleeRunsWithItsKnownArguments) {
  for (const char* fill :
       {"g: mov [rcx], rax; add rcx, 8; dec edx; jnz g; ret", "g: mov [rcx+rdx*8-8], rax; ret",
        "g: cmp edx, 5; jne 1f; mov [rcx+0x20], rax; 1: ret"}) {
    EXPECT_EQ(result_of_body("mov rcx, rsp; mov edx, 4; call g", fill), "correct") << fill;
    EXPECT_THAT(result_of_body("mov rcx, rsp; mov edx, 5; call g", fill), testing::StartsWith("wrong"))
        << fill;
  }
}

TEST(Explorer, ACalleesResultRulesPathsOut) {
  const std::string body = "call g; test eax, eax; jz 1f; xor esi, esi; 1:";
  EXPECT_EQ(result_of_body(body, "g: xor eax, eax; ret"), "correct");
  EXPECT_THAT(result_of_body(body, "g: mov eax, ecx; ret"), testing::StartsWith("wrong"));
}

TEST(Explorer, AnArmJustPastTheEndOfAnEntryIsExplored) {
  EXPECT_THAT(
      result_of_body(
          "and ecx, 1; lea rdx, [rip+.Ltable]; movsxd rax, [rdx+rcx*4]; add rax, rdx; jmp rax; .Lback:",
          ".Lout: inc eax; jmp .Lback; .section .rdata, \"dr\"; .Ltable: .long .Lback-.Ltable, "
          ".Lout-.Ltable"),
      testing::StartsWith("wrong"));
}

TEST(Explorer, AnArmPastTheEndIsExploredInATableOfWholeAddressesToo) {
  EXPECT_THAT(
      result_of_body("and ecx, 1; lea rdx, [rip+.Ltable]; jmp [rdx+rcx*8]; .Lback:",
                     ".Lout: inc eax; jmp .Lback; .section .rdata, \"dr\"; .Ltable: .quad .Lback, .Lout"),
      testing::StartsWith("wrong"));
}

TEST(Explorer, ATableWithoutARangeCheckEndsAtAnotherRoutinesArm) {
  const Sandbox box;
  const std::string object = box.assemble("a.obj", R"(.globl f, g
      f: lea rdx, [rip+.Ltable]; movsxd rax, [rdx+rcx*4]; add rax, rdx; jmp rax; 1: ret
      g: push rbx; 2: pop rbx; ret
      .section .rdata, "dr"; .Ltable: .long 1b-.Ltable, 2b-.Ltable)");
  EXPECT_EQ(function_named(check(load_case(object).module), "f").verdict, Verdict::kCorrect);
}

TEST(Explorer, OnlyAHelperWithAConventionOfItsOwnMayLeanOnItsCallersTables) {
  EXPECT_EQ(result_of_body("call .Lg", ".Lg: xor ebx, ebx; ret"), "correct");
  EXPECT_THAT(result_of_body("call .Lg",
                             ".seh_proc .Lg; .Lg: push rbx; .seh_stackalloc 8; .seh_endprologue; xor ebx, "
                             "ebx; nop; pop rbx; ret; .seh_endproc"),
              testing::StartsWith("wrong unsaved-register"));
}

TEST(Explorer, AConditionalMoveIsABranchToo) {
  EXPECT_EQ(result_of_body("cmp ecx, 3; jz 1f; cmp ecx, 3; cmovz rsi, rdx; 1:"), "correct");
  EXPECT_THAT(result_of_body("cmp ecx, 3; jz 1f; cmp ecx, 4; cmovz rsi, rdx; 1:"),
              testing::StartsWith("wrong"));
}

TEST(Explorer, WhatALeafRulesOutIsNoFurtherFunction) {
  EXPECT_EQ(
      result_of_assembly(".globl f; f: test cl, 1; jz 1f; test cl, 1; jz 2f; 1: ret; 2: xor esi, esi; ret"),
      "correct");
}

TEST(Explorer, ACalleeThatFillsABufferOfAGivenSizeMissesTheSaves) {
  const std::string body = "lea rcx, [rsp+0x18]; call g";
  const std::string stores = "g: cmp r8, 16; jb 1f; mov [rcx+8], rax;";
  EXPECT_EQ(result_of_body(body, stores + "mov [rcx+r8-8], rax; 1: ret"), "correct");
  EXPECT_NE(result_of_body(body, stores + "1: ret"), "correct");
}

TEST(Explorer, ACalleeNeedsAHomeAreaUnlessItIsAWriteBarrier) {
  const auto through = [](const std::string& slot) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue; call [rip+" + slot +
        "]; nop; pop rbx; ret; .seh_endproc; .data; .Lhook: .quad 0");
  };
  EXPECT_EQ(through("__imp_JIT_WriteBarrier"), "correct");
  EXPECT_THAT(through("__imp_JIT_ByRefWriteBarrier"), testing::StartsWith("wrong"));
  EXPECT_THAT(through(".Lhook"), testing::StartsWith("wrong save-in-home-area"));
  EXPECT_THAT(through("__imp_g"), testing::StartsWith("wrong save-in-home-area"));
}

TEST(Explorer, ReadsTheEntryBeforeAnInlineTable) {
  const auto with_first_arm = [](const std::string& arm) {
    return result_of_body(
        "movsx rax, cl; lea rdx, [rip+.Ltable]; movsxd rax, [rdx+rax*4]; add rax, rdx; jmp rax;"
        "1:" +
        arm + "; 2: jmp 3f; .long 1b-.Ltable; .Ltable: .long 2b-.Ltable, 2b-.Ltable; 3:");
  };
  EXPECT_EQ(with_first_arm("inc eax"), "correct");
  EXPECT_EQ(with_first_arm("push rax; pop rax"), "inconclusive");
}

TEST(Explorer, RunsTheCodeThatAFoldedDisplacementPointsAt) {
  const auto with_arm = [](const std::string& two_bytes) {
    return result_of_body(
        "lea rdx, [rip+.Lbase]; movsxd rax, [rdx+rcx*4]; add rax, rdx; jmp rax; .Lbase: 1:" + two_bytes +
        "; jmp 2f; .long 1b-.Lbase; 2:");
  };
  EXPECT_EQ(with_arm("inc eax"), "correct");
  EXPECT_THAT(with_arm("push rax; pop rax"), testing::StartsWith("wrong stack-moves-in-body"));
}

TEST(Explorer, AnExceptionIsNotRaisedInTheEpilogAheadOfItsScope) {
  EXPECT_EQ(
      result_of_assembly(R"(.globl f; .seh_proc f; f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue
      .seh_handler __C_specific_handler, @except
      test rcx, rcx; jnz .Ltry; 1: add rsp, 0x28; ret
      .Ltry: mov eax, [rcx]; jmp 1b
      .Lexcept: xor eax, eax; jmp 1b
      .seh_handlerdata; .long 1; .rva .Ltry, .Lexcept; .long 1; .rva .Lexcept; .text; .seh_endproc)"),
      "correct");
}

TEST(Explorer, ReachesTheExceptBlockOfAScopeInWhichNothingFaults) {
  const auto with_block = [](const std::string& block) {
    return result_of_assembly(
        R"(.globl f; .seh_proc f; f: sub rsp, 0x18; .seh_stackalloc 0x18; .seh_endprologue
        .seh_handler __C_specific_handler, @except
        .Ltry: mov dword ptr [rsp], 1; .Lend: jmp 1f
        .Lexcept:)" +
        block + R"(; 1: add rsp, 0x18; ret
        .seh_handlerdata; .long 1; .rva .Ltry, .Lend; .long 1; .rva .Lexcept; .text; .seh_endproc)");
  };
  EXPECT_EQ(with_block("xor eax, eax"), "correct");
  EXPECT_THAT(with_block("push rax; pop rax"), testing::StartsWith("wrong stack-moves-in-body"));
}

TEST(Explorer, AReturnThatTheTablesTakeForBodyRaisesNoException) {
  const ModuleReport report = check(load_case(Sandbox().assemble("a.obj", R"(
      .globl f; .seh_proc f; f: sub rsp, 0x18; .seh_stackalloc 0x18; .seh_endprologue
      .seh_handler __C_specific_handler, @except
      .Ltry: mov eax, [rcx]; 1: add rsp, 0x18; .byte 0x66, 0x66, 0xc3
      .Lexcept: xor eax, eax; jmp 1b
      .seh_handlerdata; .long 1; .rva .Ltry, .Lexcept; .long 1; .rva .Lexcept; .text; .seh_endproc)"))
                                        .module);
  const FunctionReport& function = function_named(report, "f");
  ASSERT_EQ(function.findings.size(), 1);
  EXPECT_THAT(function.findings.front().rvas, testing::ElementsAre(0x100a));
}

TEST(Explorer, PublicCodeStartsWithNoFrameWhateverItsRecordSays) {
  const auto with_epilog = [](const std::string& epilog) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: .seh_stackalloc 8; push rbx; .seh_pushreg rbx; "
        ".seh_endprologue; nop;" +
        epilog + "; ret; .seh_endproc");
  };
  EXPECT_EQ(with_epilog("pop rbx; pop rax"), "wrong prolog-mismatch at 0x1000");
  EXPECT_THAT(with_epilog("pop rbx"), testing::StartsWith("wrong prolog-mismatch"));
}

TEST(Explorer, LearnsFromACalleeBehindAPointerOnlyIfThatIsReadOnly) {
  const std::string body = "mov r10, rsp; call [rip+.Lcheck]; mov rsp, r10";
  EXPECT_EQ(result_of_body(body, "g: ret; .section .rdata, \"dr\"; .Lcheck: .quad g"), "correct");
  EXPECT_THAT(result_of_body(body, "g: ret; .data; .Lcheck: .quad g"), testing::StartsWith("wrong"));
}

TEST(Explorer, ACalleeThatNeverReturnsNeedsAHomeAreaOnlyIfItUsesIt) {
  const std::string caller =
      ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue; call g; int3; .seh_endproc;";
  EXPECT_EQ(result_of_assembly(caller + "g: ud2"), "correct");
  EXPECT_THAT(result_of_assembly(caller + "g: mov [rsp+8], rcx; ud2"),
              testing::StartsWith("wrong save-in-home-area"));
}

TEST(Explorer, LearnsWhatACalleeKeepsFromItsCode) {
  const std::string body = "mov r10, rsp; call g; mov rsp, r10";
  EXPECT_EQ(result_of_body(body, "g: xor eax, eax; ret"), "correct");
  EXPECT_THAT(result_of_body(body, "g: mov r10, rcx; ret"), testing::StartsWith("wrong"));
}

TEST(Explorer, FindsCodeWithNoEntryThroughCallsAndPointers) {
  EXPECT_EQ(result_of_body("call .Lg", ".Lg: push rsi; pop rsi; ret"), "wrong missing-table-entry at 0x1012");
  EXPECT_EQ(result_of_body("nop", "int3; .Lg: push rsi; pop rsi; ret; .data; .quad .Lg"),
            "wrong missing-table-entry at 0x100f");
}

TEST(Explorer, DataInACodeSectionIsNoFunction) {
  EXPECT_EQ(result_of_body("lea rax, [rip+table]", ".globl table; table: .long 0x50505050, 0, 0x06060606"),
            "correct");
}

TEST(Explorer, ControlThatRunsOffTheEndDoesNotEnterTheNextFunction) {
  EXPECT_EQ(result_of_assembly(".globl f, g; .seh_proc f; f: push rbp; .seh_pushreg rbp; .seh_endprologue; "
                               ".seh_endproc; .p2align 4; g: ret"),
            "inconclusive");
}

TEST(Explorer, ACallFromCodeWithNoEntryThatReturnsIntoAnotherEntryLacksOne) {
  EXPECT_EQ(
      result_of_assembly(".globl f, g; f: call die; .seh_proc g; g: .seh_stackalloc 8; .seh_endprologue; "
                         "ud2; .seh_endproc"),
      "wrong missing-table-entry at 0x1005, prolog-mismatch at 0x1005");
}

TEST(Explorer, ManyBranchesAreAllReached) {
  constexpr int kBranches = 20'000;
  Builder code;
  code.proc_frame("f");
  code.push_reg(kRbx);
  code.endprolog();
  for (int count = 0; count < kBranches; ++count) {
    code.bytes({0xff, 0xc9, 0x74, 0x02, 0xff, 0xc3});  // dec ecx; jz over; inc ebx
  }
  code.bytes({0x5b, 0xc3});
  code.endp();
  const ModuleReport report = check(std::move(code).finish().value());
  EXPECT_EQ(describe(report), "");
  EXPECT_EQ(report.instructions, (3 * kBranches) + 3);
}

/// The fault is where only a jump table or handler data leads. In the DLL, the handlers have no names.
void expect_hidden_fault_is_found(const std::string& compiler, const std::string& file,
                                  const std::string& source) {
  const Sandbox box;
  box.write(file,
            "int g(int);\n#define FAULT __asm__ volatile(\"push %%rax; pop %%rax; xchg %%rax, %%r15; xchg "
            "%%rax, %%r15\" ::: \"memory\")\n" +
                source);
  box.must(fmt::format("{} -O2 -c {} -o a.obj; lld-link-19 /dll /noentry /force:unresolved /opt:noref a.obj",
                       compiler, file));
  for (const char* binary : {"a.obj", "a.dll"}) {
    const ModuleReport report = check(load_case(box.path(binary)).module);
    EXPECT_EQ(report.summary().wrong, 1) << compiler << " " << binary << "\n" << describe(report);
    EXPECT_EQ(report.summary().inconclusive, 0) << compiler << " " << binary << "\n" << describe(report);
  }
}

const std::string kClangMsvc = CLANG_PROGRAM " --target=x86_64-pc-windows-msvc";

TEST(Explorer, ReachesTheArmsOfCompilersSwitches) {
  for (const std::string& compiler : {std::string("x86_64-w64-mingw32-gcc"), kClangMsvc}) {
    expect_hidden_fault_is_found(compiler, "a.c", R"(int f(int a) { switch (a) {
      case 0: return g(5) + 1; case 1: return g(3) * 3; case 2: return g(9) - 7; case 3: return g(1) ^ 5;
      case 4: return g(a) / 3; case 5: FAULT; } return g(0) + 2; })");
  }
}

TEST(Explorer, ReachesExceptBlocksLandingPadsAndContinuations) {
  expect_hidden_fault_is_found(
      kClangMsvc, "a.c", "int f(int a) { __try { return g(a) + 1; } __except (1) { FAULT; } return 0; }");
  for (const std::string& compiler :
       {std::string("x86_64-w64-mingw32-g++ -fno-reorder-blocks-and-partition"), kClangMsvc}) {
    expect_hidden_fault_is_found(compiler, "a.cpp",
                                 "int f(int a) { try { return g(a) + 1; } catch (...) {} FAULT; return 0; }");
  }
}

TEST(Explorer, AnEntryThatEndsAtTheArmThatOffsetsCountFromIsWrong) {
  const auto ending_at = [](const std::string& early, const std::string& late) {
    return result_of_assembly(
        R"(.globl f; .seh_proc f; f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue; jmp 1f
        .Lother: add rsp, 0x28; ret
        1: cmp ecx, 1; ja .Lother; mov ecx, ecx; lea rdx, [rip+.Ltable]; movsx rax, word ptr [rdx+rcx*2]
        lea rdx, [rip+.Lfirst]; add rax, rdx; jmp rax;)" +
        early + "; .Lfirst: inc eax; add rsp, 0x28; ret;" + late +
        "; .section .rdata, \"dr\"; .Ltable: .short 0, .Lother-.Lfirst");
  };
  EXPECT_EQ(ending_at("", ".seh_endproc"), "correct");
  EXPECT_THAT(ending_at(".seh_endproc", ""), testing::StartsWith("wrong"));
}

TEST(Explorer, AWrongFunctionThatRunsIntoTheNextDoesNotAccuseIt) {
  const ModuleReport report = check(load_case(Sandbox().assemble("a.obj", R"(.globl g; g: push rbx; nop
      .globl f; .seh_proc f; f: .seh_endprologue; ret; .seh_endproc)"))
                                        .module);
  EXPECT_EQ(function_named(report, "g").verdict, Verdict::kWrong);
  EXPECT_EQ(function_named(report, "f").verdict, Verdict::kCorrect);
}

TEST(Explorer, ACallAndItsNopMayReturnToAnEpilogThatTheEntryLeavesOut) {
  const auto followed_by = [](const std::string& rest) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue; call rcx; nop; "
        ".seh_endproc;" +
        rest);
  };
  EXPECT_EQ(followed_by("xor eax, eax; add rsp, 0x28; ret"), "inconclusive");
  EXPECT_EQ(followed_by("xor eax, eax; ret"), "correct");
}

}  // namespace
}  // namespace unspool::test
