// Real debuggers, and the files that go to other tools.
#include "emu/check/blame/transcript.h"
#include "emu/unwinders/image.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// At 0x1000: push r12; push rbx; sub rsp, 0x28; clear both; and from 0x100c: add rsp, 0x28; pop rbx; pop
/// r12; ret
const std::string kPushes = R"(unspool-case 1
  expect correct
  proc f frame
  41 54
  .pushreg r12
  53
  .pushreg rbx
  48 83 ec 28
  .allocstack 0x28
  .endprolog
  31 db 4d 31 e4 48 83 c4 28 5b 41 5c c3
  endp)";

Module module_of_case(const std::string& text) {
  return read_case(as_bytes(text)).value().module;
}

std::vector<Rva> misses_of(const std::string& spec, const Module& module) {
  const ModuleReport report = check(module, {.unwinder = open_unwinder(spec).value()});
  const FunctionReport& function = report.functions.at(0);
  std::vector<Rva> rvas;
  for (const Miss& miss : function.transcript->misses) {
    rvas.push_back(miss.rva);
  }
  const auto right = std::ranges::count_if(function.transcript->others, &Reply::right);
  EXPECT_EQ(right + rvas.size(), function.instructions);
  return rvas;
}

TEST(Debuggers, LldbIsWrongInEpilogsAndNowhereElse) {
  if (find_programs("lldb").empty()) {
    GTEST_SKIP() << "LLDB is not installed";
  }
  // At the first pop, its fallback plan happens to give the right answer.
  EXPECT_THAT(misses_of("lldb", module_of_case(kPushes)), ElementsAre(0x1011, 0x1013));
}

TEST(Debuggers, GdbIsWrongAtPopRbxAndNowhereElse) {
  if (find_programs("x86_64-w64-mingw32-gdb").empty()) {
    GTEST_SKIP() << "GDB for MinGW is not installed";
  }
  // At the `add` it goes by the codes.
  EXPECT_THAT(misses_of("gdb", module_of_case(kPushes)), ElementsAre(0x1010));
}

TEST(Debuggers, WinesDbghelpOnlyMissesTheTailCall) {
  need_tools_of(WINE_DBGHELP " " WINE_PROGRAM " x86_64-w64-mingw32-gcc");
  const std::string spec = "dbghelp:" WINE_DBGHELP;
  EXPECT_THAT(misses_of(spec, module_of_case(kPushes)), IsEmpty());
  EXPECT_EQ(misses_of(spec, corpus_case("wine-tail-call").module),
            misses_of("ntdll:" WINE_NTDLL, corpus_case("wine-tail-call").module));
}

TEST(Debuggers, OneThatCannotWorkIsRefusedAndLeavesNoProcess) {
  const Sandbox box;
  box.write("crashes", "#!/bin/sh\nsleep 600 &\necho $! >" + box.path("pid") + "\nkill -SEGV $$\n");
  box.must("chmod +x crashes");
  for (const std::string kind : {"lldb:", "gdb:"}) {
    EXPECT_THAT(error_of(open_unwinder(kind + box.path("absent"))), HasSubstr("cannot be started"));
    EXPECT_THAT(error_of(open_unwinder(kind + box.path("crashes"))), HasSubstr("crashes with signal 11"));
    // It has been killed by now, and may only wait to be reaped.
    box.must(
        "timeout 60 sh -c 'while grep -qs \"^State:.[^Z]\" /proc/$(cat pid)/status; do sleep 0.01; done'");
  }
  EXPECT_THAT(error_of(open_unwinder("dbghelp:" SAMPLE_DLL)), HasSubstr("does not export StackWalk64"));
}

TEST(Debuggers, OneThatFailsIsQuoted) {
  const Sandbox box;
  box.write("fails", "#!/bin/sh\necho 'error: libpython missing' >&2\necho bye\nexit 1\n");
  box.must("chmod +x fails");
  EXPECT_THAT(error_of(open_unwinder("lldb:" + box.path("fails"))),
              testing::EndsWith("status 1: error: libpython missing"));
}

TEST(Debuggers, NoSignalLeavesAFolderOrAProcess) {
  const Sandbox box;
  // The output overfills the pipe, so the signal comes only once unspool has started to wait for it.
  box.write("hangs", "#!/bin/sh\nsleep 600 &\necho $! >" + box.path("pid") +
                         "\nyes | head -c 200000\nkill -$SIGNAL $PPID\nwait\n");
  box.must("chmod +x hangs; mkdir tmp");
  const std::string command = "TMPDIR=$PWD/tmp SIGNAL=$(cat signal) unspool check '" + kCorpus +
                              "epilog-ret.case' --unwinder lldb:./hangs; echo $?";
  for (const std::string signal : {"TERM", "KILL"}) {
    box.write("signal", signal);
    EXPECT_EQ(box.shell(command).out, signal == "TERM" ? "143\n" : "137\n");
    EXPECT_TRUE(signal == "KILL" || box.must("ls tmp").empty());
    box.must(
        "timeout 60 sh -c 'while grep -qs \"^State:.[^Z]\" /proc/$(cat pid)/status || ls tmp | grep -q .; do "
        "sleep 0.01; done'");
  }
}

TEST(Debuggers, ACrashAfterTheStartIsAFinding) {
  if (find_programs("x86_64-w64-mingw32-gdb").empty()) {
    GTEST_SKIP() << "GDB for MinGW is not installed";
  }
  const Sandbox box;
  const std::string mark = box.path("has-run");
  box.write("gdb", "#!/bin/sh\n[ -e " + mark + " ] && kill -ABRT $$\n: >" + mark +
                       "\nexec x86_64-w64-mingw32-gdb \"$@\"\n");
  box.must("chmod +x gdb");
  EXPECT_EQ(result_of(module_of_case(kPushes), {.unwinder = open_unwinder("gdb:" + box.path("gdb")).value()}),
            "wrong unwinder-fault at 0x1000");
}

