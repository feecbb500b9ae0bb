#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

TEST_F(Cli, AFindingReadsLikeACompilerError) {
  const Finished finished = shell("unspool check bad.case");
  EXPECT_EQ(finished.status, 1);
  EXPECT_EQ(finished.err, "");
  EXPECT_THAT(
      finished.out,
      testing::StartsWith(
          R"(bad.case: f+0xe: error: `vzeroupper` inside the epilog hides it from the unwinder [instruction-in-epilog]
    1005  mov ebx, 0x1
    100a  add rsp, 0x20
  > 100e  pop rbx       caller's RSP is rsp+0x10, the tables give rsp+0x30
  > 100f  vzeroupper    caller's RSP is rsp+0x8, the tables give rsp+0x30
    1012  ret
  breaks: profilers, debuggers and thread suspension (exceptions are not affected)
  fix: move `vzeroupper` before `add rsp, 0x20`
)"));
}

TEST_F(Cli, OnlyErrorsFailUnlessMoreIsAskedFor) {
  EXPECT_EQ(status_of("unspool check good.case doubt.case warning.case"), 0);
  EXPECT_EQ(status_of("unspool check warning.case --fail-on warning"), 1);
  EXPECT_EQ(status_of("unspool check doubt.case --fail-on warning"), 0);
  EXPECT_EQ(status_of("unspool check doubt.case --fail-on warning,inconclusive"), 1);
}

TEST_F(Cli, BadInputGetsOneLineThatNamesTheCause) {
  must(": >empty.dll; head -c 2000 sample.dll >cut.dll; mkdir nothing");
  expect_refusal("unspool check empty.dll", "empty.dll: the file is empty");
  expect_refusal("unspool check cut.dll", "truncated");
  expect_refusal("unspool check /bin/sh", "ELF");
  expect_refusal("unspool check missing.dll", "No such file");
  expect_refusal("unspool check nothing", "there is no x64 image");
  expect_refusal("unspool check good.case --function nobody", "no function matches nobody");
  expect_refusal("unspool check good.case --jobs 0", "--jobs");
  expect_refusal("unspool check good.case --shard 3/2", "--shard takes I/N");
}

TEST_F(Cli, OneBadFileDoesNotCostTheRestOfAFolder) {
  must(
      "mkdir 'd \xc3\xa9'; cp sample.dll 'd \xc3\xa9/Z.SYS'; head -c 2000 sample.dll >'d \xc3\xa9/cut.dll'; "
      "echo hi >'d \xc3\xa9/notes.txt'");
  const nlohmann::json report = json_of("unspool check 'd \xc3\xa9' --format json");
  EXPECT_EQ(report["errors"].size(), 1);
  EXPECT_EQ(report["skipped"].size(), 1);
  EXPECT_EQ(report["summary"]["wrong"], 2);
  EXPECT_EQ(report["functions"][0]["file"], "d \xc3\xa9/Z.SYS");
}

TEST_F(Cli, TheReportIsTheSameForAnyNumberOfJobs) {
  const std::string one = shell("unspool check sample.dll --format json --jobs 1").out;
  EXPECT_THAT(one, HasSubstr("jump-read-as-tail-call"));
  EXPECT_TRUE(one == shell("unspool check sample.dll --format json --jobs 5").out);
}

TEST_F(Cli, MergedShardsEqualTheWholeReport) {
  const std::string whole = shell("unspool check *.case *.dll --format json").out;
  shell("for i in 1 2 3; do unspool check *.case *.dll --format json --shard $i/3 -o $i.json; done");
  const Finished merged = shell("unspool merge 3.json 1.json 2.json");
  EXPECT_EQ(merged.status, 1);
  EXPECT_TRUE(merged.out == whole);
  expect_refusal("unspool merge 1.json 3.json", "shard 2 of 3 is missing");
  expect_refusal("unspool merge 1.json 1.json 2.json 3.json", "given twice");
  expect_refusal("unspool merge good.case", "not a whole report");
}

TEST_F(Cli, WithABaselineOnlyNewFindingsFail) {
  must("unspool check sample.dll --write-baseline known.txt");
  must("sed 's/$/\\r/' known.txt | iconv -t UTF-16 >windows.txt");
  EXPECT_EQ(status_of("unspool check sample.dll --baseline known.txt"), 0);
  EXPECT_EQ(status_of("unspool check sample.dll --baseline windows.txt"), 0);
  EXPECT_EQ(status_of("unspool check sample.dll bad.case --baseline known.txt"), 1);
  expect_refusal("unspool check sample.dll --baseline good.case", "good.case:1:1: a baseline starts with");
}

// Users have stored this file, so its fingerprints must keep matching.
TEST_F(Cli, ABaselineOfVersion1StillMatchesAndSurvivesARelink) {
  write("known.txt",
        "unspool-baseline 1\n8c00abf681b3de98 instruction-in-epilog f\n243ab99817ae7a36 missing-table-entry "
        "-\n");
  must("sed 's/^code 0x1000/code 0x7000/' bad.case >moved.case");
  EXPECT_EQ(status_of("unspool check bad.case moved.case sample.dll --function f --baseline known.txt"), 0);
  EXPECT_THAT(shell("unspool check sample.dll --baseline known.txt").out,
              HasSubstr("1 finding suppressed or in the baseline"));
}

TEST_F(Cli, SuppressionsMatchByRuleFunctionAndFile) {
  const auto status_with = [this](const std::string& line) {
    write("quiet.txt", "\xef\xbb\xbf# why\r\n" + line + "\r\n");
    return status_of("unspool check bad.case --suppressions quiet.txt");
  };
  EXPECT_EQ(status_with("instruction-in-epilog"), 0);
  EXPECT_EQ(status_with("* f BAD.*"), 0);
  EXPECT_EQ(status_with("* 0x1000"), 0);
  EXPECT_EQ(status_with("* g"), 1);
  EXPECT_EQ(status_with("* f other.dll"), 1);
  EXPECT_EQ(status_with("prolog-mismatch"), 1);
  EXPECT_EQ(status_with("no-such-rule"), 2);
}

TEST_F(Cli, UnderAMemoryCapItRunsFewerJobsOrRefuses) {
  if (status_of("ulimit -v 1500000; unspool --version") != 0) {
    GTEST_SKIP() << "ASan cannot start under a cap";
  }
  EXPECT_EQ(shell("ulimit -v 1500000; unspool check sample.dll --jobs 8").out,
            shell("unspool check sample.dll").out);
  expect_refusal("ulimit -v 500000; unspool check sample.dll", "out of memory");
  expect_refusal("truncate -s 5G big.dll; ulimit -v 500000; unspool check big.dll", "at most 4 GiB");
}

TEST_F(Cli, AnOutputFileIsReplacedWholeOrNotAtAll) {
  write("report.json", "old");
  expect_refusal("ulimit -f 4; unspool check sample.dll --format json -o report.json",
                 "report.json: cannot be written");
  EXPECT_EQ(read("report.json"), "old");
  EXPECT_THAT(must("ls -A"), Not(HasSubstr(".tmp")));
  expect_refusal("unspool check good.case >/dev/full", "No space left");
}

}  // namespace
}  // namespace unspool::test
