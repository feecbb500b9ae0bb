#include <fmt/format.h>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Doubts, TheSurplusRoundsOfAnUnrolledLoopAreOnlyADoubt) {
  const auto round = [](int count, int offset) {
    return fmt::format("cmp ecx, {}; jz 1f; mov [rsp+{}], rdx;", count, offset);
  };
  EXPECT_EQ(result_of_body(round(0, 0x10) + round(1, 0x18) + round(2, 0x20) + "1:"), "inconclusive");
  EXPECT_EQ(result_of_body(round(0, 0x18) + round(1, 0x20) + round(2, 0x28) + "1:"), "inconclusive");
  EXPECT_THAT(result_of_body(round(0, 0x08) + round(1, 0x18) + round(2, 0x20) + "1:"),
              testing::StartsWith("wrong save-overwritten"));
  EXPECT_THAT(result_of_body(round(0, 0) + round(1, 0x10) + "mov [rsp+0x18], rdx; mov [rsp+0x20], rdx; 1:"),
              testing::StartsWith("wrong save-overwritten"));
}

TEST(Doubts, SavesBetweenBranchesAreNoUnrolledLoop) {
  EXPECT_THAT(result_of_assembly(R"(.globl f; .seh_proc f; f: sub rsp, 0x38; .seh_stackalloc 0x38
      mov [rsp+0x10], rbx; .seh_savereg rbx, 0x10; test ecx, ecx; jz 1f; 1:
      mov [rsp+0x18], rsi; .seh_savereg rsi, 0x18; test edx, edx; jz 1f; 1:
      mov [rsp+0x20], rdi; .seh_savereg rdi, 0x28; .seh_endprologue; ud2; .seh_endproc)"),
              testing::StartsWith("wrong wrong-save-slot"));
}

TEST(Doubts, AFaultThatNeedsACalleeToChangeALocalIsOnlyADoubt) {
  const auto after_passing = [](const std::string& pointer) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: sub rsp, 0x38; .seh_stackalloc 0x38; .seh_endprologue;"
        "mov dword ptr [rsp+0x20], 0; lea rcx, " +
        pointer +
        "; call rdx;"
        "cmp dword ptr [rsp+0x20], 0; jz 1f; test eax, eax; jz 1f; xor ebx, ebx; 1: add rsp, 0x38; ret; "
        ".seh_endproc");
  };
  EXPECT_EQ(after_passing("[rsp+0x28]"), "inconclusive");
  EXPECT_THAT(after_passing("[rsp+0x20]"), testing::StartsWith("wrong"));
}

TEST(Doubts, TooFewRoundsOfALoopThatPushesArgumentsAreOnlyADoubt) {
  const auto with_arguments = [](const std::string& pushes) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: push rbp; .seh_pushreg rbp; mov rbp, rsp; "
        ".seh_setframe rbp, 0; .seh_endprologue;" +
        pushes + "; call rdx; nop; lea rsp, [rbp]; pop rbp; ret; .seh_endproc");
  };
  EXPECT_EQ(with_arguments("1: push rax; dec ecx; jnz 1b"), "inconclusive misaligned-call at 0x1009");
  EXPECT_THAT(with_arguments("push rax; 1: dec ecx; jnz 1b"), testing::StartsWith("wrong save-in-home-area"));
}

TEST(Doubts, CodeBehindARunOfBreakpointsIsOnlyADoubt) {
  const auto behind = [](const std::string& trap) {
    return result_of_body("test ecx, ecx; jz 1f;" + trap + "; xor esi, esi; 1:");
  };
  EXPECT_THAT(behind("int3"), testing::StartsWith("wrong"));
  EXPECT_EQ(behind("int3; int3"), "inconclusive");
}

TEST(Doubts, ALongFunctionChangesNothingAboutTheFirstRoundOfALoop) {
  const std::string loop = "xor eax, eax; 1: movups [rsp+rax*4+0x14], xmm0; add rax, 4; cmp rax, rdx; jne 1b";
  const std::string guarded = "test ecx, ecx; jz 2f;" + loop + "; 2:";
  EXPECT_EQ(result_of_body(guarded), "inconclusive");
  EXPECT_EQ(result_of_body(".rept 500; inc r8; .endr;" + guarded), "inconclusive");
}

TEST(Doubts, AFaultInALongFunctionNeedsAPathThatCanRun) {
  const auto with = [](const std::string& second) {
    return result_of_body(".rept 500; inc r8; .endr; test cl, 1; jz 1f; test cl," + second +
                          "; jnz 1f; xor esi, esi; 1:");
  };
  EXPECT_EQ(with("1"), "correct");
  EXPECT_THAT(with("2"), testing::StartsWith("wrong"));
}

