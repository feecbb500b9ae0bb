#include <fmt/format.h>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// A function with a frame of `size` bytes.
std::string framed(const std::string& name, unsigned size, const std::string& body) {
  return fmt::format(
      ".globl {0}\n.seh_proc {0}\n{0}: sub rsp, {1}\n.seh_stackalloc {1}\n.seh_endprologue\n"
      "{2}\nnop\nadd rsp, {1}\nret\n.seh_endproc\n",
      name, size, body);
}

/// A function with a frame register, whose RSP is aligned and may move.
std::string with_frame_register(const std::string& body) {
  return ".globl f\n.seh_proc f\nf: push rbp\n.seh_pushreg rbp\nmov rbp, rsp\n.seh_setframe rbp, "
         "0\n.seh_endprologue\n" +
         body + "\nnop\nmov rsp, rbp\npop rbp\nret\n.seh_endproc\n";
}

std::string leaf(const std::string& body) {
  return ".globl f\nf:\n" + body + "\nret\n";
}

/// The rules that `f` breaks.
std::string stack_rules_of(const std::string& source) {
  const ModuleReport report = check(load_case(Sandbox().assemble("a.obj", source)).module);
  std::string names;
  for (const Finding& finding : function_named(report, "f").findings) {
    names += fmt::format("{}{}", names.empty() ? "" : " ", info(finding.rule).name);
  }
  return names;
}

TEST(MisalignedCall, IsFoundWhereTheCalleeIsNotAtHand) {
  EXPECT_EQ(stack_rules_of(framed("f", 0x20, "call puts")), "misaligned-call");
  EXPECT_EQ(stack_rules_of(framed("f", 0x20, "call [rip+__imp_puts]")), "misaligned-call");
  EXPECT_EQ(stack_rules_of(framed("f", 0x20, "call rcx")), "misaligned-call");
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "call puts")), "");
}

TEST(MisalignedCall, IsFoundAfterRspHasMoved) {
  EXPECT_EQ(
      stack_rules_of(with_frame_register("sub rsp, 0x20\ntest ecx, ecx\njz 1f\npush rax\ncall puts\n1:")),
      "misaligned-call");
  EXPECT_EQ(stack_rules_of(with_frame_register("and rsp, -64\nsub rsp, 0x28\ncall puts")), "misaligned-call");
  EXPECT_EQ(stack_rules_of(with_frame_register("and rsp, -64\nsub rsp, 0x20\ncall puts")), "");
  EXPECT_EQ(stack_rules_of(
                with_frame_register("movzx eax, cl\nsub rsp, rax\nand rsp, -16\nsub rsp, 0x20\ncall puts")),
            "");
}

TEST(MisalignedCall, IsFoundOnOnePathOfSeveral) {
  const std::string call = "\nsub rsp, 0x20\ncall puts";
  for (const char* body : {"test ecx, ecx\njz 1f\npush rcx\n1:", "test ecx, ecx\njnz 1f\npush rcx\n1:",
                           "1: push rcx\ndec ecx\njnz 1b", "and ecx, 0xf8\nsub rsp, rcx"}) {
    EXPECT_EQ(stack_rules_of(with_frame_register(body + call)), "misaligned-call") << body;
  }
  for (const char* body :
       {"test ecx, ecx\njz 1f\npush rcx\n1: test ecx, ecx\njz 2f\npush rcx\n2:",
        "1: push rcx\npush rcx\ndec ecx\njnz 1b", "1: push rcx\ndec ecx\njnz 1b\nand rsp, -16",
        "test cl, 1\njz 1f\npush rcx\n1: push rcx\ndec ecx\njnz 1b", "and ecx, 0xf0\nsub rsp, rcx",
        "and ecx, 0xf8\nsub rsp, rcx\nand rsp, -16"}) {
    EXPECT_EQ(stack_rules_of(with_frame_register(body + call)), "") << body;
  }
}

