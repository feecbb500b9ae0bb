// The parts of campaigns that need no compiler.
#include "fuzz/compilers/causes.h"
#include "fuzz/compilers/failures.h"
#include "fuzz/compilers/line_reduction.h"
#include "fuzz/compilers/source_text.h"
#include "fuzz/compilers/traced/shrink.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

using traced::Kind;

traced::Prediction predict_body(traced::Block body) {
  return traced::predict({.functions = {{std::move(body)}}});
}

TEST(TracedModel, RunsFiltersAheadOfFinallyBlocks) {
  const traced::Statement finally{Kind::kFinally, 3, 1, {{Kind::kRaise, 4}, {Kind::kPrint, 5}}};
  const traced::Statement declines{Kind::kExcept, 2, traced::kDeclines, {finally}};
  EXPECT_EQ(predict_body({{Kind::kExcept, 1, traced::kAccepts, {declines}}}).output,
            "1000 1\n2002 1\n2001 1\n3 2\n1 1\n0 1\n");
}

TEST(TracedModel, DestroysAThrownObjectWithItsLastHandler) {
  const traced::Statement guard{Kind::kDestructor, 3, 0, {{Kind::kThrow, 4, traced::kNoisy}}};
  const traced::Statement inner{Kind::kTry, 2, traced::kNoisy, {guard}, {{Kind::kRethrow, 5}}};
  EXPECT_EQ(predict_body({{Kind::kTry, 1, traced::kAnything, {inner}}}).output,
            "1000 1\n3 1\n2 6\n1 6\n999 5\n0 6\n");
}

TEST(TracedModel, NamesTheStatementThatMakesAProgramUndefined) {
  const traced::Statement jumps_over_destructor{Kind::kDestructor, 2, 0, {{Kind::kLongjmp, 3}}};
  EXPECT_EQ(predict_body({{Kind::kSetjmp, 1, 0, {jumps_over_destructor}}}).culprit, 3);
  const traced::Statement throws_from_destructor{Kind::kDestructor, 2, 0, {}, {{Kind::kThrow, 3}}};
  EXPECT_EQ(predict_body({{Kind::kTry, 1, traced::kAnything, {throws_from_destructor}}}).culprit, 3);
  EXPECT_EQ(predict_body({{Kind::kFinally, 1, 0, {}, {{Kind::kReturn, 2}}}}).culprit, 2);
  EXPECT_EQ(predict_body({{Kind::kRethrow, 1}}).culprit, 1);
  EXPECT_EQ(predict_body({{Kind::kFault, 1}}).culprit, 1);
}

/// What a campaign calls it when clang's build of this function prints `output` after its first line.
std::string cause_for(traced::Block body, const std::string& output) {
  const Compiler clang{.is_clang = true};
  const Build build{.compiler = &clang, .tree = traced::Program{.functions = {{std::move(body)}}}};
  const BuildSymptom symptom =
      name_wrong_run({BuildSymptom::kWrongOutput, "wrong-output"}, build, "1000 1\n" + output, {});
  return symptom.known_as.empty() ? "new " + symptom.cause : symptom.known_as;
}

TEST(WrongRuns, AreKnownByWhatGoesWrongAndHideNothingElse) {
  const traced::Statement raise{Kind::kRaise, 9};
  const traced::Statement filter{Kind::kExcept, 1, traced::kAccepts, {raise}};
  EXPECT_EQ(cause_for({filter, {Kind::kArray, 2, 1}}, "2001 0\n"), "clang-filter-in-realigned-frame");
  EXPECT_EQ(cause_for({filter, {Kind::kArray, 2, 0}}, "2001 0\n"), "new wrong-output.except-array");
  const traced::Statement left{Kind::kFinally, 1, 1, {{Kind::kReturn, 2}}};
  EXPECT_EQ(cause_for({left}, "1 1\n"), "clang-abnormal-termination");
  EXPECT_EQ(cause_for({left}, "1 7\n"), "new wrong-output.finally");
  const traced::Statement inner{Kind::kExcept, 2, traced::kConstant, {{Kind::kPrint, 3}}};
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {raise, inner}}}, "2 1\n"), "clang-try-takes-in-code");
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {{Kind::kExcept, 2, 0, {raise}}}}}, "1 1\n"),
            "new wrong-output.except");
  const traced::Statement both{Kind::kFinally, 2, 0, {{Kind::kFinally, 3, 0, {raise}}}};
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {both}}}, "3 1\n2 1\n2 1\n"), "clang-finally-twice");
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {both}}}, "2 1\n"), "new wrong-output.except-finally");
  const traced::Statement passed{Kind::kFinally, 2, 0, {{Kind::kExcept, 3, traced::kDeclines, {raise}}}};
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {passed}}}, "2003 1\n2 1\n2 1\n"), "clang-finally-twice");
  const traced::Statement asked{Kind::kExcept, 2, traced::kDeclines, {{Kind::kFinally, 3, 0, {raise}}}};
  EXPECT_EQ(cause_for({{Kind::kExcept, 1, 0, {asked}}}, "2002 1\n2002 1\n"), "clang-filter-twice");
}

