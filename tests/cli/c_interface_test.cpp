#include <fmt/format.h>

#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

const std::string kHost = "'" TESTS_DIR "/c_host' ";
const std::string kExamples = "'" SOURCE_DIR "/docs/examples'";

class CInterface : public Cli {
 protected:
  /// Installs it in the sandbox, and gives the settings that a user of that prefix needs.
  std::string install() const {
    must("cmake --install '" TESTS_DIR "/..' --component c --prefix \"$PWD/usr\"");
    return "export PKG_CONFIG_PATH=$(dirname $(find $PWD/usr -name unspool.pc)); "
           "export LD_LIBRARY_PATH=$(pkg-config --variable=libdir unspool); ";
  }
  /// A program without a sanitizer cannot load a library with one.
  bool is_sanitized() const {
    return status_of("nm -D '" TESTS_DIR "/../libunspool.so' | grep -q __asan") == 0;
  }
};

TEST_F(CInterface, ItExportsOnlyItsFunctions) {
  EXPECT_EQ(must("nm -D --defined-only '" TESTS_DIR "/../libunspool.so' | awk '$2 != \"A\" { print $3 }' | "
                 "sed 's/@.*//' | xargs"),
            "unspool_check_buffer unspool_check_file unspool_free unspool_repair_buffer unspool_repair_file "
            "unspool_version\n");
  EXPECT_EQ(must(kHost + "version"), must("unspool --version"));
}

TEST_F(CInterface, ItsReportIsTheProgramsAndItLeavesNoTrace) {
  // This name is demangled by another program, if that is installed.
  write("d/name.case", "unspool-case 1\nproc \"?f@@YAXXZ\"\n53 5b c3\nendp");
  must("cp *.case d; printf MZ >d/cut.dll; tar czf d/a.tgz bad.case");
  const Finished finished = shell(kHost + "check d");
  EXPECT_EQ(finished.status, 2);
  EXPECT_EQ(finished.err, "");
  EXPECT_EQ(finished.out, shell("unspool check d --format json").out);
  EXPECT_EQ(status_of(kHost + "check good.case"), 0);
  EXPECT_EQ(status_of("trap '' CHLD; timeout 30 " + kHost + "check d/name.case"), 1);
}

TEST_F(CInterface, ItRepairsAsTheProgramDoes) {
  const std::string report = must(kHost + "repair bad.case mine.case");
  must("unspool repair bad.case -o own.case; cmp mine.case own.case");
  EXPECT_EQ(nlohmann::json::parse(report)["summary"],
            json_of("unspool check own.case --format json")["summary"]);
  EXPECT_THAT(shell(kHost + "repair bad.case no/where").out, HasSubstr("no/where: cannot be written"));
}

TEST_F(CInterface, ThreadsWithSmallStacksGetTheSameReport) {
  const Finished finished = shell(kHost + "threads");
  EXPECT_EQ(finished.status, 1);
  EXPECT_EQ(nlohmann::json::parse(finished.out)["functions"][0]["verdict"], "wrong");
}

TEST_F(CInterface, MisuseAndLimitsAreErrorsInTheReport) {
  const Finished finished = shell(kHost + "misuse");
  EXPECT_EQ(finished.status, 7 * 2);
  EXPECT_THAT(finished.out, HasSubstr("the entry point 0x64 is outside the 5 bytes of code"));
  EXPECT_THAT(shell("(ulimit -f 0; " + kHost + "repair bad.case a.case) | cat").out,
              HasSubstr("File too large"));
  for (const std::string cap : {"-v", "-d"}) {
    if (!is_sanitized()) {
      EXPECT_THAT(shell(fmt::format("ulimit {} 500000; {}check good.case", cap, kHost)).out,
                  HasSubstr("out of memory under the memory cap of 488 MiB"));
    }
  }
}

TEST_F(CInterface, TheCExampleBuildsWithPkgConfig) {
  if (is_sanitized()) {
    GTEST_SKIP() << "the library is sanitized";
  }
  const std::string out = must(install() + "cc -std=c99 -Wall -Wextra -Werror -pedantic " + kExamples +
                               "/check_jit.c $(pkg-config --cflags --libs unspool); ./a.out");
  EXPECT_THAT(out, HasSubstr(R"("rule":"prolog-mismatch")"));
  EXPECT_THAT(out, testing::EndsWith("own tables: status 1\nnew tables: status 0\n"));
}

TEST_F(CInterface, ThePythonExampleRuns) {
  if (is_sanitized() || status_of("command -v python3") != 0) {
    GTEST_SKIP() << "python3 is not installed, or the library is sanitized";
  }
  EXPECT_EQ(must(install() + "python3 " + kExamples + "/check_jit.py bad.case"),
            "both codes: 0 wrong\nno code for the push: 1 wrong prolog-mismatch\n"
            "bad.case: 1 wrong instruction-in-epilog\n");
}

TEST_F(CInterface, TheRustExampleRuns) {
  if (is_sanitized() || status_of("command -v rustc") != 0) {
    GTEST_SKIP() << "rustc is not installed, or the library is sanitized";
  }
  EXPECT_THAT(must(install() + "rustc --edition 2021 -D warnings " + kExamples +
                   "/check_jit.rs $(pkg-config --libs-only-L unspool); ./check_jit"),
              HasSubstr(R"("verdict":"wrong")"));
}

TEST_F(CInterface, CodeFromXbyakGetsItsTables) {
  if (!std::filesystem::exists(TESTS_DIR "/check_xbyak")) {
    GTEST_SKIP() << "Xbyak is not installed";
  }
  EXPECT_EQ(must("'" TESTS_DIR "/check_xbyak'"), "no tables: status 1\n1 row: status 0\n");
}

}  // namespace
}  // namespace unspool::test