TEST(MisalignedCall, DependsOnWhatTheCalleeDoes) {
  const std::string caller = framed("f", 0x20, "call g");
  EXPECT_EQ(stack_rules_of(caller + "g: lea eax, [rcx+1]\nret"), "");
  EXPECT_EQ(stack_rules_of(caller + "g: movups [rsp+8], xmm0\nvpaddd xmm0, xmm0, [rsp+8]\nret"), "");
  EXPECT_EQ(stack_rules_of(caller + "g: paddd xmm0, [rsp+8]\nret"), "misaligned-call");
  EXPECT_EQ(stack_rules_of(caller + "g: lea rax, [rsp+8]\nvmovdqa [rax], xmm0\nret"), "misaligned-call");
  // It expects to be called so.
  EXPECT_EQ(stack_rules_of(caller + "g: movaps [rsp+0x10], xmm0\nret"), "");
  EXPECT_EQ(
      stack_rules_of(caller +
                     "g: mov rax, rsp\nand rsp, -16\nsub rsp, 0x20\nmovaps [rsp], xmm0\nmov rsp, rax\nret"),
      "");
}

TEST(MisalignedCall, IsFollowedThroughCallees) {
  const std::string caller = framed("f", 0x20, "call g");
  EXPECT_EQ(stack_rules_of(caller + "g: jmp [rip+__imp_puts]"), "misaligned-call");
  EXPECT_EQ(stack_rules_of(caller + framed("g", 0x28, "call h") + "h: movaps [rsp+8], xmm0\nret"),
            "misaligned-call");
  EXPECT_EQ(stack_rules_of(caller + framed("g", 0x28, "call h") + "h: ret"), "");
  EXPECT_EQ(stack_rules_of(caller + framed("g", 0x28, "test ecx, ecx\njz 1f\ncall g\n1:")), "");
}

TEST(MisalignedCall, SparesHelpersOfTheCompiler) {
  EXPECT_EQ(stack_rules_of(framed("f", 0x20, "call __security_check_cookie")), "");
  EXPECT_EQ(
      stack_rules_of(with_frame_register("push rax\nmov eax, 0x2008\ncall probe\nsub rsp, rax\ncall puts")),
      "");
}

TEST(DataInHomeArea, IsFoundOnAnyPathOverACall) {
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "mov [rsp+0x1c], edx\ncall puts\nadd eax, [rsp+0x1c]")),
            "data-in-home-area");
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "mov [rsp], edx\n1: call puts\ndec dword ptr [rsp]\njnz 1b")),
            "data-in-home-area");
  EXPECT_EQ(stack_rules_of(
                framed("f", 0x28, "movups [rsp], xmm1\ntest ecx, ecx\njz 1f\ncall rdx\n1: mov eax, [rsp+8]")),
            "data-in-home-area");
  EXPECT_EQ(
      stack_rules_of(with_frame_register("push rcx\npush rdx\nsub rsp, 0x10\ncall puts\nmov rax, [rbp-8]")),
      "data-in-home-area");
  EXPECT_EQ(
      stack_rules_of(with_frame_register("sub rsp, 0x10\npush rcx\npush rdx\ncall puts\npop rdx\npop rcx")),
      "data-in-home-area");
}

TEST(DataInHomeArea, IsFoundWhereItsAddressIsPassed) {
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "lea rcx, [rsp+8]\nmov dword ptr [rcx], 0x41\ncall puts")),
            "data-in-home-area");
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "lea rcx, [rsp+8]\ncall time\nmov rax, [rsp+8]")),
            "data-in-home-area");
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "1: mov rdx, rsp\ncall _setjmp\ntest eax, eax\njnz 1b")), "");
  // A CONTEXT starts with room for the home area.
  EXPECT_EQ(stack_rules_of(framed("f", 0x4d8, "mov rcx, rsp\ncall RtlCaptureContext\nmov rax, [rsp+0x78]")),
            "");
}

TEST(DataInHomeArea, NeedsAPathThatTheBranchesAllow) {
  const auto rules = [](const std::string& skip) {
    return stack_rules_of(
        ".globl f\n.seh_proc f\nf: push rbx\n.seh_pushreg rbx\nsub rsp, 0x20\n.seh_stackalloc 0x20\n"
        ".seh_endprologue\nmov ebx, ecx\nmov [rsp+8], rcx\ntest ebx, ebx\njz 1f\ncall puts\n1: test ebx, "
        "ebx\n" +
        skip + " 2f\nmov rax, [rsp+8]\n2: add rsp, 0x20\npop rbx\nret\n.seh_endproc\n");
  };
  EXPECT_EQ(rules("jz"), "data-in-home-area");
  EXPECT_EQ(rules("jnz"), "");
}

