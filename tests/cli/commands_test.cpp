#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

TEST_F(Cli, EveryCommandHasHelpWithExamplesAndIsInTheManual) {
  const std::string manual = must("unspool man-page");
  for (const std::string command : {"check", "explain", "dump", "merge", "diff", "campaign", "run",
                                    "generate", "extract", "minimize", "replay", "conformance"}) {
    EXPECT_THAT(must("unspool " + command + " --help"), HasSubstr("Examples:\n  unspool " + command));
    EXPECT_THAT(manual, HasSubstr(".SS " + command));
  }
}

TEST_F(Cli, CompletionOffersCommandsOptionsAndValues) {
  const auto offers = [this](const std::string& words) {
    return must("source <(unspool completion); COMP_WORDS=(unspool " + words +
                "); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _unspool; echo ${COMPREPLY[*]}");
  };
  EXPECT_EQ(offers("ex"), "explain extract export\n");
  EXPECT_EQ(offers("check --sh"), "--shard\n");
  EXPECT_EQ(offers("check --format s"), "sarif\n");
}

TEST_F(Cli, ExplainShowsTruthBesideTheAnswerAndThePath) {
  const Finished finished = shell("unspool explain sample.dll --function hot");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out,
              testing::ContainsRegex("> +[0-9a-f]+  jmp 0x[0-9a-f]+ +epilog  rsp\\+0x[0-9a-f]+ +rsp\\+0x8"));
  EXPECT_THAT(finished.out, HasSubstr("path: enters at"));
}

TEST_F(Cli, DumpDecodesCodesAndHandlerData) {
  EXPECT_THAT(must("unspool dump good.case"), HasSubstr("SAVE_XMM128 xmm15, 0x20"));
  EXPECT_THAT(must("unspool dump '" + kCorpus + "handler-lsda.case'"),
              testing::ContainsRegex("GCC LSDA\n +guards 0x[-0-9a-fx]+, lands at"));
}

TEST_F(Cli, GeneratedCasesRepeatFromTheirSeedAndReplay) {
  must("unspool generate --seed 7 --count 30 -o a; unspool generate --seed 7 --count 30 -o b; diff -r a b");
  EXPECT_EQ(must("unspool replay a"), "30 files replayed: 30 as recorded, 0 different\n");
}

TEST_F(Cli, ACrashFileBecomesAMinimizedCase) {
  const std::string faulty = " --unwinder 'plugin:" TESTS_DIR "/unwinders/planted/no-epilogs.so'";
  write("crash-1", std::string("\0\0\0\0\0\0\3\0\1\2\0\0\0\7", 14));
  EXPECT_EQ(status_of("unspool replay crash-1"), 0);
  EXPECT_EQ(status_of("unspool replay crash-1" + faulty), 1);
  EXPECT_THAT(must("unspool minimize crash-1 -o small.case" + faulty),
              testing::StartsWith("small.case: 3 of "));
  EXPECT_EQ(status_of("unspool replay small.case"), 0);
  EXPECT_EQ(status_of("unspool replay small.case" + faulty), 1);
}

TEST_F(Cli, ConformanceBlamesTheFeatureThatIsBroken) {
  const Finished finished = shell("unspool conformance --count 300 -o out --unwinder 'plugin:" TESTS_DIR
                                  "/unwinders/planted/rep-ret-unknown.so'");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, testing::ContainsRegex("\nrep-ret +FAIL"));
  EXPECT_EQ(must("ls out"), "rep-ret.case\n");
}

TEST_F(Cli, RunEndsWithTheResultAndTracesDispatch) {
  const std::string out = must("unspool run '" TESTS_DIR "/programs.dll' --entry catches_raise --trace");
  EXPECT_THAT(out, HasSubstr("calls __C_specific_handler"));
  EXPECT_THAT(out, testing::EndsWith("\nreturned 291\n"));
  EXPECT_EQ(status_of("unspool run bad.case --entry f"), 1);
  write("add.case", "unspool-case 1\nproc f\n8d 04 11 c3\nendp");
  EXPECT_THAT(must("unspool run add.case --entry f --arg 2 --arg -5"), testing::EndsWith("\nreturned -3\n"));
}

}  // namespace
}  // namespace unspool::test
