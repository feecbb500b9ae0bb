#include "emu/policy/known_faults.h"

#include "emu/host/text.h"
#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

/// The id of each finding, or "-".
std::vector<std::string> known_ids(const nlohmann::json& report) {
  std::vector<std::string> ids;
  for (const nlohmann::json& function : report["functions"]) {
    for (const nlohmann::json& finding : function["findings"]) {
      ids.push_back(finding.contains("known") ? finding["known"]["id"] : "-");
    }
  }
  return ids;
}

constexpr std::string_view kLateVzeroupper = R"(.globl f
.seh_proc f
f: push rbx; .seh_pushreg rbx
push rsi; .seh_pushreg rsi
.seh_endprologue
vaddps ymm0, ymm0, ymm0
pop rsi; pop rbx; vzeroupper; ret
.seh_endproc)";

TEST(KnownFaults, EachIsInTheManualOnce) {
  const std::string page = read_text(SOURCE_DIR "/docs/bugs-found.md");
  const std::string list = read_text(SOURCE_DIR "/docs/known-faults.md");
  for (const KnownFault& fault : all_known_faults()) {
    std::string heading = "# " + std::string(fault.section) + "\n";
    std::ranges::replace(heading, '-', ' ');
    EXPECT_THAT(to_lower(page), HasSubstr(heading));
    EXPECT_THAT(list, HasSubstr("`" + std::string(fault.id) + "`"));
    EXPECT_EQ(std::ranges::count(all_known_faults(), fault.id, &KnownFault::id), 1);
  }
}

TEST_F(Cli, AStrippedMinGwProgramPassesOnceKnownFaultsAreWaived) {
  write("a.c", "int main(int count) { volatile char big[9000]; return big[count] = 0; }");
  must("x86_64-w64-mingw32-gcc -w -O2 -s a.c -o a.exe");
  const Finished plain = shell("unspool check a.exe");
  EXPECT_EQ(plain.status, 1);
  EXPECT_THAT(plain.out, HasSubstr("[libgcc-stack-probe]\n  way round: "));
  EXPECT_THAT(plain.out, HasSubstr("not of your code: --waive-known"));
  EXPECT_THAT(must("unspool check a.exe --waive-known --format json"), HasSubstr(R"("waived":"known")"));
  EXPECT_EQ(status_of("unspool check a.exe bad.case --waive-known"), 1);
}

TEST_F(Cli, AUsersOwnFaultIsNotKnownWhateverItIsCalled) {
  assemble("probe.obj", ".globl ___chkstk_ms\n___chkstk_ms: push rcx; push rax; pop rax; pop rcx; ret");
  assemble("avx.obj", std::string(kLateVzeroupper));
  must("x86_64-w64-mingw32-ld -shared -s -e 0 avx.obj -o avx.dll");
  EXPECT_THAT(known_ids(json_of("unspool check probe.obj avx.obj avx.dll --format json")),
              ElementsAre("-", "-", "-"));
}

/// Writes the sources in docs/bugs-found.md, as 1.c, 2.cpp and so on, that are under the heading.
std::string save_sources(const std::string& heading) {
  return "awk -v heading='" + heading +
         R"(' '/^#/ && !file { is_wanted = $0 == heading } /^```/ { file = "" } file { print >file })"
         R"( is_wanted && /^```(c|cpp)$/ { file = ++count "." substr($0, 4) }' ')" SOURCE_DIR
         "/docs/bugs-found.md'";
}

TEST_F(Cli, TheManualsSourcesForClang23GiveOnlyKnownFaults) {
  if (std::getenv("UNSPOOL_CLANG_23") == nullptr) {
    GTEST_SKIP() << "UNSPOOL_CLANG_23 names no compiler that emits version 3";
  }
  must(save_sources("### clang 23"));
  must(
      "cc() { \"$UNSPOOL_CLANG_23\" --target=x86_64-pc-windows-msvc -O2 -c \"$@\"; }; "
      "cc -fwinx64-eh-unwind=v3 1.c 3.cpp; cc -fwinx64-eh-unwind=v3 -mavx 2.c; cc -mapxf 4.c; "
      "cc -mapx-features=push2pop2,ppx 4.c -o 5.o");
  const std::vector<std::string> ids = known_ids(json_of("unspool check *.o --format json"));
  EXPECT_GE(ids.size(), 3);
  EXPECT_THAT(ids, Not(testing::Contains("-")));
}

TEST_F(Cli, TheManualsSourcesGiveOnlyKnownFaults) {
  must(save_sources("## Compilers"));
  must(CLANG_PROGRAM
       " --target=x86_64-pc-windows-msvc -O2 -mavx -c [14].c [23].cpp; "
       "x86_64-w64-mingw32-gcc -O2 -c [67].c; x86_64-w64-mingw32-strip -x 6.o");
  const std::vector<std::string> ids = known_ids(json_of("unspool check *.o --format json"));
  // A later compiler may have mended some.
  EXPECT_GE(ids.size(), 3);
  EXPECT_THAT(ids, Not(testing::Contains("-")));
}

TEST_F(Cli, AKnownFaultHidesNoOtherOfItsRuleInTheSameFunction) {
  const std::string request = "rol rdi, 3; rol rdi, 13; rol rdi, 61; rol rdi, 51\n";
  const auto ids_for = [this](const std::string& body) {
    assemble("a.obj", ".seh_proc f\nf: push rbx; .seh_pushreg rbx; .seh_endprologue\n" + body +
                          "pop rbx; ret\n.seh_endproc");
    return known_ids(json_of("unspool check a.obj --format json"));
  };
  EXPECT_THAT(ids_for(request), ElementsAre("valgrind-request"));
  EXPECT_THAT(ids_for(request + "nop; mov rax, rdi; xor edi, edi; mov rdi, rax\n"), ElementsAre("-"));
}

}  // namespace
}  // namespace unspool::test
