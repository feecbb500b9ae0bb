#include <fmt/format.h>

#include "emu/check/handlers/frame_layout.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// A function of this name with `body`, whose exit is label 9, and with `data` for its handler.
std::string handled(const std::string& name, const std::string& handler, const std::string& body,
                    const std::string& data) {
  return fmt::format(
      ".text\n.globl {0}\n.seh_proc {0}\n{0}: .seh_handler {1}, @except, @unwind\nsub rsp, 0x38\n"
      ".seh_stackalloc 0x38\n.seh_endprologue\n{2}\n9: add rsp, 0x38\nret\n.seh_handlerdata\n{3}\n"
      ".balign 4\n.text\n.seh_endproc\n",
      name, handler, body, data);
}

std::string scope(const std::string& begin, const std::string& end, const std::string& target = "9b") {
  return fmt::format(".long 1\n.rva {}, {}\n.long 1\n.rva {}", begin, end, target);
}

FunctionReport report_of(const std::string& source) {
  return function_named(check(load_case(Sandbox().assemble("a.obj", source)).module), "f");
}

std::string rules_of(const FunctionReport& function) {
  std::string names;
  for (const Finding& finding : function.findings) {
    names += fmt::format("{}{}", names.empty() ? "" : " ", info(finding.rule).name);
  }
  return names;
}

std::string scope_rules(const std::string& body, const std::string& data) {
  return rules_of(report_of(handled("f", "__C_specific_handler", body, data)));
}

TEST(HandlerRanges, OneByteLateMattersOnlyBeforeWhatMayFault) {
  EXPECT_EQ(scope_rules("1: call g\n2: mov ecx, eax", scope("1b+1", "2b+1")), "");
  EXPECT_EQ(scope_rules("1: call g\n2: mov ecx, [rsp+0x20]", scope("1b+1", "2b+1")), "");
  EXPECT_EQ(scope_rules("1: call g\n2: mov ecx, [rax]", scope("1b+1", "2b+1")),
            "handler-range-splits-instruction");
  EXPECT_EQ(scope_rules("1: mov ecx, [rcx]\ncall g\n2: nop", scope("1b+1", "2b+1")),
            "handler-range-splits-instruction");
  EXPECT_EQ(scope_rules("1: call g\n2: mov ecx, 1", scope("1b", "2b+2")), "handler-range-splits-instruction");
}

TEST(HandlerRanges, MayEndAtACallIfTheNextOneDoesTheSame) {
  const std::string body = "1: call g\n2: nop\n3:";
  EXPECT_EQ(scope_rules(body, scope("1b", "2b")), "handler-range-ends-at-call");
  EXPECT_EQ(scope_rules(body, ".long 2\n.rva 1b, 2b\n.long 1\n.rva 9b, 2b, 3b\n.long 1\n.rva 9b"), "");
}

TEST(HandlerRanges, MustBeginBeforeTheyEnd) {
  EXPECT_EQ(scope_rules("1: call g\nnop\n2:", scope("2b", "1b")), "handler-range-order");
}

TEST(HandlerRanges, AnEmptyScopeBeforeACallHandlesNothing) {
  EXPECT_EQ(scope_rules("1: call g\nnop", scope("1b", "1b")), "handler-range-order");
  EXPECT_EQ(scope_rules("1: xor eax, eax", scope("1b", "1b")), "");
}

/// FH3 data with one try block from label 1 to `end`, whose funclet stores its parent's frame at 0x38.
std::string fh3_rules(const std::string& body, const std::string& end, int help = 0x28, int parent = 0x38) {
  const std::string data = fmt::format(
      ".rva 4f\n4: .long 0x19930522, 2\n.rva 5f\n.long 1\n.rva 6f\n.long 2\n.rva 8f\n.long {}, 0, 1\n"
      "5: .long -1, 0, -1, 0\n6: .long 0, 0, 1, 1\n.rva 7f\n7: .long 0, 0, 0\n.rva block\n.long {}\n"
      "8: .rva 1b\n.long 0\n.rva {}\n.long -1",
      help, parent, end);
  return rules_of(report_of(
      handled("f", "__CxxFrameHandler3", "mov qword ptr [rsp+0x28], -2\n" + body, data) +
      ".seh_proc block\nblock: mov [rsp+0x10], rdx\nsub rsp, 0x28\n.seh_stackalloc 0x28\n.seh_endprologue\n"
      "lea rax, [rip+9b]\nadd rsp, 0x28\nret\n.seh_endproc\n"));
}

TEST(HandlerRanges, ATryBlockMustCoverSomeCall) {
  EXPECT_EQ(fh3_rules("1: call g\n2: nop", "2b"), "handler-range-ends-at-call");
  EXPECT_EQ(fh3_rules("1: call g\n2: nop", "2b+1"), "");
  // As MSVC does after a call that cannot throw.
  EXPECT_EQ(fh3_rules("1: call g\ncall h\n2: nop", "2b"), "");
}

