#include <fmt/format.h>

#include "fuzz/cases/extract.h"
#include "fuzz/cases/minimize.h"
#include "fuzz/cases/replay.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Corpus, EveryCaseGivesItsResult) {
  FuzzSession session;
  size_t cases = 0;
  for (const auto& entry : std::filesystem::directory_iterator(kCorpus)) {
    EXPECT_EQ(replay(entry.path(), as_bytes(read_text(entry.path())), nullptr, session).value().difference,
              "")
        << entry.path();
    ++cases;
  }
  EXPECT_GE(cases, 60);
}

TEST(Replay, NoticesAnotherResult) {
  FuzzSession session;
  EXPECT_EQ(
      replay("a.case", as_bytes("unspool-case 1\nexpect correct\nproc f\n53 5b c3\nendp"), nullptr, session)
          .value()
          .difference,
      "expected correct; got wrong missing-table-entry at 0x1001");
}

TEST(Replay, ACaseOutlivesNewWarningsButNotTheLossOfOne) {
  const Expectation written{Verdict::kWrong, {{Rule::kPrologMismatch, 0x1000}}};
  for (const RuleInfo& rule : all_rules()) {
    Expectation later = written;
    later.causes.push_back({rule.rule, 0x1000});
    const bool is_listed = rule.rule == Rule::kPrologMismatch;
    EXPECT_EQ(written.is_met_by(later), is_listed || rule.level == Level::kWarning) << rule.name;
    EXPECT_EQ(later.is_met_by(written), is_listed) << rule.name;
  }
}

TEST(Extract, EachFunctionOfARealDllGivesTheSameResultAlone) {
  const Case zlib = load_case(ZLIB_DLL);
  Checker checker;
  for (const FunctionReport& function : checker.check(zlib.module).functions) {
    const Extraction extraction = extract(zlib, fmt::format("{:#x}", function.rva), checker).value();
    EXPECT_TRUE(extraction.is_faithful) << function.rva;
    EXPECT_EQ(result_of(read_case(as_bytes(write_case(extraction.result))).value().module),
              extraction.result.expected->text())
        << function.rva;
  }
}

TEST(Minimize, ShrinksAFaultAndKeepsItsRule) {
  Checker checker;
  const Minimized small =
      minimize(extract(load_case(SAMPLE_DLL), "hot", checker).value().result, {}, checker).value();
  EXPECT_GT(small.instructions_before, 100);
  EXPECT_LE(small.instructions_after, 10);
  EXPECT_THAT(result_of(small.result.module), testing::StartsWith("wrong jump-read-as-tail-call at"));
}

TEST(Minimize, LeavesAFunctionThatReturns) {
  Checker checker;
  const Minimized small = minimize(corpus_case("code-offset-late"), {}, checker).value();
  EXPECT_THAT(write_case(small.result), HasSubstr("  ret\n"));
}

TEST(Minimize, KeepsTheFindingOfEveryCorpusCase) {
  Checker checker;
  for (const auto& entry : std::filesystem::directory_iterator(kCorpus)) {
    const Case subject = load_case(entry.path());
    const Result<Minimized> small = minimize(subject, {}, checker);
    ASSERT_EQ(small.has_value(), !subject.expected->causes.empty()) << entry.path();
    if (small) {
      EXPECT_THAT(result_of(read_case(as_bytes(write_case(small->result))).value().module),
                  HasSubstr(info(small->rule).name))
          << entry.path();
    }
  }
}

}  // namespace
}  // namespace unspool::test
