#include <fmt/format.h>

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
      report_of(handled("f", "own_handler", "jmp 9f\n1: .byte 0\n.rva 2f\n2: .byte 2, 0, 8", ".rva 1b"));
  EXPECT_EQ(rules_of(function), "");
  EXPECT_TRUE(function.has_unchecked_handler_data);
}

TEST(Handlers, ANamelessRoutineTakesWhatMostOfItsFunctionsGiveIt) {
  const std::string body = "1: call g\nnop\n2:";
  const std::string broken = handled("f", "own_handler", body, ".long 0x7fffffff");
  const std::string one = handled("a", "own_handler", body, scope("1b", "2b"));
  const std::string other = handled("b", "own_handler", body, scope("1b", "2b"));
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

}  // namespace
}  // namespace unspool::test