/// The folders that a campaign makes if clang turns `source` into this assembly.
std::vector<std::string> causes_for(const std::string& source, const Command& command,
                                    const std::string& assembly) {
  const Compiler clang{.is_clang = true};
  const Module module = load_case(Sandbox().assemble("a.obj", assembly)).module;
  std::vector<std::string> causes;
  for (const BuildSymptom& symptom : symptoms_in(module, check(module), {&clang, command, {source}})) {
    causes.push_back(symptom.known_as.empty() ? "new " + symptom.cause : symptom.known_as);
  }
  return causes;
}

TEST(Findings, BelowRspAreKnownOnlyWithWhatCausesThem) {
  const std::string red_zone = R"(.globl f; .seh_proc f; f: push rbp; .seh_pushreg rbp; .seh_endprologue
      lea rax, [rsp-8]; mov [rax], rcx; mov rax, [rax]; pop rbp; ret; .seh_endproc)";
  EXPECT_THAT(causes_for("preserve_most", {std::string(kNoProbesFlag)}, red_zone),
              ElementsAre("clang-preserve-most-red-zone"));
  EXPECT_THAT(causes_for("__finally __builtin_setjmp", {}, red_zone),
              ElementsAre("clang-finally-counts-from-rsp"));
  EXPECT_THAT(causes_for("preserve_most __finally", {}, red_zone), ElementsAre("new data-below-rsp"));
}

TEST(Findings, OfAMissingHomeAreaSpareACalleeThatMayNeedNone) {
  const auto calling = [](const std::string& source, const std::string& callee) {
    return causes_for(source, {},
                      ".globl f; .seh_proc f; f: push rax; .seh_stackalloc 8; .seh_endprologue; call " +
                          callee + "; nop; pop rax; ret; .seh_endproc");
  };
  EXPECT_THAT(calling("preserve_most", "f3"), IsEmpty());
  EXPECT_THAT(calling("preserve_most", "work"), ElementsAre("new save-in-home-area"));
  EXPECT_THAT(calling("", "f3"), ElementsAre("new save-in-home-area"));
}

TEST(Findings, AreNotNewInAFunctionWhoseFrameAKnownFaultHasSpoilt) {
  const auto funclet = [](const std::string& body) {
    return causes_for(
        "", {},
        ".globl catch$1; .seh_proc catch$1; catch$1: sub rsp, 0x28; .seh_stackalloc 0x28; .seh_endprologue;" +
            body + "; xor esi, esi; add rsp, 0x28; ret; .seh_endproc");
  };
  EXPECT_THAT(funclet("sub rsp, 0x20; call rdx; add rsp, 0x20"), ElementsAre("clang-funclet-moves-rsp"));
  EXPECT_THAT(funclet("call rdx"), ElementsAre("new register-not-preserved.funclet"));
}

TEST(CompilerFailures, AreKnownOnlyWithWhatCausesThem) {
  const Compiler gcc;
  const std::string cause = "refusal.seh_handlerdata-used-outside-of-seh_proc-block";
  EXPECT_EQ(known_failure(cause, {&gcc, {"gcc"}, {"__attribute__((sysv_abi))"}}), "gcc-refuses-sysv-handler");
  EXPECT_EQ(known_failure(cause, {&gcc, {"gcc"}, {"void f();"}}), "");
}

