#include <fmt/format.h>

#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

/// It is wrong unless its push is described.
std::string routine(const std::string& name, const std::string& body, bool is_right = false) {
  return fmt::format(".seh_proc {0}\n{0}: push rbx; {1}\n.seh_endprologue\n{2}\npop rbx; ret\n.seh_endproc\n",
                     name, is_right ? ".seh_pushreg rbx" : "", body);
}

const std::string kSum = "mov eax, [rcx]; add eax, [rcx+4]; add eax, [rcx+8]; imul eax, edx";
const std::string kCopy = "movups xmm0, [rdx]; movups [rcx], xmm0; lea rax, [rcx+16]; shr r8, 4; cld";

class Waivers : public Cli {
 protected:
  /// Each source is an object of the stripped or unstripped DLL.
  void link(const std::string& name, const std::vector<std::string>& sources,
            const std::string& flags = "-s") {
    // The linker puts symbols of its own at the start.
    std::string objects = assemble("first.o", "ret");
    for (const std::string& source : sources) {
      objects += " " + assemble(fmt::format("part{}.o", objects.size()), source);
    }
    must(fmt::format("x86_64-w64-mingw32-ld -shared --exclude-all-symbols -e 0 {} {} -o {}", flags, objects,
                     name));
  }
  void accept(const std::string& files) { must("unspool check --write-baseline known.txt " + files); }
  int status_with_baseline(const std::string& files) {
    return status_of("unspool check --baseline known.txt " + files);
  }
};

TEST_F(Waivers, OneFilesStaticFunctionDoesNotWaiveAnothers) {
  must("mkdir x y moved");
  for (const std::string name : {"a.obj", "b.obj", "x/a.obj"}) {
    assemble(name, routine("init", kSum));
  }
  assemble("y/a.obj", routine("init", kCopy));
  accept("a.obj");
  EXPECT_EQ(status_with_baseline("\"$PWD/a.obj\""), 0);
  EXPECT_EQ(status_with_baseline("b.obj"), 1);
  EXPECT_EQ(status_with_baseline("a.obj x/a.obj"), 1);
  accept("x/a.obj");
  EXPECT_EQ(status_with_baseline("y/a.obj"), 1);
  must("cp x/a.obj moved; x86_64-w64-mingw32-ar rc one.a a.obj; x86_64-w64-mingw32-ar rc both.a a.obj b.obj");
  EXPECT_EQ(status_with_baseline("moved/a.obj"), 0);
  accept("one.a");
  must("cp both.a one.a");
  EXPECT_EQ(status_with_baseline("one.a"), 1);
}

TEST_F(Waivers, NamesakesInOneImageAreToldApart) {
  link("a.dll", {routine("init", kSum), routine("init", kSum, true)}, "");
  accept("a.dll");
  EXPECT_EQ(status_with_baseline("a.dll"), 0);
  link("a.dll", {routine("init", kSum, true), routine("init", kSum)}, "");
  EXPECT_EQ(status_with_baseline("a.dll"), 1);
  link("a.dll", {routine("init", kCopy, true), routine("init", kSum + "; inc eax")}, "");
  EXPECT_EQ(status_with_baseline("a.dll"), 0);
}

TEST_F(Waivers, AnEditedStrippedFunctionKeepsItsEntryAndNoOtherGetsIt) {
  link("a.dll", {routine("f", kSum), routine("g", kCopy, true)});
  accept("a.dll");
  link("a.dll", {routine("g", kCopy, true), routine("f", "xor edx, 5; " + kSum + "; neg eax")});
  EXPECT_EQ(status_with_baseline("a.dll --fail-on unused-waiver"), 0);
  link("a.dll", {routine("f", kSum), routine("twin", kSum)});
  EXPECT_EQ(status_with_baseline("a.dll"), 1);
  link("a.dll", {routine("f", kSum, true), routine("cousin", kSum + "; neg eax")});
  EXPECT_EQ(status_with_baseline("a.dll"), 1);
  link("a.dll", {routine("g", kCopy)});
  EXPECT_EQ(status_with_baseline("a.dll"), 1);
}

