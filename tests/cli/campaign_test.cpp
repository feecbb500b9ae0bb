#include "fuzz/compilers/examiner.h"
#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

TEST_F(Cli, AReductionKeepsWhatItHasAtItsLimitAndServesOtherCompilers) {
  // In place of C-Vise: it shrinks the program once, and then goes on for ever.
  write("cvise", R"(#!/bin/sh
for source; do :; done
echo 'typedef float v __attribute__((vector_size(32))); void g(void); void f(v* p) { g(); *p += *p; }' >$source
echo ran >>"$(dirname "$0")/runs"
sleep 100)");
  const std::string cc = " --cc '" CLANG_PROGRAM " --target=x86_64-w64-windows-gnu -mavx2 -mno-apxf'";
  const Finished campaign = shell(
      "chmod +x cvise; PATH=$PWD:$PATH; unspool campaign --only frames --no-csmith --seed 1 --count 3 -o "
      "bugs --reduce "
      "--reduce-time 1" +
      cc + cc);
  EXPECT_THAT(campaign.out, HasSubstr("-gnu.instruction-in-epilog.vzeroupper: reduced to 1 line"));
  EXPECT_THAT(campaign.out, HasSubstr("-gnu-2.instruction-in-epilog.vzeroupper: reduced to 1 line"));
  EXPECT_EQ(read("runs"), "ran\n");
}

TEST_F(Cli, ACampaignLeavesBugFoldersAndResumesWhereItWasCut) {
  const std::string campaign = "unspool campaign --only frames --no-csmith --seed 1 --cc '" CLANG_PROGRAM
                               " --target=x86_64-w64-windows-gnu -mavx2 -mno-apxf'";
  EXPECT_EQ(status_of(campaign + " --count 3 -o whole"), 1);
  shell(campaign + " --count 2 -o resumed; truncate -s -3 resumed/journal.txt; " + campaign +
        " --count 3 -o resumed");
  EXPECT_EQ(read("resumed/journal.txt"), read("whole/journal.txt"));
  shell(campaign + " --count 3 --shard 1/2 -o shards; " + campaign + " --count 3 --shard 2/2 -o shards");
  EXPECT_EQ(must("sort -u shards/journal-*"), must("sort -u whole/journal.txt"));
  expect_refusal(campaign + " --cc x86_64-w64-mingw32-gcc --count 1 -o whole",
                 "another seed or other compilers");

  const std::string enter = "cd whole/*-gnu.instruction-in-epilog.vzeroupper; ";
  EXPECT_THAT(
      must(enter + "cat explanation.txt; unspool replay minimized.case function.case; ./interesting.sh"),
      HasSubstr("[instruction-in-epilog]"));
  EXPECT_EQ(
      status_of(
          enter +
          "for source in program.c*; do echo 'int f(void) { return 0; }' >$source; done; ./interesting.sh"),
      1);
}

/// A compiler that does `fault` first, with the source's path in $source.
std::string faulty_gcc(const std::string& fault) {
  return "#!/bin/sh\nfor word; do case $word in *.c | *.cpp) source=$word ;; esac; done\n"
         "if [ -n \"$source\" ]; then\n" +
         fault + "\nfi\nexec x86_64-w64-mingw32-gcc \"$@\"\n";
}

TEST_F(Cli, ACampaignCatchesWrongCodeByRunningItAndEndsInAReport) {
  // At any level of optimisation, its `catch (...)` only catches an int.
  write("tools/cc", faulty_gcc(R"(sed -i 's/catch (\.\.\.)/catch (int)/' "$source")"));
  const Finished finished = shell(
      "chmod +x tools/cc; unspool campaign --only traced --seed 1 --count 50 --stop-on-new -o bugs --cc "
      "$PWD/tools/cc");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, HasSubstr("bugs/cc.wrong-output.catch  new"));
  EXPECT_THAT(finished.out, Not(HasSubstr("50 programs")));
  const std::string report = read("bugs/cc.wrong-output.catch/report.md");
  EXPECT_THAT(report, HasSubstr("\ncc -c reduced.cpp -o program.obj\n"));
  EXPECT_THAT(report, testing::ContainsRegex("try \\{\n +throw [^\n]*\n +\\} catch \\(\\.\\.\\.\\)"));
  EXPECT_THAT(report, HasSubstr("Under Wine, on a real processor, it goes wrong at the same line"));
  EXPECT_THAT(report,
              testing::StartsWith(
                  "# [Windows x64] Wrong code: The program dies before it reaches a `catch` block\n"));
  EXPECT_EQ(shell("grep -rlF -e $PWD -e /tmp/ bugs/*/").out, "");
}

