#include "tests/support/checking.h"

namespace unspool::test {
namespace {

using testing::UnorderedElementsAre;

std::vector<Finding> findings_of(const std::string& body) {
  const Sandbox box;
  const std::string object = box.assemble("a.obj", ".globl f; .seh_proc f\nf: " + body + "\n.seh_endproc");
  return function_named(check(load_case(object).module), "f").findings;
}

std::vector<std::string> causes_of(const std::string& body) {
  std::vector<std::string> names;
  for (const Finding& finding : findings_of(body)) {
    names.emplace_back(info(finding.rule).name);
  }
  return names;
}

std::string fix_for(const std::string& body) {
  return std::string(findings_of(body).at(0).fix());
}

TEST(Diagnosis, OneFaultDoesNotHideTheNext) {
  EXPECT_THAT(
      causes_of("sub rsp, 0x38; .seh_stackalloc 0x38; movaps [rsp+0x10], xmm6; .seh_savexmm xmm6, 0x10;"
                "movaps [rsp+0x20], xmm7; .seh_endprologue; xorps xmm6, xmm6; xorps xmm7, xmm7; call rcx;"
                "movaps xmm6, [rsp+0x10]; movaps xmm7, [rsp+0x20]; ud2"),
      UnorderedElementsAre("unsaved-register", "save-in-home-area"));
  EXPECT_THAT(
      causes_of("sub rsp, 0x38; mov [rsp+0x20], rsi; mov [rsp+0x28], rdi; .seh_stackalloc 0x38;"
                ".seh_savereg rsi, 0x28; .seh_savereg rdi, 0x20; .seh_endprologue; nop; add rsp, 0x38; ret"),
      UnorderedElementsAre("prolog-mismatch", "wrong-save-slot"));
  EXPECT_THAT(
      causes_of(
          "sub rsp, 0x18; .seh_stackalloc 0x10; movaps [rsp], xmm6; .seh_endprologue; nop; xorps xmm6, xmm6;"
          "movaps xmm6, [rsp]; add rsp, 0x18; vzeroupper; ret"),
      UnorderedElementsAre("prolog-mismatch", "unsaved-register", "instruction-in-epilog"));
}

TEST(Diagnosis, OneFaultHasOneCause) {
  EXPECT_THAT(causes_of("push rbx; sub rsp, 32; .seh_stackalloc 32; .seh_endprologue; xor ebx, ebx; add rsp, "
                        "32; pop rbx; ret"),
              ElementsAre("prolog-mismatch"));
  EXPECT_THAT(
      causes_of("sub rsp, 40; .seh_stackalloc 40; test ecx, ecx; jz 1f; mov [rsp], rbx; .seh_savereg rbx, 0;"
                ".seh_endprologue; nop\n1: nop; add rsp, 40; ret"),
      ElementsAre("frame-mismatch"));
  EXPECT_THAT(causes_of("mov r10, [rsp]; mov [rcx+8], r10; mov [rcx], rbp; mov rbp, rcx; .seh_pushreg rbp;"
                        ".seh_setframe rbp, 0; .seh_endprologue; mov rsp, rdx; call r8; nop; leave; ret"),
              ElementsAre("context-switch"));
}

TEST(Diagnosis, OffersOnlyMovesThatKeepTheMeaning) {
  const std::string prolog =
      "push rbx; .seh_pushreg rbx; sub rsp, 32; .seh_stackalloc 32; .seh_endprologue; mov ebx, ecx;";
  EXPECT_EQ(fix_for(prolog + "add rsp, 32; pop rbx; mov eax, edx; ret"),
            "move `mov eax, edx` before `add rsp, 0x20`");
  for (const std::string ending :
       {"add rsp, 32; pop rbx; mov eax, ebx; ret", "add rsp, 32; pop rbx; setz al; ret",
        "add rsp, 32; pop rbx; mov rax, [rsp]; ret"}) {
    EXPECT_THAT(fix_for(prolog + ending), HasSubstr("cannot simply be moved")) << ending;
  }
  EXPECT_THAT(fix_for("test edx, edx; jz 1f;" + prolog + "add rsp, 32; pop rbx\n1: xor eax, eax; ret"),
              Not(HasSubstr("move `xor")));
}

TEST(Diagnosis, AsksToDropOnlyAPrefixThatIsThere) {
  const std::string prolog = "sub rsp, 40; .seh_stackalloc 40; .seh_endprologue; lea rax, [rip+1f];";
  EXPECT_THAT(fix_for(prolog + "rex.w jmp rax\n1: add rsp, 40; ret"), HasSubstr("without REX.W"));
  EXPECT_THAT(fix_for(prolog + "jmp [rip+slot]\n1: add rsp, 40; ret"), Not(HasSubstr("REX.W")));
}

TEST(Diagnosis, GivingBackAnAllocaIsNoSecondFaultOfAWrongProlog) {
  EXPECT_THAT(
      result_of_assembly(
          R"(.globl f; .seh_proc f; f: push rbp; .seh_pushreg rbp; sub rsp, 0x20; .seh_stackalloc 0x10
      mov rbp, rsp; .seh_setframe rbp, 0; .seh_endprologue
      mov rdx, rsp; sub rsp, 0x10; mov rsp, rdx; mov eax, 1; lea rsp, [rbp+0x20]; pop rbp; ret; .seh_endproc)"),
      testing::AllOf(testing::StartsWith("wrong prolog-mismatch"), Not(HasSubstr("instruction-in-epilog"))));
}

}  // namespace
}  // namespace unspool::test
