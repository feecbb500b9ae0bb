#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

const std::string kGcc = "x86_64-w64-mingw32-gcc -O2 -mavx2";
const std::string kClang = CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -O2 -mavx2";
const std::string kBothCompilers = " --cc '" + kGcc + "' --cc '" + kClang + "'";
constexpr std::string_view kVectorSource = R"(typedef float v8 __attribute__((vector_size(32)));
void g(void);
void square(v8* p) { g(); *p *= *p; })";

TEST_F(Cli, DiffShowsWhichCompilerIsWrong) {
  write("a.c", kVectorSource);
  const Finished finished = shell("unspool diff a.c" + kBothCompilers);
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, testing::ContainsRegex("square +ok +instruction-in-epilog \\+0x"));
  const nlohmann::json functions = json_of("unspool diff a.c --format json" + kBothCompilers)["functions"];
  EXPECT_EQ(functions[0]["cc"], kGcc);
  EXPECT_EQ(functions[1]["verdict"], "wrong");
}

TEST_F(Cli, ACompilerThatFailsOrHangsDoesNotCostTheOthers) {
  write("a.c", kVectorSource);
  const nlohmann::json report = json_of(
      "unspool diff a.c --format json --timeout 3 --cc false --cc 'sh -c \"sleep 100\"' --cc '" + kGcc + "'");
  EXPECT_EQ(report["errors"][0]["message"], "the compiler failed with status 1");
  EXPECT_EQ(report["errors"][1]["message"], "the compiler timed out after 3 s");
  EXPECT_EQ(report["summary"]["correct"], 1);
}

TEST_F(Cli, DiffOfTwoBinariesShowsWhatBroke) {
  write("a.c", kVectorSource);
  must(kGcc + " -c a.c -o old.obj; " + kClang + " -c a.c -o new.obj");
  EXPECT_THAT(shell("unspool diff old.obj new.obj").out, HasSubstr("1 function newly wrong, 0 mended"));
}

TEST_F(Cli, ObjectsOfOtherAssemblersAreChecked) {
  write("a.asm",
        "global f\nsection .text\nf: push rbx\npop rbx\nret\n.end:\nsection .pdata rdata align=4\n"
        "dd f wrt ..imagebase, f.end wrt ..imagebase, info wrt ..imagebase\nsection .xdata rdata "
        "align=8\ninfo: db 1, 1, 1, 0, 1, 0x30, 0, 0\n");
  write("b.asm",
        ".code\nf proc frame\npush rbx\nsub rsp, 32\n.allocstack 32\n.endprolog\nnop\nadd rsp, 32\npop "
        "rbx\nret\nf endp\nend\n");
  must("nasm -f win64 a.asm; llvm-ml-19 -m64 /c b.asm");
  EXPECT_EQ(result_of(load_case(path("a.obj")).module), "correct");
  EXPECT_THAT(result_of(load_case(path("b.obj")).module), HasSubstr("wrong prolog-mismatch"));
}

}  // namespace
}  // namespace unspool::test
