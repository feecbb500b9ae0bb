#include "emu/check/checker.h"

#include <fmt/format.h>

#include "decode/build/builder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Checker, FindsTheTwoFaultsOfTheSample) {
  const ModuleReport report = check(load_case(SAMPLE_DLL).module);
  EXPECT_NE(function_named(report, "hot").find(Rule::kJumpReadAsTailCall), nullptr);
  EXPECT_EQ(report.summary().wrong, 2);
  EXPECT_EQ(report.summary().correct, 240);
}

TEST(Checker, RaisesNoFalseAlarmInMingwsDlls) {
  for (const char* path : {ZLIB_DLL, LIBSTDCXX_DLL}) {
    const Module module = load_case(path).module;
    const ModuleReport report = check(module, {.jobs = 2});
    for (const FunctionReport& function : report.functions) {
      for (const Finding& finding : function.findings) {
        EXPECT_THAT(finding.rule, testing::AnyOf(Rule::kMissingTableEntry, Rule::kJumpReadAsTailCall))
            << path << ": " << function.name << ": " << finding.message;
      }
    }
    EXPECT_GT(report.summary().correct, module.table.size() / 2);
  }
}

TEST(Checker, SaysWhatAFindingBreaks) {
  const auto impact = [](const std::string& name) {
    return check(corpus_case(name).module).functions.at(0).findings.at(0).impact;
  };
  EXPECT_EQ(impact("vzeroupper-in-epilog"), Impact::kSampling);
  EXPECT_EQ(impact("bug-funclet-moves-rsp"), Impact::kExceptions);
}

TEST(Checker, AFunctionHasTheSameFindingsWhenItIsCheckedAlone) {
  const auto places = [](const FunctionReport& function) {
    std::map<Rule, std::vector<Rva>> by_rule;
    for (const Finding& finding : function.findings) {
      by_rule[finding.rule] = finding.rvas;
    }
    return by_rule;
  };
  for (const auto& file : std::filesystem::directory_iterator(kCorpus)) {
    const Case subject = load_case(file.path());
    for (const FunctionReport& function : check(subject.module, subject.with_convention({})).functions) {
      const CheckOptions options =
          subject.with_convention({.functions = {fmt::format("{:#x}", function.rva)}});
      EXPECT_THAT(check(subject.module, options).functions,
                  ElementsAre(testing::ResultOf(places, places(function))))
          << file.path();
    }
  }
}

TEST(Checker, AFindingKeepsThePathThatLedToIt) {
  const ModuleReport report = check(corpus_case("fault-in-switch-arm").module);
  EXPECT_THAT(report.functions.at(0).findings.at(0).path,
              ElementsAre(testing::Field(&Turn::kind, Turn::kBranchNotTaken),
                          testing::Field(&Turn::kind, Turn::kSwitchArm)));
}

/// Functions that keep only RBP, as Go's do.
Module careless_functions(int count) {
  Builder code;
  for (int index = 0; index < count; ++index) {
    code.proc_frame("f" + std::to_string(index));
    code.push_reg(kRbp);
    code.set_frame(kRbp, 0);
    code.endprolog();
    code.bytes({0x31, 0xdb, 0x5d, 0xc3});
    code.endp();
  }
  return std::move(code).finish().value();
}

TEST(Checker, OneCarelessFunctionIsABugAndManyAreAConvention) {
  EXPECT_EQ(result_of(careless_functions(3)), "wrong register-not-preserved at 0x1006");
  EXPECT_EQ(result_of(careless_functions(3), {.convention = Convention::kFramePointer}), "correct");
  EXPECT_EQ(result_of(careless_functions(100)), "correct");
  EXPECT_EQ(result_of(careless_functions(100), {.convention = Convention::kWindows}),
            "wrong register-not-preserved at 0x1006");
}

TEST(Rules, EachHasAnEntryInTheManualAndACaseInTheCorpus) {
  const std::string manual = read_text(SOURCE_DIR "/docs/rules.md");
  const std::string expectations = Sandbox().must("grep -h ^expect '" + kCorpus + "'*");
  for (const RuleInfo& rule : all_rules()) {
    EXPECT_THAT(manual, HasSubstr("`" + std::string(rule.name) + "`"));
    EXPECT_TRUE(blames_unwinder(rule.rule) || concerns_linking(rule.rule) ||
                rule.rule == Rule::kUnwinderLacksVersion3 ||
                expectations.find(rule.name) != std::string::npos)
        << rule.name;
  }
}

TEST(RealWine, ConfirmsTheBugsOfTheCorpus) {
  const std::vector<std::string> names = {"vzeroupper-in-epilog",
                                          "bug-xmm-offset-with-early-frame-register",
                                          "bug-push-after-frame-register",
                                          "bug-probe-without-entry",
                                          "bug-inline-assembly-moves-rsp",
                                          "bug-valgrind-request",
                                          "bug-funclet-moves-rsp",
                                          "bug-funclet-arguments-over-xmm-save",
                                          "bug-nop-in-epilog",
                                          "bug-push-before-probe",
                                          "bug-realign-in-prolog",
                                          "unsaved-register",
                                          "thunk-without-table",
                                          "handler-instead-of-codes",
                                          "frameless-code-in-body",
                                          "frame-register-clobbered",
                                          "code-save"};
  std::vector<Module> modules;
  std::vector<std::set<Rva>> ours;
  for (const std::string& name : names) {
    modules.push_back(corpus_case(name).module);
    const ModuleReport report = check(modules.back());
    ours.emplace_back();
    for (const Finding& finding : report.functions.at(0).findings) {
      ours.back().insert(finding.rvas.begin(), finding.rvas.end());
    }
  }
  EXPECT_EQ(Sandbox().wrong_under_wine(modules), ours);
}

}  // namespace
}  // namespace unspool::test
