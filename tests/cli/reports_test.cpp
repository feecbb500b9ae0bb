#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

TEST_F(Cli, JsonHasTheDocumentedFields) {
  const nlohmann::json report = json_of("unspool check bad.case doubt.case --format json");
  EXPECT_EQ(report["schema"], 1);
  EXPECT_EQ(report["summary"].dump(),
            R"({"bytes":{"checked":38,"data":0,"dead":0,"padding":0,"unknown":6},)"
            R"("correct":0,"functions":2,"inconclusive":1,"instructions":17,"wrong":1})");
  const nlohmann::json& function = report["functions"][0];
  EXPECT_EQ(function["file"], "bad.case");
  EXPECT_EQ(function["name"], "f");
  EXPECT_EQ(function["rva"], 4096);
  EXPECT_EQ(function["has_table"], true);
  EXPECT_EQ(function["verdict"], "wrong");
  EXPECT_EQ(function["findings"][0]["rule"], "instruction-in-epilog");
  EXPECT_EQ(function["findings"][0]["level"], "error");
  EXPECT_EQ(function["findings"][0]["rvas"].dump(), "[4110,4111]");
  EXPECT_THAT(report["functions"][1]["reason"].dump(), HasSubstr("no instruction that unspool knows"));
}

TEST_F(Cli, SarifHasRuleHelpAddressesAndFingerprints) {
  const nlohmann::json report = json_of("mv bad.case 'a b.case'; unspool check 'a b.case' --format sarif");
  EXPECT_EQ(report["version"], "2.1.0");
  const nlohmann::json& result = report["runs"][0]["results"][0];
  const nlohmann::json& rule =
      report["runs"][0]["tool"]["driver"]["rules"][result["ruleIndex"].get<size_t>()];
  EXPECT_EQ(rule["id"], "instruction-in-epilog");
  EXPECT_THAT(rule["help"]["text"].dump(), HasSubstr("To fix"));
  EXPECT_EQ(result["locations"][0]["physicalLocation"]["address"]["relativeAddress"], 0x100e);
  EXPECT_EQ(result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"], "a%20b.case");
  EXPECT_TRUE(result["partialFingerprints"].contains("unspool/v1"));
}

TEST_F(Cli, NamesFromABinaryStayText) {
  write("name.case", "unspool-case 1\nproc \"</script><img>\\x1b[2J\\xff\"\n53 5b c3\nendp");
  EXPECT_THAT(shell("unspool check name.case").out, HasSubstr(R"(</script><img>\x1b[2J\xff)"));
  EXPECT_EQ(json_of("unspool check name.case --format json")["functions"][0]["name"],
            "</script><img>\x1b[2J\xef\xbf\xbd");
  const std::string page = shell("unspool check name.case --format html").out;
  EXPECT_THAT(page, HasSubstr(R"(\u003c/script>\u003cimg>)"));
  EXPECT_THAT(page, Not(HasSubstr("<img")));
}

TEST_F(Cli, ManyFindingsOfOneKindTakeAFewLines) {
  const Finished finished = shell("for i in $(seq 200); do cp bad.case $i.bad; done; unspool check *.bad");
  EXPECT_THAT(finished.out, HasSubstr("199 more functions with [instruction-in-epilog]"));
  EXPECT_LT(std::ranges::count(finished.out, '\n'), 20);
}

}  // namespace
}  // namespace unspool::test