TEST(TracedShrinking, ShowsOnlyValidProgramsAndKeepsOnlyWhatMatters) {
  size_t shrunk = 0;
  for (uint64_t index = 0; index < 12; ++index) {
    const traced::Program program = traced::generate(1, index, {true, true});
    const auto destroys_noisy = [](const traced::Program& candidate) {
      const traced::Prediction prediction = traced::predict(candidate);
      EXPECT_EQ(prediction.culprit, std::nullopt);
      return contains(prediction.output, "\n999 ");
    };
    if (destroys_noisy(program)) {
      EXPECT_EQ(name_constructs(traced::shrink(program, destroys_noisy)), "catch");
      ++shrunk;
    }
  }
  EXPECT_GT(shrunk, 0);
}

TEST(FramePrograms, AStoredSeedKeepsItsProgram) {
  uint64_t hash = 0;
  for (uint64_t index = 0; index < 20; ++index) {
    std::string text = frame_program(1, index).text;
    // The first release counted `b` down, which left -1 as the size of a later alloca.
    EXPECT_EQ(text.find("b--"), std::string::npos);
    replace_all(text, "for (word n = b; n; --n)", "while (b--)");
    for (const char letter : text) {
      hash = (hash * 31) + static_cast<uint8_t>(letter);
    }
  }
  EXPECT_EQ(hash, 0xef5574cfed6bceb5);
}

TEST(CompilerFailures, AreGroupedByWhatTheyHaveInCommon) {
  const auto classify = [](const std::string& output, bool is_valid = true) {
    const Failure failure = classify_failure({.output = output}, [&] { return is_valid; });
    return std::pair(failure.kind, failure.kind == Failure::kOther ? "" : failure.message);
  };
  using Expected = std::pair<Failure::Kind, std::string>;
  EXPECT_EQ(classify("a.c:3:9: internal compiler error: in pick, at x.cc:70\n"),
            Expected(Failure::kCrash, "in pick"));
  EXPECT_EQ(classify("during RTL pass: final\na.c:1:1: internal compiler error: Segmentation fault\n"),
            Expected(Failure::kCrash, "Segmentation fault in final"));
  EXPECT_EQ(classify("Stack dump:\n3.\tRunning pass 'All' on module 'a.c'.\n4.\tRunning pass 'Pick' on "
                     "function '@f3'\n"),
            Expected(Failure::kCrash, "in 'Pick'"));
  EXPECT_EQ(classify("a.s:9: Error: offset 24 of `f3' is odd\n"),
            Expected(Failure::kRefusal, "offset of is odd"));
  EXPECT_EQ(classify("a.c:1:1: error: expected ';'\n", false).first, Failure::kOther);
  EXPECT_EQ(classify("error: inline assembly requires more registers than available\n").first,
            Failure::kOther);
  EXPECT_EQ(classify("gcc: internal compiler error: Killed signal terminated program cc1\n").first,
            Failure::kOther);
}

TEST(LineReduction, KeepsBracesBalancedAndDropsWhatIsUnused) {
  const std::string text = R"(int used(int);
int unused(int);
int f(int a) {
  a += 1;
#ifdef _MSC_VER
  __try
#endif
  {
    if (a) {
      used(a);
    }
  }
#ifdef _MSC_VER
  __finally { a = 2; }
#endif
}
int g(int a) {
  f(a);
}
)";
  const auto still_fails = [](const std::string& candidate) {
    EXPECT_EQ(std::ranges::count(candidate, '{'), std::ranges::count(candidate, '}')) << candidate;
    return contains(candidate, "used(a)") && contains(candidate, "int used(");
  };
  EXPECT_EQ(reduce_lines(text, {.is_msvc = true, .still_fails = still_fails}),
            "int used(int);\nint f(int a) {\n  used(a);\n}\n");
}

TEST(Reports, LoseThePathsOfTheMachine) {
  EXPECT_EQ(
      without_paths(
          "/opt/bin/cc -I/usr/x --sysroot=/a/b/ ../w.sh '/tmp/u/p.c:3: at config/i386.cc' https://a/b // c"),
      "cc -Ix --sysroot=b/ w.sh 'p.c:3: at config/i386.cc' https://a/b // c");
}

}  // namespace
}  // namespace unspool::test
