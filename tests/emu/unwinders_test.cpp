#include "emu/host/parallel.h"
#include "emu/unwinders/unwinder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

const std::string kPlugins = TESTS_DIR "/unwinders/";

/// Without the warning that a case has no stack probe, which says nothing of an unwinder.
std::string result_with(const std::string& spec, const std::string& name) {
  ModuleReport report = check(corpus_case(name).module, {.unwinder = open_unwinder(spec).value()});
  for (FunctionReport& function : report.functions) {
    std::erase_if(function.findings,
                  [](const Finding& finding) { return finding.rule == Rule::kMissingStackProbe; });
  }
  return Expectation::of(report).text();
}

std::string plugin(const std::string& name) {
  return "plugin:" + kPlugins + name + ".so";
}

TEST(Unwinders, TheExamplePluginIsRightOnTheCorpusAndOnARealDll) {
  EXPECT_THAT(Sandbox().must(join_command({"unspool", "replay", kCorpus, "--unwinder", plugin("example")})),
              HasSubstr(" 0 different"));
  const Module sample = load_case(SAMPLE_DLL).module;
  EXPECT_EQ(result_of(sample, {.jobs = 2, .unwinder = open_unwinder(plugin("example")).value()}),
            result_of(sample));
}

TEST(Unwinders, TheCorpusAloneCatchesEveryPlantedBug) {
  const std::vector<std::filesystem::path> planted(std::filesystem::directory_iterator(kPlugins + "planted"),
                                                   {});
  for_each_in_parallel(planted.size(), job_count(0), [&](size_t item, unsigned /*job*/) {
    const Finished replay = Sandbox().shell(
        join_command({"unspool", "replay", kCorpus, "--unwinder", "plugin:" + planted[item].string()}));
    EXPECT_EQ(replay.status, 1) << planted[item];
    EXPECT_THAT(replay.out, HasSubstr("[unwinder-")) << planted[item];
  });
  EXPECT_GE(planted.size(), 25);
}

TEST(Unwinders, WhereBothMissTheTablesAreToBlame) {
  EXPECT_EQ(result_with(plugin("planted/far-saves-scaled"), "far-saves"),
            "wrong unwinder-mismatch at 0x100f");
  EXPECT_EQ(result_with(plugin("example"), "vzeroupper-in-epilog"), "wrong instruction-in-epilog at 0x100e");
}

TEST(Unwinders, MisbehaviourIsAFinding) {
  EXPECT_EQ(result_with(plugin("unruly/crashes"), "code-save"), "wrong unwinder-fault at 0x1000");
  EXPECT_EQ(result_with(plugin("unruly/exits"), "code-save"), "wrong unwinder-fault at 0x1000");
  EXPECT_EQ(result_with(plugin("unruly/hangs"), "code-save"), "wrong unwinder-hang at 0x1000");
  EXPECT_EQ(result_with(plugin("unruly/reads-wild"), "code-save"), "wrong unwinder-wild-read at 0x1000");
}

TEST(Unwinders, OnlyTheRegistersThatAPluginDeclaresAreCompared) {
  EXPECT_THAT(result_with(plugin("planted/xmm-offset-subtracted"), "code-save"),
              HasSubstr("unwinder-mismatch"));
  EXPECT_EQ(result_with(plugin("unruly/no-xmm"), "code-save"), "correct");
}

TEST(Unwinders, ABadSpecIsNamed) {
  EXPECT_THAT(error_of(open_unwinder("wine")), HasSubstr("takes builtin, ntdll:PATH or plugin:PATH"));
  EXPECT_THAT(error_of(open_unwinder(plugin("unruly/no-entry-point"))),
              HasSubstr("does not export unspool_plugin_v1"));
  EXPECT_THAT(error_of(open_unwinder("ntdll:" SAMPLE_DLL)), HasSubstr("does not export RtlVirtualUnwind"));
}

TEST(Unwinders, WinesNtdllIsRightOnOrdinaryFrames) {
  need_tools_of(WINE_NTDLL);
  for (const char* name :
       {"code-save", "far-saves", "chain-of-three", "frame-pointer-with-alloca", "machine-frame"}) {
    EXPECT_EQ(result_with("ntdll:" WINE_NTDLL, name), "correct") << name;
  }
}

// Wine 8 departs from Windows in all three, and later versions in fewer.
TEST(RealWine, DepartsWhereItsEmulatedNtdllDoes) {
  need_tools_of(WINE_NTDLL);
  std::vector<Module> modules;
  std::vector<std::set<Rva>> emulated;
  for (const char* name : {"wine-tail-call", "wine-bnd-ret", "wine-epilog-in-prolog"}) {
    modules.push_back(corpus_case(name).module);
    const ModuleReport report =
        check(modules.back(), {.unwinder = open_unwinder("ntdll:" WINE_NTDLL).value()});
    emulated.emplace_back();
    for (const Finding& finding : report.functions.at(0).findings) {
      emulated.back().insert(finding.rvas.begin(), finding.rvas.end());
    }
  }
  EXPECT_EQ(Sandbox().wrong_under_wine(modules), emulated);
}

}  // namespace
}  // namespace unspool::test
