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
  EXPECT_THAT(finished.err, HasSubstr("the import fopen is not provided (there are no files). "));
  EXPECT_THAT(finished.err, HasSubstr("Also missing: CreateThread, DeleteFileA of kernel32.dll"));
  EXPECT_FALSE(std::filesystem::exists(path("made")));
}

TEST_F(WholeProgram, ComputesMinGwsMathsAsAProcessorDoesAndDoesNotFailForItsAssembly) {
  const Finished finished = run_c(R"(#define __USE_MINGW_ANSI_STDIO 1
#include <math.h>
#include <stdio.h>
volatile double x = 0.1;
int main() {
  printf("%.17g %.3g %.6Lg %.18Lg ", fmod(1, x), remainder(1, x), log1pl(x * 1e-17L), expl(x * 10));
  printf("%g %g %g %g", pow(2.5, x), exp2(x), log2f(x), nearbyint(x));
  int quotient;
  remquo(x * 30, 1, &quotient);
  return quotient;
})",
                                  "--quiet");
  EXPECT_EQ(finished.status, 0) << finished.err;
  EXPECT_EQ(finished.out,
            "0.09999999999999995 -5.55e-17 1e-18 2.71828182845904524 1.09596 1.07177 -3.32193 0");
  EXPECT_THAT(finished.err, testing::EndsWith("returned 3\n"));
  EXPECT_THAT(finished.err, Not(HasSubstr("not exact")));
  EXPECT_THAT(run_c("int main() { return fetestexcept(4); }").out,
              HasSubstr("not exact: the program reads MXCSR"));
}

TEST_F(WholeProgram, RunsTrampolinesAndJumpsToOtherFrames) {
  const Finished finished = run_c(R"(void* buffer[5];
void apply(void (*f)(int)) { f(3); }
void leave(int n) { __builtin_alloca(n); __builtin_longjmp(buffer, 1); }
int main() {
  __label__ out;
  int k = 4;
  void add(int x) { k += x; goto out; }
  if (!__builtin_setjmp(buffer)) apply(leave);
  apply(add);
out:
  return k;
})");
  EXPECT_EQ(finished.status, 0) << finished.out;
  EXPECT_THAT(finished.out, testing::EndsWith("such as __builtin_longjmp\nreturned 7\n"));
  EXPECT_THAT(run_c("int main() { char code[] = {0xc3}; ((void (*)())code)(); }").out,
              HasSubstr("access violation executing"));
}

TEST_F(WholeProgram, AnObjectHasLocalStaticsAndIsToldThatThreadLocalsNeedLinking) {
  write("a.cpp", "int n; int f() { KIND int x = ++n; return x; } int main() { return f() + f() + 10 * n; }");
  const std::string build = CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -c a.cpp -o a.obj -DKIND=";
  EXPECT_THAT(must(build + "static && unspool run a.obj"), testing::EndsWith("returned 12\n"));
  EXPECT_THAT(shell(build + "thread_local && unspool run a.obj").err, HasSubstr("must be linked first"));
}

TEST_F(WholeProgram, HasDatesAnEnvironmentAndTestsOfPointers) {
  const Finished finished = run_c(R"(char *getenv(), *_ctime64();
int main() {
  long long time = 86400 * 40;
  _putenv("Name=value");
  printf("%s %d %d %d %s", getenv("NAME"), IsBadReadPtr(&time, 8LL), IsBadReadPtr(8LL, 1LL),
         IsBadWritePtr(main, 1LL), _ctime64(&time));
})",
                                  "--quiet");
  EXPECT_EQ(finished.out, "value 0 1 1 Tue Feb 10 00:00:00 1970\n");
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
