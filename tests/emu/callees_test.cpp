#include <fmt/format.h>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

// In these bodies RBX is saved at [rsp+0x20].

/// For code that stores 8 bytes `at` an offset from RSP.
void expect_only_the_save_to_matter(const std::string& code, const std::string& callee) {
  const auto at = [&](const std::string& offset) {
    return result_of_body(".set at, " + offset + ";" + code, callee);
  };
  EXPECT_EQ(at("0x18"), "correct") << code << callee;
  EXPECT_THAT(at("0x20"), testing::StartsWith("wrong")) << code << callee;
}

TEST(Callees, MayStoreThroughAnyRegister) {
  expect_only_the_save_to_matter("lea rax, [rsp+at]; call .Lg", ".Lg: mov [rax], rdx; ret");
  expect_only_the_save_to_matter("mov rbx, rsp; call .Lg", ".Lg: mov [rbx+at], rdx; ret");
}

TEST(Callees, MayStoreBelowAPointer) {
  expect_only_the_save_to_matter("lea rcx, [rsp+at+0x18]; call .Lg", ".Lg: mov [rcx-0x18], rdx; ret");
}

TEST(Callees, MayReturnThePointerThatTheyWereGiven) {
  expect_only_the_save_to_matter("mov rcx, rsp; call .Lg; mov [rax+at-8], rdx", ".Lg: lea rax, [rcx+8]; ret");
}

TEST(Callees, MayStoreThroughAnArgumentOnTheStack) {
  const auto storing_at = [](const std::string& offset) {
    return result_of_assembly(
        ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; sub rsp, 0x40; .seh_stackalloc 0x40; "
        ".seh_endprologue;"
        "lea rax, [rsp+0x30]; mov [rsp+0x28], rax; call .Lg; nop; add rsp, 0x40; pop rbx; ret; .seh_endproc;"
        ".Lg: mov rax, [rsp+0x30]; mov [rax+" +
        offset + "], rdx; ret");
  };
  EXPECT_EQ(storing_at("8"), "correct");
  EXPECT_THAT(storing_at("0x10"), testing::StartsWith("wrong"));
}

TEST(Callees, ACallMayGoToEitherOfTwo) {
  const std::string call =
      "lea rax, [rip+.Lg]; lea rdx, [rip+.Lh]; test r8, r8; cmovz rax, rdx; mov rcx, rsp; call rax";
  expect_only_the_save_to_matter(call, ".Lg: ret; .Lh: mov [rcx+at], rdx; ret");
  expect_only_the_save_to_matter(call, ".Lg: mov [rcx+at], rdx; ret; .Lh: ret");
}

TEST(Callees, ACountedLoopMayPassThemEachElementOfAnArray) {
  expect_only_the_save_to_matter(
      "xor ebx, ebx; 1: lea rcx, [rsp+rbx]; call .Lg; add ebx, 8; cmp ebx, offset at; jbe 1b",
      ".Lg: mov [rcx], rdx; ret");
}

TEST(Callees, ASizeThatALoopCountsDownIsKnownInItsFirstRound) {
  expect_only_the_save_to_matter(
      "mov ebx, offset at; 1: mov rcx, rsp; mov edx, ebx; call .Lg; sub ebx, 8; jnz 1b",
      ".Lg: mov [rcx+rdx], rax; ret");
}

TEST(Callees, WhatTheyExcuseDoesNotHideThatBranchesExcuseTheRest) {
  EXPECT_EQ(
      result_of_assembly(
          ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue; mov ebx, ecx; call .Lg;"
          "test bl, 1; jnz 1f; test bl, 1; jz 1f; xor esi, esi; 1: pop rbx; ret; .seh_endproc; .Lg: ret"),
      "correct");
}

TEST(Callees, TheReturnAddressOfALastCallIsCheckedInAFunctionWithNoOtherFault) {
  EXPECT_THAT(
      result_of_assembly(".globl f; .seh_proc f; f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue;"
                         "call g; .seh_endproc; int3"),
      testing::StartsWith("wrong call-at-end-of-function"));
}

/// The verdict of a function that passes `g` an address 128 bytes below its saved RBX.
Verdict verdict_with_writer(const std::string& writer) {
  const Module module =
      load_case(Sandbox().assemble("a.obj", R"(.globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx
      sub rsp, 160; .seh_stackalloc 160; .seh_endprologue; lea rcx, [rsp+32]; call g; nop; add rsp, 160; pop rbx; ret
      .seh_endproc; )" + writer))
          .module;
  return function_named(check(module), "f").verdict;
}

TEST(Callees, WriteAsFarAsTheirOwnCountsTakeThem) {
  for (const std::string_view loop :
       {"g: xor eax, eax; 1: mov [rcx+rax*4], edx; inc eax; cmp eax, {}; jb 1b; ret",
        "g: mov eax, {}; 1: mov [rcx], edx; add rcx, 4; dec eax; jnz 1b; ret"}) {
    EXPECT_EQ(verdict_with_writer(fmt::format(fmt::runtime(loop), 32)), Verdict::kCorrect) << loop;
    EXPECT_EQ(verdict_with_writer(fmt::format(fmt::runtime(loop), 33)), Verdict::kWrong) << loop;
  }
}

TEST(Callees, WriteThroughWhatTheyPassOn) {
  for (const std::string_view middle : {"g: add rcx, {}; jmp h",
                                        ".seh_proc g; g: sub rsp, 40; .seh_stackalloc 40; .seh_endprologue; "
                                        "add rcx, {}; call h; nop; add rsp, 40; ret; .seh_endproc"}) {
    const std::string inner =
        "; .globl h; .seh_proc h; h: .seh_endprologue; mov [rcx+64], rdx; ret; .seh_endproc";
    EXPECT_EQ(verdict_with_writer(fmt::format(fmt::runtime(middle), 56) + inner), Verdict::kCorrect)
        << middle;
    EXPECT_EQ(verdict_with_writer(fmt::format(fmt::runtime(middle), 64) + inner), Verdict::kWrong) << middle;
  }
}

TEST(Callees, MayWriteThroughEitherOfTwoPointers) {
  for (const std::string_view choice :
       {"g: test edx, edx; jz 1f; add rcx, {}; 1: mov [rcx], rdx; ret",
        "g: lea rax, [rcx+{}]; test edx, edx; cmovnz rcx, rax; mov [rcx], rdx; ret"}) {
    EXPECT_EQ(verdict_with_writer(fmt::format(fmt::runtime(choice), 120)), Verdict::kCorrect) << choice;
    EXPECT_NE(verdict_with_writer(fmt::format(fmt::runtime(choice), 128)), Verdict::kCorrect) << choice;
  }
}

TEST(Callees, AreNotAccusedOfTheGapsBetweenTheirStores) {
  EXPECT_EQ(verdict_with_writer("g: mov [rcx], rdx; mov [rcx+144], rdx; ret"), Verdict::kInconclusive);
  EXPECT_EQ(verdict_with_writer("g: mov [rcx], rdx; mov [rcx+128], rdx; ret"), Verdict::kWrong);
}

}  // namespace
}  // namespace unspool::test
