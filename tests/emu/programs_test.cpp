// Whole programs, run from their start. tests/bench/compare-with-wine holds all of them against Wine.
#include <fmt/format.h>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

const std::string kProgramSources = SOURCE_DIR "/tests/emu/programs/";

class WholeProgram : public testing::Test, protected Sandbox {
 protected:
  Finished run_c(const std::string& source, const std::string& options = "") {
    write("a.c", source);
    must("x86_64-w64-mingw32-gcc -w -fpermissive a.c -o a.exe");
    return shell("unspool run a.exe " + options);
  }
};

TEST_F(WholeProgram, PrintsAndReturnsWhatItDoesUnderWine) {
  // The last is C++ for the msvc target too, on Wine's vcruntime140.dll.
  const Finished finished = shell(fmt::format(
      "CLANGS= {0} {1} {2}hosted/{{integers,reals,vectored}}.c && GCCS= CLANGS={3} {0} {1} "
      "{2}bare/rethrow.cpp",
      SOURCE_DIR "/tests/bench/compare-with-wine", UNSPOOL_PROGRAM, kProgramSources, CLANG_PROGRAM));
  EXPECT_THAT(finished.out, HasSubstr("3 programs: 3 builds are the same, and 0 differ"));
  EXPECT_THAT(finished.out, HasSubstr("1 programs: 2 builds are the same, and 0 differ"));
}

TEST_F(WholeProgram, RunsOnTheDllsThatItIsGivenAndNamesThoseThatItLacks) {
  must("x86_64-w64-mingw32-g++ " + kProgramSources + "bare/destructors.cpp -o a.exe");
  const Finished finished = shell("unspool run a.exe --dll " LIBSTDCXX_DLL
                                  " --dll $(x86_64-w64-mingw32-gcc -print-file-name=libgcc_s_seh-1.dll)");
  EXPECT_EQ(finished.status, 0);
  EXPECT_THAT(finished.out, testing::StartsWith("+9\n+3\n+2\n+1\n+0\n-0\n-1\n-2\n-3\n-9\n"));
  EXPECT_THAT(finished.out, testing::EndsWith("returned 5\n"));
  EXPECT_THAT(shell("unspool run a.exe").err, HasSubstr("(--dll can load libstdc++-6.dll). Also missing: "));
  EXPECT_THAT(shell("unspool run a.exe --dll a.exe").err, HasSubstr("a.exe: a program, not a DLL"));
  EXPECT_THAT(shell("unspool run " ZLIB_DLL).err, HasSubstr("a DLL has no start"));
}

TEST_F(WholeProgram, AnObjectStartsAtItsConstructorsAndThenMain) {
  must("x86_64-w64-mingw32-gcc -c " + kProgramSources + "hosted/exits.c -o a.obj");
  EXPECT_THAT(must("unspool run a.obj"), testing::MatchesRegex("before\nsecond\nfirst\n.*returned 42\n"));
}

TEST_F(WholeProgram, NamesEveryMissingImportAndTouchesNoFile) {
  const Finished finished =
      run_c(R"(int main() { fopen("made", "w"); CreateThread(); return DeleteFileA("a.c"); })");
  EXPECT_EQ(finished.status, 2);
  EXPECT_THAT(finished.err, HasSubstr("the import fopen is not provided. "));
  EXPECT_THAT(finished.err, HasSubstr("Also missing: CreateThread, DeleteFileA of kernel32.dll"));
  EXPECT_FALSE(std::filesystem::exists(path("made")));
}

TEST_F(WholeProgram, DoesNotFailForTheFaultsOfMinGwsOwnLibrary) {
  const Finished finished =
      run_c("double exp(double); volatile double x = 2.5; int main() { return exp(x); }");
  EXPECT_EQ(finished.status, 0) << finished.out;
  EXPECT_THAT(finished.out, testing::EndsWith("returned 12\n"));
}

TEST_F(WholeProgram, EndsAtEachBudget) {
  EXPECT_THAT(run_c("int main() { for (;;) malloc(1 << 20); }").err,
              HasSubstr("the budget of 256 MiB of memory is used up"));
  EXPECT_THAT(run_c(R"(int main() { printf("%*d", 2000000000, 1); })").err,
              HasSubstr("the budget of 50000000 instructions"));
  EXPECT_THAT(run_c("int main() { Sleep(-1); }").err, HasSubstr("waits for another thread"));
}

TEST_F(WholeProgram, ItsTextStaysTextAndItsWildPointersAreItsOwn) {
  const Finished finished = run_c(R"(int main() { printf("\033[2J\t%s\n", "a"); printf("%s", 8); })");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, testing::StartsWith("\\x1b[2J\ta\n"));
  EXPECT_THAT(finished.out, HasSubstr("access violation reading 0x8"));
}

}  // namespace
}  // namespace unspool::test
