// The second plug-in interface, causes, and cases that are fit to file.
#include "emu/check/listing.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/cases/loose_ends.h"
#include "fuzz/cases/minimize.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

std::string with_plugin(const std::string& name) {
  return " --unwinder 'plugin:" TESTS_DIR "/unwinders/" + name + ".so'";
}

Finished conformance_of(const std::string& name) {
  return Sandbox().shell("unspool conformance --count 150" + with_plugin(name));
}

TEST(SecondInterface, RightUnwindersPassWhicheverWindowsTheyFollow) {
  for (const char* name : {"example2", "unruly/windows-11", "unruly/wants-a-file"}) {
    const Finished finished = conformance_of(name);
    EXPECT_EQ(finished.status, 0) << name << finished.out;
    EXPECT_THAT(finished.out, testing::ContainsRegex("\nhandler +pass"));
  }
}

TEST(SecondInterface, WhatAnUnwinderLacksIsNoFailure) {
  const Finished finished = conformance_of("unruly/lacks-epilogs");
  EXPECT_EQ(finished.status, 0) << finished.out;
  EXPECT_THAT(finished.out, testing::ContainsRegex("\nepilog-past-entry +declined"));
}

TEST(SecondInterface, WhatItLacksMayBeNeededAtAJumpsTargetOrPastTheProlog) {
  const Finished finished =
      Sandbox().shell("unspool conformance --count 200 '" + kCorpus + "'" + with_plugin("unruly/lacks-much"));
  EXPECT_EQ(finished.status, 0) << finished.out;
}

TEST(SecondInterface, TestingNothingIsNoPass) {
  for (const char* command : {"conformance --count 1", "check", "replay"}) {
    const Finished finished = Sandbox().shell(std::string("unspool ") + command + " '" + kCorpus +
                                              "epilog-ret.case'" + with_plugin("unruly/declines-all"));
    EXPECT_EQ(finished.status, 2) << command;
    EXPECT_THAT(finished.err, HasSubstr("has not been tested"));
  }
}

TEST(SecondInterface, RefusingAMalformedTableIsNoFailure) {
  const Sandbox box;
  box.write("spare.case", R"(unspool-case 1
    code 0x1000
    f: 53 90 5b c3
    end:
    data 0x2000
    info: 01 01 04 00  01 07 00 00 00 00  01 30
    function f end info)");
  const Finished finished = box.shell("unspool check spare.case '" + kCorpus + "epilog-ret.case'" +
                                      with_plugin("unruly/refuses-opcode-7"));
  EXPECT_EQ(finished.status, 0);
  EXPECT_THAT(finished.out, testing::AllOf(HasSubstr("opcode 7 is reserved"), Not(HasSubstr("[unwinder-"))));
}

TEST(SecondInterface, TheRustExampleIsRight) {
  const Sandbox box;
  if (box.shell("rustc --version").status != 0) {
    GTEST_SKIP() << "rustc is not installed";
  }
  box.must("rustc --edition 2021 -D warnings --crate-type cdylib '" SOURCE_DIR
           "/docs/examples/example_plugin.rs' -o rust.so");
  EXPECT_THAT(box.must("unspool conformance --count 150 '" + kCorpus + "' --unwinder plugin:./rust.so"),
              testing::AllOf(testing::ContainsRegex("\nchain +pass"),
                             testing::ContainsRegex("\nversion-2 +declined")));
}

TEST(Causes, OneBugIsListedOnce) {
  for (const auto& [name, cause] : {std::pair("no-epilogs", "epilog"),
                                    {"xmm-offset-subtracted", "any-xmm-save"},
                                    {"far-saves-scaled", "any-far-save"},
                                    {"handler-in-prolog", "prolog-handler"},
                                    {"handler-of-any-type", "body-handler"},
                                    {"chain-without-pad-slot", "chain-after-odd-codes"},
                                    {"../unruly/no-return-addresses", "return-address"},
                                    {"establisher-without-offset", "frame-offset-establisher-frame"}}) {
    const std::string out = conformance_of(std::string("planted/") + name).out;
    EXPECT_THAT(
        out, testing::AllOf(HasSubstr("\n1 distinct failure"), HasSubstr("\n" + std::string(cause) + ": ")));
  }
}

TEST(Causes, TwoBugsAreListedTwice) {
  EXPECT_THAT(conformance_of("unruly/two-bugs").out, HasSubstr("\n2 distinct failures"));
  EXPECT_EQ(Sandbox()
                .shell("unspool check '" + kCorpus + "'" + with_plugin("unruly/two-bugs") +
                       " | grep -o 'error  *unwinder-[^ ]* [^ ]*' | cut -d: -f2")
                .out,
            " epilog\n rep-ret\n");
}