TEST(DataInHomeArea, MayLieThereBetweenCalls) {
  EXPECT_EQ(stack_rules_of(
                framed("f", 0x28, "1: mov [rsp], edx\nmov ecx, [rsp]\ncall puts\ntest eax, eax\njnz 1b")),
            "");
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "mov [rsp], edx\ncall puts\nmov [rsp], eax\nmov ecx, [rsp]")),
            "");
}

TEST(DataInHomeArea, DependsOnWhatTheCalleeDoes) {
  const std::string caller = framed("f", 0x28, "mov [rsp+8], rdx\ncall g\nmov rax, [rsp+8]");
  EXPECT_EQ(stack_rules_of(caller + "g: ret"), "");
  EXPECT_EQ(stack_rules_of(caller + "g: mov [rsp+8], rcx\nret"), "");
  EXPECT_EQ(stack_rules_of(caller + "g: mov [rsp+0x10], rcx\nret"), "data-in-home-area");
  EXPECT_EQ(stack_rules_of(caller + "g: jmp puts"), "data-in-home-area");
  EXPECT_EQ(stack_rules_of(caller + framed("g", 0x28, "call puts")), "");
  const std::string indirect =
      framed("f", 0x28, "mov [rsp], rdx\ncall [rip+slot]\nmov rax, [rsp]") + "g: ret\n";
  EXPECT_EQ(stack_rules_of(indirect + ".section .rdata, \"dr\"\nslot: .quad g"), "");
  EXPECT_EQ(stack_rules_of(indirect + ".data\nslot: .quad g"), "data-in-home-area");
  // An argument and a result, by a private convention.
  EXPECT_EQ(stack_rules_of(caller + "g: inc qword ptr [rsp+0x10]\nret"), "");
}

TEST(DataBelowRsp, IsFoundHoweverItGetsThere) {
  EXPECT_EQ(stack_rules_of(leaf("stmxcsr [rsp-4]\nmov eax, [rsp-4]")), "data-below-rsp");
  EXPECT_EQ(stack_rules_of(
                leaf("lea rax, [rsp-0x40]\nmovups [rax], xmm0\ntest ecx, ecx\njz 1f\nmov edx, [rax+4]\n1:")),
            "data-below-rsp");
  EXPECT_EQ(stack_rules_of(with_frame_register("mov [rbp-8], rcx\nsub rsp, 0x10\nmov rax, [rsp+8]")),
            "data-below-rsp");
  EXPECT_EQ(stack_rules_of(with_frame_register("push rcx\nadd rsp, 8\nmov rax, [rbp-8]")), "data-below-rsp");
  EXPECT_EQ(stack_rules_of(
                with_frame_register("sub rsp, 8\nmov [rsp], rcx\nadd rsp, 8\nsub rsp, 8\nmov rax, [rsp]")),
            "data-below-rsp");
}

TEST(DataBelowRsp, IsFoundThroughAnIndex) {
  EXPECT_EQ(stack_rules_of(leaf(
                "xor eax, eax\n1: mov [rsp+rax-16], cl\ninc eax\ncmp eax, 16\njb 1b\nmov rax, [rsp-16]")),
            "data-below-rsp");
  EXPECT_EQ(stack_rules_of(leaf("and ecx, 3\nmovups [rsp-24], xmm0\nmov eax, [rsp+rcx*4-24]")),
            "data-below-rsp");
  // The index counts from one.
  EXPECT_EQ(stack_rules_of(leaf("mov [rsp-8], rax\nmov rax, [rsp+rcx*8-8]")), "");
}

TEST(DataBelowRsp, ProbesAndFencesKeepNothingThere) {
  EXPECT_EQ(stack_rules_of(leaf("mov [rsp-0x1000], eax")), "");
  EXPECT_EQ(stack_rules_of(leaf("1: lock or dword ptr [rsp-0x40], 0\ndec ecx\njnz 1b")), "");
  EXPECT_EQ(stack_rules_of(with_frame_register("mov [rsp-8], eax\npush rcx\npop rax")), "");
}

TEST(MissingStackProbe, StartsBeyondOnePage) {
  EXPECT_EQ(stack_rules_of(framed("f", 0xff8, "call puts")), "");
  EXPECT_EQ(stack_rules_of(framed("f", 0x1008, "call puts")), "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(framed("f", 0x3008, "mov rax, [rsp+0x100]")), "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(with_frame_register("and rsp, -64\nsub rsp, 0x2000\nmov [rsp], rcx")),
            "missing-stack-probe");
}