TEST_F(Waivers, ALineWaivesOneFindingOfTheWholeRun) {
  must("mkdir -p p-1.0/a p-1.0/b");
  link("p-1.0/a/x.dll", {routine("f", kSum)});
  link("p-1.0/b/x.dll", {routine("f", kSum, true)});
  must(
      "cp -r p-1.0 p-2.0; tar cf 1.tar p-1.0; tar cf same.tar p-2.0; cp p-2.0/a/x.dll p-2.0/b; tar cf 2.tar "
      "p-2.0");
  accept("1.tar");
  EXPECT_EQ(status_with_baseline("same.tar"), 0);
  EXPECT_EQ(status_with_baseline("2.tar"), 1);
  EXPECT_EQ(status_of("unspool diff 1.tar same.tar"), 0);
  EXPECT_EQ(status_of("unspool diff 1.tar 2.tar"), 1);
  EXPECT_THAT(shell("unspool diff p-1.0/ p-2.0").out, testing::StartsWith("p-2.0/b/x.dll: "));
}

TEST_F(Waivers, AnotherFileGetsALineOnlyForLikeCode) {
  link("libfoo-1.dll", {".globl init\n" + routine("init", kSum)}, "");
  link("bar.dll", {".globl init\n" + routine("init", kCopy)}, "");
  must("cp libfoo-1.dll libfoo-2.dll; zip -q 1.zip libfoo-1.dll; zip -q 2.zip libfoo-2.dll");
  accept("libfoo-1.dll");
  EXPECT_EQ(status_with_baseline("libfoo-2.dll"), 0);
  EXPECT_EQ(status_with_baseline("bar.dll"), 1);
  EXPECT_EQ(status_of("unspool diff 1.zip 2.zip"), 0);
  link("short.dll", {routine("f", "inc eax")});
  link("other.dll", {routine("f", "xorps xmm0, xmm0")});
  EXPECT_EQ(status_of("unspool diff short.dll other.dll"), 1);
}

TEST_F(Waivers, NamesMayComeAndGoButAFaultMayNotGrow) {
  link("full.dll", {routine("f.part.0", kSum), routine("g", kCopy, true)}, "");
  link("clone.dll", {routine("f.part.1", kSum), routine("g", kCopy, true)}, "");
  link("stripped.dll", {routine("f", kSum), routine("g", kCopy, true)});
  link("swapped.dll", {routine("f", kSum, true), routine("g", kCopy)});
  for (const char* pair : {"full.dll stripped.dll", "stripped.dll full.dll", "full.dll clone.dll"}) {
    EXPECT_EQ(status_of(std::string("unspool diff ") + pair), 0) << pair;
  }
  EXPECT_EQ(status_of("unspool diff full.dll swapped.dll"), 1);
  link("twins.dll", {routine("init", kSum), ".globl init\n" + routine("init", kSum)}, "");
  must("x86_64-w64-mingw32-objcopy -x twins.dll half.dll; unspool diff twins.dll half.dll");
  assemble("a.obj", routine("f", "inc eax"));
  accept("a.obj");
  assemble("a.obj", routine("f", "inc eax; call puts; nop"));
  EXPECT_EQ(status_with_baseline("a.obj"), 1);
}

TEST_F(Waivers, NoReportReplacesAnInput) {
  accept("bad.case");
  expect_refusal("unspool check bad.case -o ./bad.case", "it is an input");
  expect_refusal("unspool check bad.case --baseline known.txt -o known.txt", "it is an input");
  must("unspool check bad.case --baseline known.txt --write-baseline known.txt");
}

// Baselines store these, so they must not change.
TEST_F(Waivers, ALineOfABaselineStaysTheSame) {
  assemble("a.obj", routine("f", kSum + "; lea rax, [rip+f]; jz 1f; 1:"));
  accept("./a.obj");
  EXPECT_THAT(read("known.txt"), HasSubstr("\n79e04fedf0a0ee3f  prolog-mismatch  f  a.obj  "
                                           "code=1/1052/24842e513ad48d52c47cd973  breaks=faults\n"));
}

