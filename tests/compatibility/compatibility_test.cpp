// The folder beside this file has what the first release wrote or offered. Its samples must never be changed.
#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

class FirstRelease : public Cli {
 protected:
  FirstRelease() { must("cp '" SOURCE_DIR "/tests/compatibility/0.1.0'/* ."); }
  void assemble_code() const { must("x86_64-w64-mingw32-as code.s -o code.obj"); }
};

TEST_F(FirstRelease, ItsCasesReplay) {
  EXPECT_EQ(must("unspool replay extracted.case minimized.case generated.case"),
            "3 files replayed: 3 as recorded, 0 different\n");
}

TEST_F(FirstRelease, ItsWaiversWaiveAlsoAfterARename) {
  assemble_code();
  EXPECT_EQ(status_of("unspool check code.obj"), 1);
  must(
      "cp code.obj other.obj; unspool check code.obj --suppressions suppressions.txt --fail-on "
      "unused-waiver");
  EXPECT_EQ(status_of("unspool check code.obj --baseline baseline.txt --fail-on unused-waiver"), 0);
  EXPECT_EQ(status_of("unspool check other.obj --baseline baseline.txt"), 0);
  // Beside the file that it names, it is not for another file's static function.
  EXPECT_EQ(status_of("unspool check code.obj other.obj --baseline baseline.txt"), 1);
}

TEST_F(FirstRelease, ItsShardsMergeAndItsFieldsAreStillWritten) {
  assemble_code();
  const nlohmann::json old = nlohmann::json::parse(read("merged.json"));
  EXPECT_EQ(status_of("unspool merge shard-*.json -o again.json"), 1);
  EXPECT_EQ(json_of("cat again.json")["functions"], old["functions"]);
  const nlohmann::json now = json_of("unspool check code.obj generated.case --format json").flatten();
  const nlohmann::json fields = old.flatten();
  for (const auto& [field, value] : fields.items()) {
    ASSERT_TRUE(now.contains(field)) << field;
    const bool is_prose = field.ends_with("/fix") || field.ends_with("/message");
    EXPECT_TRUE(is_prose || now[field] == value) << field;
  }
}

TEST_F(FirstRelease, ItsCampaignIsResumed) {
  assemble_code();
  const Finished finished = shell(
      "mkdir bugs; cp journal.txt bugs; PATH=$PWD:$PATH; "
      "unspool campaign --no-csmith --seed 1 --count 3 --cc stand-in-gcc -o bugs");
  EXPECT_EQ(finished.status, 1) << finished.err;
  EXPECT_THAT(read("bugs/journal.txt"), testing::StartsWith(read("journal.txt") + "2 "));
  EXPECT_EQ(must("wc -l <bugs/journal.txt"), "4\n");
}

TEST_F(FirstRelease, ItsFuzzInputsKeepTheirMeaning) {
  const auto content_of = [this](const std::string& name) {
    const Module module = load_case(path(name)).module;
    std::string bytes;
    for (const Section& section : module.sections) {
      bytes += as_text(section.data);
    }
    return std::pair(bytes, module.table);
  };
  for (const std::string target : {"generated", "mutated", "raw", "files", "dispatch"}) {
    must("t=" + target +
         "; base64 -d fuzz-$t.base64 >input; unspool replay input --target $t; "
         "unspool extract input --target $t -o now.case");
    EXPECT_TRUE(content_of("now.case") == content_of("fuzz-" + target + ".case")) << target;
  }
}

TEST_F(FirstRelease, ItsPlugInPassesAndIsCaughtWhenWrong) {
  must(
      "cc -shared -fPIC -I. plugin.c -o right.so; sed 's/first == 0xc3/0/' plugin.c "
      "| "
      "cc -shared -fPIC -I. -x c - -o wrong.so");
  EXPECT_EQ(status_of("unspool conformance --count 40 --unwinder plugin:./right.so"), 0);
  EXPECT_EQ(status_of("unspool conformance --count 40 --unwinder plugin:./wrong.so"), 1);
}

TEST_F(FirstRelease, AProgramForItsHeadersPrintsTheSame) {
  EXPECT_EQ(must("'" TESTS_DIR "/first_release_program'"), read("program.txt"));
}

}  // namespace
}  // namespace unspool::test