TEST(Causes, AHangIsNotCalledACrash) {
  EXPECT_THAT(
      Sandbox().shell("unspool check '" + kCorpus + "epilog-ret.case'" + with_plugin("unruly/hangs")).out,
      testing::AllOf(HasSubstr("unwinder-hang: hang"), Not(HasSubstr("crash"))));
}

Minimized minimized(const Case& subject, const std::string& plugin = "") {
  Checker checker;
  const std::string spec =
      plugin.empty() ? "builtin" : "plugin:" TESTS_DIR "/unwinders/planted/" + plugin + ".so";
  return minimize(subject, {.unwinder = open_unwinder(spec).value()}, checker).value();
}

TEST(FitToFile, TheCulpritStays) {
  const std::string text = write_case(minimized(corpus_case("bug-realign-in-prolog")).result);
  EXPECT_THAT(text, HasSubstr("and rsp"));
  // Without its code, the allocation would be a second mistake.
  EXPECT_EQ(text.find("sub rsp") == std::string::npos, text.find(".allocstack") == std::string::npos) << text;
}

TEST(FitToFile, EveryCorpusCaseKeepsItsImpact) {
  const auto impact_of = [](const Case& subject, Rule rule) {
    for (const FunctionReport& function : check(subject.module, subject.with_convention({})).functions) {
      if (const Finding* finding = function.find(rule)) {
        return finding->impact;
      }
    }
    return Impact::kNothingSeen;
  };
  for (const auto& entry : std::filesystem::directory_iterator(kCorpus)) {
    const Case subject = load_case(entry.path());
    if (subject.expected->verdict == Verdict::kWrong) {
      const Minimized small = minimized(subject);
      EXPECT_EQ(impact_of(small.result, small.rule), impact_of(subject, small.rule)) << entry.path();
    }
  }
}

TEST(FitToFile, AnInterruptKeepsItsMachineFrame) {
  const std::string text =
      write_case(minimized(corpus_case("machine-frame"), "machine-frame-error-code-ignored").result);
  EXPECT_THAT(text, HasSubstr(".pushframe"));
}

TEST(FitToFile, ASaveKeepsItsAllocationAndTheHeaderNamesTheCause) {
  EXPECT_THAT(Sandbox().must("unspool minimize '" + kCorpus + "avx-saves.case'" +
                             with_plugin("planted/xmm-offset-subtracted")),
              testing::AllOf(HasSubstr("sub rsp, 0x38"), HasSubstr("xmm-offset-subtracted.so"),
                             HasSubstr("[save-xmm]")));
}

TEST(FitToFile, NoPathEndsInALoop) {
  const Module module = read_case(as_bytes(R"(unspool-case 1
    code 0x1000
    f: 74 01  c3  90  eb fd)"))
                            .value()
                            .module;
  Decoder decoder;
  EXPECT_THAT(find_loose_ends(module, decoder).trapped, testing::ElementsAre(0x1003, 0x1004));
}

TEST(FitToFile, AnExampleHasNoWarningIfItNeedsNone) {
  const Sandbox box;
  box.shell("unspool conformance --count 0 -o out '" + kCorpus + "'" +
            with_plugin("planted/handler-of-any-type"));
  EXPECT_THAT(box.must("cat out/*.case"), HasSubstr("\nexpect correct\n"));
}

TEST(FitToFile, JumpTablesFollowTheirCode) {
  const Module module = read_case(as_bytes(R"(unspool-case 1
    code 0x1000
    f: 90  48 8d 0d f8 0f 00 00  c3
    data 0x2000
    08 f0 ff ff  08 10 00 00)"))
                            .value()
                            .module;
  Decoder decoder;
  const Draft draft = remove_instructions(lift(module), list_instructions(module, decoder),
                                          Removal(module, {{0x1000, 0x1001}}));
  EXPECT_EQ(field<int32_t>(draft.module.bytes_at(0x2000), 0), 0x1007 - 0x2000);
  EXPECT_EQ(field<Rva>(draft.module.bytes_at(0x2000), 4), 0x1007);
}

TEST(FitToFile, ListingsShowThePrefixesThatUnwindersGoBy) {
  EXPECT_EQ(listed_text(from_hex("f3 c3"), 0), "rep ret");
  EXPECT_EQ(listed_text(from_hex("49 ff e3"), 0), "rex.w jmp r11");
  EXPECT_EQ(listed_text(from_hex("41 ff e3"), 0), "jmp r11");
  EXPECT_EQ(listed_text(from_hex("f2 48 ff e0"), 0), "bnd rex.w jmp rax");
}

}  // namespace
}  // namespace unspool::test