TEST(Doubts, AnArmOfALeafsDeadSwitchIsNoWrongFunction) {
  EXPECT_EQ(result_of_assembly(
                ".globl f; f: xor eax, eax; test eax, eax; jz 2f; and ecx, 1; lea rax, [rip+.Ltable];"
                "jmp [rax+rcx*8]; 1: push rsi; pop rsi; ret; 2: ret; .section .rdata, \"dr\"; .Ltable: .quad "
                "1b, 2b"),
            "inconclusive");
}

TEST(Doubts, AJumpToAColdPartIsWrongWhateverRspIs) {
  const std::string codes = ".seh_pushreg rbp; .seh_setframe rbp, 0; .seh_endprologue;";
  EXPECT_THAT(
      result_of_assembly(".globl f; .seh_proc f; f: push rbp; .seh_pushreg rbp; mov rbp, rsp; "
                         ".seh_setframe rbp, 0; .seh_endprologue; mov rsp, [rcx]; jmp .Lcold; .seh_endproc;"
                         ".seh_proc .Lcold; .Lcold:" +
                         codes + "ud2; .seh_endproc"),
      testing::StartsWith("wrong jump-read-as-tail-call"));
}

TEST(Doubts, ACallThatMayBeToSystemVCodeIsOnlyADoubt) {
  const Sandbox box;
  box.write("a.c", "int f(int __attribute__((sysv_abi)) (*g)(int)) { return g(1) + 1; }");
  for (const std::string compiler :
       {"x86_64-w64-mingw32-gcc", CLANG_PROGRAM " --target=x86_64-pc-windows-msvc"}) {
    box.must(compiler + " -O2 -c a.c -o a.obj");
    const FunctionReport function = function_named(check(load_case(box.path("a.obj")).module), "f");
    EXPECT_EQ(function.verdict, Verdict::kInconclusive) << compiler;
    EXPECT_THAT(function.doubts, ElementsAre(HasSubstr("System V")));
  }
}

TEST(Doubts, ARegisterThatIsReloadedFromItsOwnCopyIsOnlyADoubt) {
  EXPECT_EQ(result_of_body("mov rbx, rcx; vmovups [rbx+32], ymm6; call rdx; vmovups ymm6, [rbx+32]"),
            "inconclusive");
  EXPECT_EQ(result_of_body("mov [rcx+8], rsi; mov [rdx], rax; mov rsi, [rcx+8]"), "inconclusive");
  EXPECT_EQ(result_of_body("mov [rip+.Lcopy], rsi; mov rsi, [rip+.Lcopy]", ".data; .Lcopy: .quad 0"),
            "inconclusive");
  for (const char* body :
       {"mov [rcx+8], rsi; mov rsi, [rcx+16]", "mov [rcx+8], rdi; mov rsi, [rcx+8]",
        "mov [rcx+8], rsi; mov rcx, rdx; mov rsi, [rcx+8]", "mov [rcx+8], rsi; call rdx; mov rsi, [rcx+8]",
        "mov [rcx+8], rsi; inc qword ptr [rcx+8]; mov rsi, [rcx+8]"}) {
    EXPECT_THAT(result_of_body(body), testing::StartsWith("wrong")) << body;
  }
}

TEST(Doubts, AJumpToWhereNoCodeIsEmittedIsOnlyADoubt) {
  const auto followed_by = [](const std::string& rest) {
    return result_of_assembly(
        R"(.globl f; .seh_proc f; f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue
        test ecx, ecx; jz 1f; jmp 2f; 1: add rsp, 0x28; ret; .seh_endproc; 2:)" +
        rest);
  };
  EXPECT_EQ(followed_by(".p2align 4; .globl g; g: ret"), "inconclusive");
  EXPECT_THAT(followed_by("add rsp, 0x28; ret"), testing::StartsWith("wrong"));
}

TEST(Doubts, ManyTestsOfOtherValuesDoNotCrowdOutAnEarlierOne) {
  for (const char* first : {"cmp edx, 66", "mov eax, edx; and eax, 6", "cmp rdx, r8"}) {
    for (const char* other : {"mov eax, [rcx]; mov [rcx+8], eax; cmp eax, 40", "cmp dword ptr [rcx+4*n], 0",
                              "test byte ptr [rcx+n], 4"}) {
      const auto with_second = [&](const char* jump) {
        return result_of_body(fmt::format(
            R"(lea r10, [rsp+0x20]; {0}; jz 1f; mov r10, rsp
            1: n = 0; .rept 70; {1}; jz 3f; n = n + 1; .endr
            {0}; {2} 2f; mov qword ptr [r10], 0; jmp 2f; 3: ud2; 2:)",
            first, other, jump));
      };
      EXPECT_EQ(with_second("jz"), "correct") << first << "; " << other;
      EXPECT_THAT(with_second("jnz"), testing::StartsWith("wrong save-overwritten"))
          << first << "; " << other;
    }
  }
}

}  // namespace
}  // namespace unspool::test