TEST_F(Waivers, ThoseThatMatchNothingAreReportedAlsoOverShards) {
  accept("bad.case warning.case");
  write("quiet.txt", "instruction-in-epilog\n\nframe-mismatch g\n");
  const std::string check = "unspool check bad.case good.case --baseline known.txt --suppressions quiet.txt";
  EXPECT_THAT(must(check), HasSubstr("quiet.txt:3: matches nothing: frame-mismatch g\nknown.txt:"));
  EXPECT_THAT(must(check + " --function f"), Not(HasSubstr("matches nothing")));
  const std::string strict = check + " --fail-on unused-waiver --format json";
  const Finished whole = shell(strict);
  EXPECT_EQ(whole.status, 1);
  EXPECT_EQ(nlohmann::json::parse(whole.out)["unused_waivers"].size(), 2);
  must(strict + " --shard 1/2 -o 1.json; " + strict + " --shard 2/2 -o 2.json");
  const Finished merged = shell("unspool merge 1.json 2.json");
  EXPECT_EQ(merged.status, 1);
  EXPECT_EQ(merged.out, whole.out);
}

TEST_F(Waivers, PathsMayHaveBackslashes) {
  must("mkdir -p 'my out/x64'; cp bad.case 'my out/x64'; tar cf a.tar 'my out'");
  const auto status_with = [this](const std::string& pattern, const std::string& file) {
    write("quiet.txt", "* * " + pattern + "\r\n");
    return status_of("unspool check --suppressions quiet.txt " + file);
  };
  EXPECT_EQ(status_with(R"(X64\bad.case)", "'my out'"), 0);
  EXPECT_EQ(status_with(R"(".\my out\x64\*.case")", "\"$PWD/my out\""), 0);
  EXPECT_EQ(status_with(R"(x64\bad.case)", "a.tar"), 0);
  EXPECT_EQ(status_with(R"(x86\bad.case)", "'my out'"), 1);
  must("mkdir out");
  assemble("out/a.obj", routine("init", kSum));
  accept("out");
  must(R"(sed -i 's|out/|Out\\|' known.txt)");
  assemble("out/a.obj", routine("init", kCopy));
  EXPECT_EQ(status_with_baseline("out"), 0);
}

TEST_F(Waivers, DiffOfTwoBuildsShowsAndFailsOnOnlyWhatChanged) {
  assemble("old.obj", routine("stays", kSum) + routine("mended", kCopy) + routine("breaks", "nop", true));
  assemble("better.obj", routine("stays", kSum) + routine("mended", kCopy, true));
  assemble("worse.obj", routine("stays", kSum) + routine("mended", kCopy) + routine("breaks", "nop"));
  EXPECT_EQ(must("unspool diff old.obj old.obj"),
            "From the first to the last: 0 functions newly wrong, 0 mended\n");
  EXPECT_EQ(must("unspool diff old.obj better.obj"),
            "old.obj: mended: gone [prolog-mismatch]\n\n"
            "From the first to the last: 0 functions newly wrong, 1 mended\n");
  const Finished worse = shell("unspool diff old.obj worse.obj");
  EXPECT_EQ(worse.status, 1);
  EXPECT_THAT(worse.out, testing::StartsWith("worse.obj: breaks+0x1: error:"));
  EXPECT_THAT(worse.out, Not(HasSubstr("stays")));
  EXPECT_EQ(json_of("unspool diff old.obj worse.obj --format json")["summary"]["wrong"], 5);
  link("old.dll", {routine("f", kSum)});
  link("new.dll", {routine("g", kCopy, true), routine("f", "cdq; " + kSum)});
  EXPECT_EQ(status_of("unspool diff old.dll new.dll"), 0);
}

}  // namespace
}  // namespace unspool::test