TEST(Image, ADllMadeFromACaseUnwindsAsTheCaseDoes) {
  for (const char* name : {"chain-of-three", "chain-indirect-entry", "version-2", "epilog-mismatch"}) {
    const Module module = corpus_case(name).module;
    EXPECT_EQ(result_of(as_image(module).value()), result_of(module)) << name;
  }
}

TEST(Image, CodeAtTheBaseMovesUpWithItsChain) {
  const Module module = module_of_case(R"(unspool-case 1
    code 0
    f: 53 31 db
    rest: 90 5b c3
    end:
    data 0x10
    info: 01 01 01 00  01 30 00 00
    chained: 21 00 00 00  rva f rva rest rva info
    function f rest info
    function rest end chained)");
  const Module image = as_image(module).value();
  EXPECT_EQ(image.image_base + image.table.at(1).begin, module.image_base + 3);
  EXPECT_EQ(result_of(image), "correct");
}

class Exchange : public testing::Test, protected Sandbox {
 protected:
  Exchange() {
    write("f.case", kPushes);
    must("unspool export f.case '" + kCorpus + "handler-scope-table.case' -o out");
  }

  /// Compares the right answers, as `sed` has changed them.
  Finished compare_with(const std::string& edit) const {
    return shell("sed -E '" + edit + "' out/answers.txt >mine.txt; unspool compare out mine.txt");
  }
};

TEST_F(Exchange, TheRightAnswersPassAndLlvmReadsTheFiles) {
  EXPECT_THAT(must("unspool compare out out/answers.txt"), HasSubstr(" 0 wrong, 0 unsupported, 0 missing"));
  EXPECT_THAT(must("llvm-readobj-19 --unwind out/f.dll"), HasSubstr("PUSH_NONVOL reg=R12"));
  EXPECT_THAT(must("obj2yaml-19 out/states-1.dmp | grep 'Module Name'"), HasSubstr("f.dll"));
}

TEST_F(Exchange, EachFieldThatIsGivenIsJudged) {
  for (const auto& [field, words] : {std::pair("rsp", "caller's RSP is"),
                                     {"rbx", "rbx should be"},
                                     {"xmm15", "xmm15 should be"},
                                     {"handler", "the handler should be"},
                                     {"handler-data", "the handler's data should be"},
                                     {"establisher-frame", "the establisher frame should be"},
                                     {"at-rbx", "the pointer to rbx should be"}}) {
    const Finished finished = compare_with(std::string("s/ (") + field + ")=0x[0-9a-f]+/ \\1=0x10/");
    EXPECT_EQ(finished.status, 1) << field;
    EXPECT_THAT(finished.out, HasSubstr(words));
  }
  EXPECT_EQ(compare_with("s/ rbx=.*//").status, 0);
}

TEST_F(Exchange, AFieldHasOneValue) {
  for (const char* edit : {"s/ (rsp=[^ ]*)/ \\1|0x1/", "s/ (establisher-frame=[^ |]*)/ \\1|0x1/",
                           "s/ (handler=0x[^ |]*)/ \\1|none/"}) {
    EXPECT_THAT(compare_with(edit).err, HasSubstr("expected one value")) << edit;
  }
  EXPECT_THAT(compare_with("s/ rsp=/ RSP=0x1 rsp=/").err, HasSubstr("rsp is given twice"));
}

TEST_F(Exchange, TheWrongNumberIsShown) {
  EXPECT_THAT(compare_with("s/ rip=[^ ]*/ rip=0x1234/").out, HasSubstr("gives 0x1234"));
  EXPECT_THAT(compare_with("s/ (establisher-frame)=[^ ]*/ \\1=0x1234/").out, HasSubstr("0x1234"));
  EXPECT_THAT(compare_with("s/ xmm6=0x.{16}/ xmm6=0x1234/").out,
              testing::ContainsRegex("the high half of xmm6 .* gives 0x1234"));
}

TEST_F(Exchange, SilenceIsNoPassAndBadTextIsNamed) {
  EXPECT_THAT(compare_with("/^3 /d").out, HasSubstr("no answer for 1 state, such as thread 3"));
  EXPECT_EQ(compare_with("s/^3 .*/3 none/").status, 1);
  EXPECT_EQ(compare_with("s/^3 .*/3 unsupported/").status, 0);
  EXPECT_THAT(compare_with("s/^3 rip/3 rop/").err, HasSubstr("mine.txt:5:3: there is no field named rop"));
  EXPECT_THAT(compare_with("s/^3 /9999 /").err, HasSubstr("the export has no thread 9999"));
}

TEST_F(Exchange, AFailureBecomesFilesThatLldbOpensAlone) {
  EXPECT_EQ(
      must("unspool export f.case -o bug --unwinder 'plugin:" TESTS_DIR "/unwinders/planted/no-epilogs.so'"),
      "bug: 3 states of 1 image, in 1 dump\n");
  if (find_programs("lldb").empty()) {
    GTEST_SKIP() << "LLDB is not installed";
  }
  EXPECT_THAT(must("cd out; " + find_programs("lldb").back().string() +
                   " -x -b -c states-1.dmp -o 'thread backtrace 4'"),
              testing::ContainsRegex("f.dll`f \\+ 7\n.*unspool-caller.dll`caller"));
}

}  // namespace
}  // namespace unspool::test