TEST_F(Cli, TheStepsOfAReportBuildItsProgramForTheMsvcTarget) {
  write("cc", R"(#!/bin/sh
for word; do case $word in *program.c* | reduced.c*) sed -i 's/show(1000, v)/show(1000, 5)/' "$word" ;; esac; done
exec )" CLANG_PROGRAM R"( "$@")");
  shell(
      "chmod +x cc; unspool campaign --only traced --seed 2 --count 1 --reduce-time 1 -o bugs "
      "--cc "
      "\"$PWD/cc --target=x86_64-pc-windows-msvc\" --dll $(dirname " WINE_NTDLL ")/vcruntime140.dll");
  const std::string steps = R"(sed -n '/^## How to see/,$p' report.md | sed '1,/^```sh/d; /^wine /,$d')";
  EXPECT_THAT(shell("PATH=$PWD:$PATH; cd $(find bugs -name '*.wrong-output.*' -type d | head -1); " + steps +
                    " | sh -e; unspool run program.exe")
                  .out,
              HasSubstr("1000 5\n"));
}

TEST_F(Cli, WhatWineDoesNotConfirmIsNoBug) {
  write("cc",
        faulty_gcc(R"(sed -i 's/show(1000, v)/show(1000, v + !!GetModuleHandleA("api-ms-win-core-none"))/
1i #ifdef __cplusplus\nextern "C"\n#endif\nvoid *GetModuleHandleA(const char *);' "$source")"));
  const Finished finished =
      shell("chmod +x cc; unspool campaign --only traced --seed 1 --count 1 --stop-on-new -o bugs --cc ./cc");
  EXPECT_EQ(finished.status, 0);
  EXPECT_THAT(finished.out, HasSubstr("bugs/doubts/cc.wrong-output.plain  not confirmed by Wine"));
}

TEST_F(Cli, ACampaignKeepsCrashesApartFromInvalidPrograms) {
  write("crashing", faulty_gcc(R"(case "$*" in *-fsyntax-only*) ;; *) grep -q 'r = a' "$source" &&
  { echo "$source:$$:1: internal compiler error: in planted, at x.cc:$$"; exit 1; } ;; esac)"));
  write("strict", faulty_gcc(R"(echo "$source:1:1: error: no"; exit 1)"));
  const Finished finished = shell(
      "chmod +x crashing strict; unspool campaign --only exotic --count 2 -o bugs --cc $PWD/crashing --cc "
      "./strict");
  EXPECT_THAT(finished.out, HasSubstr(" 2  bugs/crashing.crash.in-planted  new"));
  EXPECT_THAT(finished.out, HasSubstr("strict failed 2 times in ways that are no bugs"));
  EXPECT_EQ(must("cd bugs/crashing.*; ./interesting.sh; wc -l <reduced.c*"), "4\n");
  EXPECT_THAT(must("cat bugs/crashing.*/report.md"),
              testing::ContainsRegex("\nreduced\\.c(pp)?:[0-9]+:1: internal"));
  EXPECT_THAT(must("cat bugs/crashing.*/report.md"), testing::Not(HasSubstr("varies from run to run")));
}

TEST_F(Cli, ACrashThatComesInSomeRunsIsReducedAndSaidToVary) {
  write("moody", faulty_gcc(R"(case "$*" in *-fsyntax-only*) ;; *) grep -q 'r = a' "$source" &&
echo >>"$0.runs" && [ $(($(wc -l <"$0.runs") % 3)) = 1 ] &&
  { echo "$source:1:1: internal compiler error: in planted, at x.cc:1"; exit 1; } ;; esac)"));
  shell("chmod +x moody; unspool campaign --only exotic --count 1 -j1 -o bugs --cc $PWD/moody");
  EXPECT_EQ(must("cat bugs/moody.crash.in-planted/reduced.c* | wc -l"), "4\n");
  EXPECT_THAT(read("bugs/moody.crash.in-planted/report.md"), HasSubstr("varies from run to run"));
}

TEST_F(Cli, ACampaignOfTheFirstReleaseResumesAndGetsItsReports) {
  const std::string folder = "bugs/x86_64-w64-mingw32-gcc.missing-table-entry.private_abi/";
  write("bugs/journal.txt",
        "unspool-campaign 1 seed 0 x86_64-w64-mingw32-gcc\n"
        "0 1 8 0 900 bug x86_64-w64-mingw32-gcc.missing-table-entry.private_abi 1\n1 0 0 0 0 failure "
        "x86_64-w64-mingw32-gcc 1\n");
  write(folder + "command.txt", "x86_64-w64-mingw32-gcc -w -O2 -c program.c -o program.obj\n");
  write(folder + "program.c",
        "int use(void*);\n__attribute__((sysv_abi)) int private_abi0(void) {\nchar b[16];\nreturn "
        "use(b);\n}\n");
  const Finished finished =
      shell("unspool campaign --no-csmith --count 2 --stop-on-new -o bugs --cc x86_64-w64-mingw32-gcc");
  EXPECT_EQ(finished.status, 0);
  EXPECT_THAT(finished.out, HasSubstr("known gcc-sysv-abi\n"));
  EXPECT_THAT(finished.out, HasSubstr("2 programs, 1 object, 8 functions"));
  EXPECT_THAT(read(folder + "report.md"),
              HasSubstr("\nx86_64-w64-mingw32-gcc -c reduced.c -o program.obj\n"));
}

/// The names that a campaign gives to what this build shows; an empty one for each new bug.
std::vector<std::string> known_names(const Command& command, SourceProgram program) {
  const Compiler compiler = identify_compiler(command).value();
  traced::Platform platform;
  const Examination result =
      BuildExaminer(platform, std::chrono::seconds(60)).examine({&compiler, command, std::move(program)});
  std::vector<std::string> names;
  std::ranges::transform(result.symptoms, std::back_inserter(names), &BuildSymptom::known_as);
  return names;
}

TEST(CampaignFindings, ThatTheManualListsAreKnown) {
  EXPECT_THAT(known_names({"x86_64-w64-mingw32-gcc", "-O2", "-fzero-call-used-regs=used"},
                          {"int use(int); int f(int n) { return use(n) + n; }"}),
              testing::ElementsAre("gcc-zeroes-in-epilog"));
  const Command clang = {CLANG_PROGRAM, "--target=x86_64-pc-windows-msvc", "-O2", "-mavx"};
  const std::vector<std::string> names = known_names(clang, {R"(void use();
struct Guard { ~Guard() { use(); } };
void f(volatile int* p) {
  for (int i = *p; i; --i) {
    for (int j = *p; j; --j) Guard guard;
    try { for (int j = *p; j; --j) use(); } catch (...) { try { use(); use(); } catch (...) {} }
  }
}
extern "C" __attribute__((preserve_all)) void g() { asm volatile("pxor %%xmm6, %%xmm6" ::: "xmm6"); })",
                                                             true});
  // A later clang may have mended some.
  EXPECT_THAT(names, testing::AllOf(Not(testing::IsEmpty()), Not(testing::Contains(""))));
}

/// Every build of a sound compiler must run, and print what the model says.
void expect_sound_runs(const Sandbox& sandbox, const std::string& compiler) {
  const std::string out =
      sandbox.shell("unspool campaign --only traced --seed 2 --count 3 -o bugs --cc '" + compiler + "'").out;
  EXPECT_THAT(out, HasSubstr("3 traced builds run"));
  EXPECT_THAT(out, Not(HasSubstr("wrong-output")));
}

TEST(TracedPrograms, RunRightWithClang) {
  expect_sound_runs(Sandbox(), CLANG_PROGRAM " --target=x86_64-w64-windows-gnu");
}

TEST(TracedPrograms, RunRightWithTodaysCompilers) {
  const char* gcc = std::getenv("UNSPOOL_GCC_15");
  const char* clang = std::getenv("UNSPOOL_CLANG_23");
  if (gcc == nullptr || clang == nullptr) {
    GTEST_SKIP() << "UNSPOOL_GCC_15 and UNSPOOL_CLANG_23 do not name MinGW's GCC 15 and a clang 23";
  }
  expect_sound_runs(Sandbox(), gcc);
  expect_sound_runs(Sandbox(), clang + std::string(" --target=x86_64-w64-windows-gnu"));
}

}  // namespace
}  // namespace unspool::test