TEST(HandlerSlots, MustBeWhereTheCodeStoresThem) {
  EXPECT_EQ(fh3_rules("1: call g\nnop\n2: nop", "2b", 0x20), "handler-bad-frame-offset");
  EXPECT_EQ(fh3_rules("1: call g\nnop\n2: nop", "2b", 0x28, 0x40), "handler-bad-frame-offset");
}

TEST(HandlerActions, ALoopAndAWildTypeAreNamed) {
  const auto message = [](const std::string& next, const std::string& type) {
    const std::string data =
        fmt::format(".byte 0xff, 0x9b, 12, 1, 4, 4, 5, 10, 1, 1, {}\n.long {}", next, type);
    return describe({{report_of(handled("f", "__gxx_personality_seh0", "call g\nnop\nnop", data))}});
  };
  EXPECT_EQ(message("0", "0"), "");
  EXPECT_THAT(message("0x7f", "0"), HasSubstr("a chain of actions that loops"));
  EXPECT_THAT(message("0", "0x7000000"), HasSubstr("a type that lies outside the image"));
}

TEST(Handlers, TheirFaultsLeaveStackWalksAlone) {
  const FunctionReport function =
      report_of(handled("f", "__C_specific_handler", "1: call g\n2: nop", scope("1b", "2b")));
  EXPECT_THAT(std::string(what_breaks(function.findings.at(0))), HasSubstr("stack walks are not affected"));
}

TEST(Handlers, DataOfACustomHandlerIsNotJudgedByItsShape) {
  const auto report = [](const std::string& body, const std::string& data) {
    return report_of(handled("f", "own_handler", body, data) + "own_handler: ret\n");
  };
  const std::string resumes = "1: mov eax, [rcx]\n2: jmp 9f\n3: mov eax, 3";
  for (const FunctionReport& function :
       {report("1: call g\n2: nop", scope("1b", "2b")), report(resumes, ".long 1\n.rva 1b, 2b, 3b, 9b")}) {
    EXPECT_EQ(rules_of(function), "");
    EXPECT_EQ(function.verdict, Verdict::kCorrect);
    EXPECT_TRUE(function.has_unchecked_handler_data);
  }
  // Nothing says that the handler goes to this pad, whose frame would be wrong.
  EXPECT_EQ(report("1: call g\nnop\n2: jmp 9f\n3: push rax\nnop\npop rax", scope("1b", "2b", "3b")).verdict,
            Verdict::kInconclusive);
}

TEST(HandlerTargets, MustBeInTheBodyOrStartAFunction) {
  const std::string body = "1: call g\nnop\n2:";
  EXPECT_THAT(scope_rules(body, scope("1b", "2b", "f")), HasSubstr("handler-bad-target"));
  EXPECT_EQ(scope_rules(body, ".long 1\n.rva 1b, 2b, 1b, 9b"), "handler-bad-target");
  EXPECT_EQ(scope_rules(body, ".long 1\n.rva 1b, 2b, imported_filter, 9b"), "");
}

TEST(Handlers, DataOfAnUnknownShapeIsNotChecked) {
  const FunctionReport function =
      report_of(handled("f", "own_handler", "call g\nnop", ".long 0x7fffffff, 3, 2"));
  EXPECT_EQ(rules_of(function), "");
  EXPECT_EQ(function.verdict, Verdict::kCorrect);
  EXPECT_TRUE(function.has_unchecked_handler_data);
}

TEST(Handlers, LabelsAreNotTakenForFh4Data) {
  // These bytes would be a header with no maps, and then an address of the code.
  const FunctionReport function =
      report_of(handled("f", "sub_1234", "jmp 9f\n1: .byte 0\n.rva 2f\n2: .byte 2, 0, 8", ".rva 1b"));
  EXPECT_EQ(rules_of(function), "");
  EXPECT_TRUE(function.has_unchecked_handler_data);
}

TEST(Handlers, ANamelessRoutineTakesWhatMostOfItsFunctionsGiveIt) {
  const std::string body = "1: call g\nnop\n2:";
  const std::string broken = handled("f", "sub_1234", body, ".long 0x7fffffff");
  const std::string one = handled("a", "sub_1234", body, scope("1b", "2b"));
  const std::string other = handled("b", "sub_1234", body, scope("1b", "2b"));
  EXPECT_EQ(rules_of(report_of(broken + one)), "");
  EXPECT_EQ(rules_of(report_of(broken + one + other)), "handler-data-malformed");
}

TEST(Handlers, OneThatCannotRunIsAnErrorOnlyWhereItWouldBeCalled) {
  const std::string data = ".data\nnot_code: ret\n";
  EXPECT_EQ(rules_of(report_of(handled("f", "not_code", "xor eax, eax", "") + data)), "handler-out-of-range");
  const FunctionReport function = report_of(handled("f", "not_code", "mov eax, [rcx]", "") + data);
  EXPECT_EQ(function.verdict, Verdict::kWrong);
  EXPECT_NE(function.find(Rule::kHandlerNotExecutable), nullptr);
}

