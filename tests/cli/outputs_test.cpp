#include <fmt/format.h>

#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

TEST_F(Cli, TheNameOfTheOutputImpliesTheFormat) {
  must("for name in r.HTML r.json r.sarif r.sarif.json r.txt; do unspool check good.case -o $name; done");
  EXPECT_THAT(read("r.HTML"), HasSubstr("<script"));
  EXPECT_EQ(json_of("cat r.json")["schema"], 1);
  EXPECT_EQ(json_of("cat r.sarif")["version"], "2.1.0");
  EXPECT_EQ(read("r.sarif.json"), read("r.sarif"));
  must("unspool check good.case -o r.json --format text");
  EXPECT_EQ(read("r.json"), read("r.txt"));
}

TEST_F(Cli, ALongFolderIsPrintedOnce) {
  const std::string out = shell(
                              "d=a/folder/whose/path/is/rather/long; mkdir -p $d/other; cp bad.case "
                              "doubt.case $d; cp bad.case $d/other; "
                              "unspool check $d --all")
                              .out;
  EXPECT_THAT(out, testing::StartsWith("bad.case: f+0xe: error"));
  EXPECT_THAT(
      out, HasSubstr("\nbad.case, doubt.case, other/bad.case are in a/folder/whose/path/is/rather/long/\n"));
  EXPECT_EQ(out.find("rather"), out.rfind("rather"));
}

TEST_F(Cli, AnInterruptedRunLeavesNothingBehind) {
  // Opening the pipe for writing waits until the run has come that far. Job control lets SIGINT through.
  const auto left_by = [this](const std::string& command, const std::string& signal) {
    return must(
        fmt::format("set -m; rm -rf t o in; mkdir t o; mkfifo in; TMPDIR=$PWD/t {} & exec 3>in; "
                    "kill -{} $!; wait $! || true; find t o -mindepth 1",
                    command, signal));
  };
  EXPECT_EQ(left_by("unspool check in -o o/r.json", "INT"), "");
  EXPECT_EQ(left_by("unspool check in -o o/r.json", "TERM"), "");
  write("a.c", "");
  EXPECT_EQ(left_by("unspool diff a.c -o o/r.txt --cc \"sh -c 'cat $PWD/in'\"", "INT"), "");
}

TEST_F(Cli, SarifAddressesHaveTheirParent) {
  const nlohmann::json run = json_of("unspool check good.case doubt.case bad.case --format sarif")["runs"][0];
  const nlohmann::json& address = run["results"][1]["locations"][0]["physicalLocation"]["address"];
  const nlohmann::json& parent = run["addresses"][address["parentIndex"].get<size_t>()];
  EXPECT_EQ(parent["name"], "bad.case");
  EXPECT_EQ(parent["absoluteAddress"].get<uint64_t>() + address["relativeAddress"].get<uint64_t>(),
            address["absoluteAddress"]);
}

TEST_F(Cli, SarifHasWaivedResultsOnlyIfAsked) {
  write("quiet.txt", "*");
  const std::string check = "unspool check bad.case doubt.case --suppressions quiet.txt --format sarif";
  EXPECT_EQ(json_of(check)["runs"][0]["results"].dump(), "[]");
  EXPECT_EQ(json_of(check + " --include-waived")["runs"][0]["results"][0]["suppressions"][0]["kind"],
            "external");
}

TEST_F(Cli, SarifKeepsTheMostUrgentResultsThatGitHubTakes) {
  assemble("many.obj",
           ".rept 25001; 1: ret; 2:\n.section .pdata; .rva 1b, 2b, 3f; .text; .endr\n"
           ".section .xdata; 3: .byte 0x41, 0, 0, 0");
  must("unspool check many.obj bad.case -o r.sarif 2>note || test $? = 1");
  EXPECT_EQ(must("grep -o '\"ruleId\"' r.sarif | wc -l"), "25000\n");
  must("grep -q '\"ruleId\":\"instruction-in-epilog' r.sarif; grep -q '2 more are left out' r.sarif note");
}

TEST_F(Cli, TheActionKeepsItsInputsAsText) {
  must("cp bad.case -- '-$(touch x) b.case'");
  const std::string step =
      R"(GITHUB_OUTPUT=outputs INPUT_PROGRAM=unspool INPUT_PATHS=$'good.case\r\n\n-$(touch x) b.case\n' )"
      "INPUT_SARIF='my r.sarif' " SOURCE_DIR "/.github/action/check";
  const Finished finished = shell(step);
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, HasSubstr("./-$(touch x) b.case: f+0xe: error"));
  EXPECT_EQ(read("outputs"), "status=1\nhas-report=true\n");
  EXPECT_EQ(json_of("cat 'my r.sarif'")["runs"][0]["results"].size(), 1);
  write("quiet list", "*");
  must("test ! -e x; INPUT_SUPPRESSIONS='quiet list' INPUT_FAIL_ON='warning, unused-waiver' " + step);
}

}  // namespace
}  // namespace unspool::test
