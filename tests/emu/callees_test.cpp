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

}  // namespace
}  // namespace unspool::test