TEST(Handlers, ACaseFromBeforeThatErrorStillReplays) {
  const Expectation old{Verdict::kCorrect, {{Rule::kHandlerOutOfRange, 0x1000}}};
  const Expectation now{Verdict::kWrong,
                        {{Rule::kHandlerOutOfRange, 0x1000}, {Rule::kHandlerNotExecutable, 0x1004}}};
  EXPECT_TRUE(old.is_met_by(now));
  EXPECT_FALSE(now.is_met_by(old));
  Expectation worse = now;
  worse.causes.push_back({Rule::kPrologMismatch, 0x1001});
  EXPECT_FALSE(old.is_met_by(worse));
}

TEST(Handlers, CallSitesWithoutTheirActionsStillLeadToTheirPads) {
  const FunctionReport function =
      report_of(handled("f", "__gxx_personality_seh0", "call g\njmp 9f\nxor eax, eax",
                        ".byte 0xff, 0, 0x7f, 1, 4, 4, 5, 11, 1"));
  EXPECT_EQ(rules_of(function), "handler-bad-state");
  EXPECT_EQ(function.verdict, Verdict::kCorrect);
  EXPECT_THAT(function.dead, IsEmpty());
}

TEST(Handlers, APartWithARecordOfItsOwnLosesTheHandler) {
  const std::string cold =
      ".seh_proc cold\ncold: .seh_stackalloc 0x38\n.seh_endprologue\ncall g\nint3\n.seh_endproc\n";
  EXPECT_EQ(rules_of(report_of(handled("f", "own_handler", "test ecx, ecx\njz cold", "") + cold)),
            "handler-skipped");
}

TEST(Handlers, ARegisterThatIsPushedTwiceTakesTwoSlots) {
  const Module module = load_case(Sandbox().assemble("a.obj", R"(.seh_proc f
      f: push rbx; .seh_pushreg rbx; push rbx; .seh_pushreg rbx; sub rsp, 0x28; .seh_stackalloc 0x28
      .seh_endprologue; add rsp, 0x28; pop rbx; pop rbx; ret; .seh_endproc)"))
                            .module;
  EXPECT_EQ(frame_height(describe_record(primary_link(module, module.table.at(0)).value().info)), 0x38);
}

TEST(Handlers, ExplainShowsTheHandlerAndItsFrame) {
  const Sandbox sandbox;
  sandbox.assemble("a.obj", "own_handler: ret\n" + handled("f", "own_handler", "call g\nnop", ""));
  const std::string text = sandbox.must("unspool explain a.obj --function f");
  EXPECT_THAT(text, HasSubstr("handler(frame)"));
  EXPECT_THAT(text, testing::ContainsRegex("nop +body +1000\\(rsp\\) +rsp\\+0x40"));
  EXPECT_THAT(text, testing::ContainsRegex("ret +epilog +rsp\\+0x8"));
  EXPECT_THAT(sandbox.must("unspool check a.obj"),
              HasSubstr("1 function with handler data of an unknown shape"));
}

/// Every byte of real data in turn, with values that make counts huge, numbers long and chains loop.
TEST(Handlers, DamagedDataIsSurvived) {
  Checker checker;
  size_t found = 0;
  for (const char* name : {"handler-scope-table", "handler-cxx-fh3", "handler-cxx-fh4",
                           "handler-cxx-fh4-separated", "handler-lsda"}) {
    Module module = corpus_case(name).module;
    Section& section = module.sections.back();
    const std::span<uint8_t> bytes =
        module.keep(std::vector<uint8_t>(section.data.begin(), section.data.end()));
    section.data = bytes;
    for (uint8_t& byte : bytes) {
      const uint8_t original = byte;
      for (const uint8_t value : std::array<uint8_t, 3>{0, 0x7f, 0xff}) {
        byte = value;
        const ModuleReport report = checker.check(module);
        ASSERT_EQ(report.internal_errors, 0) << name;
        found += describe(report).find("handler-") != std::string::npos ? 1U : 0U;
      }
      byte = original;
    }
  }
  EXPECT_GT(found, 200);
}

TEST(Handlers, ACallInTheMiddleOfACallSiteMayGoWithoutItsNop) {
  const auto rules = [](const std::string& begin, const std::string& end) {
    return rules_of(
        report_of(fmt::format(R"(.globl f; .seh_proc f; .seh_handler __gxx_personality_seh0, @except, @unwind
        f: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue; test ecx, ecx; jz 3f
        .La: call g; .Lb: call g; .Lc: add rsp, 0x28; ret; 3: call g; .Ld: jmp .Lb; .Lpad: ud2
        .seh_handlerdata; .byte 0xff, 0xff, 1, 4, {0}-f, {1}-{0}, .Lpad-f, 0; .text; .seh_endproc)",
                              begin, end)));
  };
  EXPECT_EQ(rules(".La", ".Ld"), "");
  EXPECT_EQ(rules(".La", ".Lc"), "call-before-epilog");
  EXPECT_EQ(rules(".Lb", ".Ld"), "call-before-epilog");
}

}  // namespace
}  // namespace unspool::test