TEST(MissingStackProbe, NeedsEachPageTouchedInOrder) {
  EXPECT_EQ(stack_rules_of(framed("f", 0x2008, "mov [rsp+0x1008], eax\nmov [rsp+8], eax\ncall puts")), "");
  EXPECT_EQ(stack_rules_of(framed("f", 0x2008, "mov [rsp+8], eax\nmov [rsp+0x1008], eax")),
            "missing-stack-probe");
  EXPECT_EQ(
      stack_rules_of(framed("f", 0x2008, "test ecx, ecx\njz 1f\nmov [rsp+0x1008], eax\n1: mov [rsp+8], eax")),
      "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(framed("f", 0x8008, "mov rax, rsp\n1: mov [rax], cl\ninc rax\ndec edx\njnz 1b")),
            "missing-stack-probe");
}

TEST(MissingStackProbe, KnowsWherePagesStartAfterARealignment) {
  const std::string align = "push rax\nand rsp, -0x1000\nmov [rsp], eax\nsub rsp, 0x2000\n";
  EXPECT_EQ(stack_rules_of(with_frame_register(align + "mov [rsp+0x1800], eax\nmov [rsp], eax")), "");
  // As in OpenBLAS, whose kernels are safe unless RSP is in the first 0x80 bytes of its page.
  EXPECT_EQ(stack_rules_of(with_frame_register("sub rsp, 0x2080\nand rsp, -0x1000\nmov [rsp+0x1000], eax")),
            "missing-stack-probe");
}

TEST(MissingStackProbe, KnowsAnUnrolledLoop) {
  const auto with_round = [](const std::string& round) {
    return stack_rules_of(
        with_frame_register("and rcx, -16\nmov rax, rsp\n1: " + round +
                            "\ncmp rax, r10\nja 1b\nsub rsp, rcx\nsub rsp, 0x20\ncall puts"));
  };
  EXPECT_EQ(with_round("or qword ptr [rax-0x1000], 0\nsub rax, 0x2000\nor qword ptr [rax], 0"), "");
  EXPECT_EQ(with_round("sub rax, 0x2000\nor qword ptr [rax], 0"), "missing-stack-probe");
}

TEST(MissingStackProbe, KnowsProbes) {
  EXPECT_EQ(stack_rules_of(
                with_frame_register("mov rbx, rcx\nmov rax, rcx\ncall probe\nsub rsp, rbx\nmov [rsp], eax"))
                .find("probe"),
            std::string::npos);
  EXPECT_EQ(stack_rules_of(with_frame_register("sub rsp, rcx\nmov eax, [rsp+0x1000]\nmov eax, [rsp]")), "");
  const auto loop = [](const std::string& step) {
    return "mov rax, rsp\nmov ecx, 8\n1: sub rax, " + step +
           "\ntest [rax], eax\ndec ecx\njnz 1b\nsub rsp, 0x8000\ncall puts";
  };
  EXPECT_EQ(stack_rules_of(with_frame_register(loop("0x1000"))), "");
  EXPECT_EQ(stack_rules_of(with_frame_register(loop("0x2000"))), "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(with_frame_register("mov eax, 0x8000\ncall __chkstk\nsub rsp, 0x8000\ncall puts")),
            "");
  EXPECT_EQ(stack_rules_of(with_frame_register("mov eax, 0x2000\ncall __chkstk\nsub rsp, 0x8000\ncall puts")),
            "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(with_frame_register(
                "sub rsp, 0x20\nlea r11, [rsp-0x8000]\ncall helper\nsub rsp, 0x8000\ncall puts")),
            "");
}

TEST(MissingStackProbe, IsFoundWhereTheInputsDecideTheSize) {
  EXPECT_EQ(stack_rules_of(with_frame_register("and rcx, -16\nsub rsp, rcx\ncall puts")),
            "missing-stack-probe");
  EXPECT_EQ(stack_rules_of(with_frame_register("and ecx, 0x7f0\nsub rsp, rcx\ncall puts")), "");
  EXPECT_EQ(stack_rules_of(with_frame_register(
                "cmp rcx, 0x100\nja 1f\nadd rcx, 15\nand rcx, -16\nsub rsp, rcx\ncall puts\n1:")),
            "");
  EXPECT_EQ(stack_rules_of(
                with_frame_register("mov rax, rcx\nand rax, -16\ncall __chkstk\nsub rsp, rax\ncall puts")),
            "");
}

TEST(MisalignedCall, NoHandlerResumesFromAPrologOrAnEpilog) {
  const auto guarded = [](const std::string& in_prolog, const std::string& in_epilog) {
    return stack_rules_of(fmt::format(R"(.globl f; .seh_proc f; .seh_handler __C_specific_handler, @except
      f: 1: push rbp; .seh_pushreg rbp; push rbx; .seh_pushreg rbx; {}; sub rsp, 0x28; .seh_stackalloc 0x28
      lea rbp, [rsp+0x20]; .seh_setframe rbp, 0x20; .seh_endprologue
      sub rsp, 0x20; call puts; add rsp, 0x20; call puts; nop
      add rsp, 0x28; pop rbx; pop rbp; {}; ret
      2: call puts; nop; lea rsp, [rbp+8]; pop rbx; pop rbp; ret
      .seh_handlerdata; .long 1; .rva 1b, 2b; .long 1; .rva 2b; .text; .seh_endproc)",
                                      in_prolog, in_epilog));
  };
  EXPECT_EQ(guarded("mov eax, [rcx]", ""), "");
  EXPECT_EQ(guarded("", "vzeroupper"), "instruction-in-epilog");
}

TEST(MissingStackProbe, IsFoundInOtherShapesOfAllocation) {
  for (const char* body : {"mov rax, rsp\nsub rax, rcx\nand rax, -16\nmov rsp, rax",
                           "neg rcx\nlea rsp, [rsp+rcx*8]\nand rsp, -16", "and rsp, -0x10000",
                           "sub rsp, 0x1000\nprefetcht0 [rsp]\nsub rsp, 0x1000\nprefetcht0 [rsp]"}) {
    EXPECT_EQ(stack_rules_of(with_frame_register(std::string(body) + "\nsub rsp, 0x20\ncall puts")),
              "missing-stack-probe")
        << body;
  }
  EXPECT_THAT(stack_rules_of(with_frame_register("mov rax, [rdx]\nsub rax, rcx\nmov rsp, rax\ncall puts")),
              Not(HasSubstr("probe")));
}

TEST(StackUse, IsNotCheckedUnderAPrivateConvention) {
  const Module module =
      load_case(Sandbox().assemble("a.obj", with_frame_register("push rax\ncall g"))).module;
  EXPECT_THAT(result_of(module), HasSubstr("misaligned-call"));
  EXPECT_EQ(result_of(module, {.convention = Convention::kFramePointer}), "correct");
}

TEST(DataInHomeArea, IsNoArgumentThatHasBeenGivenUp) {
  const auto rules = [](const std::string& between) {
    return stack_rules_of(with_frame_register("sub rsp, 0x20; mov [rsp], rdx;" + between +
                                              "; call puts; mov rcx, rsp; call puts"));
  };
  EXPECT_EQ(rules("nop"), "data-in-home-area");
  EXPECT_EQ(rules("add rsp, 0x20; sub rsp, 0x20"), "");
}

TEST(DataInHomeArea, IsNotPassedToAStackProbe) {
  EXPECT_EQ(stack_rules_of(with_frame_register("sub rsp, 0x20; mov [rsp], rdx; mov rax, rcx; mov rcx, rsp; "
                                               "and rax, -16; call __chkstk; sub rsp, rax")),
            "");
}

TEST(DataInHomeArea, IsNotOverwrittenOnAGuessedPath) {
  // The label may be resumed from any call, but not from the probe's, where RCX would be in the home area.
  EXPECT_EQ(stack_rules_of(framed("f", 0x28, "mov [rsp+8], rdx; call g; mov rax, [rsp+8]") + R"(.seh_proc g
      g: mov eax, 0x2008; call __chkstk; sub rsp, rax; .seh_stackalloc 0x2008; .seh_endprologue
      lea rax, [rip+1f]; mov [rcx], rax; jmp 2f; 1: lea rcx, [rsp+0x10]; call puts; nop; 2: add rsp, 0x2008; ret; .seh_endproc)"),
            "");
}

}  // namespace
}  // namespace unspool::test
