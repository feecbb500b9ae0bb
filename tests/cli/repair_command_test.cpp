#include "decode/build/writers.h"
#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

constexpr const char* kWrongAndRight = R"(
    .globl wrong, right, other
    .seh_proc wrong
    wrong: push rbx; .seh_pushreg rsi; .seh_endprologue; lea rbx, [rip+datum]; pop rbx; vzeroupper; ret; .seh_endproc
    .seh_proc right
    right: sub rsp, 40; .seh_stackalloc 40; .seh_endprologue; call wrong; add rsp, 40; ret; .seh_endproc
    other: push rdi; xor edi, edi; pop rdi; ret
    .data
    datum: .quad right)";

class RepairCommand : public Cli {
 protected:
  /// Links with GNU ld and with lld, and checks what they make.
  void expect_right_when_linked(const std::string& inputs, size_t functions) const {
    const std::string arguments = " -shared -e right -o linked.dll " + inputs;
    for (const std::string linker : {"x86_64-w64-mingw32-ld", "ld.lld-19 -m i386pep"}) {
      must(linker + arguments);
      const nlohmann::json report = json_of("unspool check --format json linked.dll");
      EXPECT_EQ(report["summary"]["wrong"], 0) << linker;
      EXPECT_EQ(std::count_if(report["functions"].begin(), report["functions"].end(),
                              [](const auto& f) { return f["has_table"] == true && f["instructions"] != 0; }),
                functions)
          << linker;
    }
  }
};

TEST_F(RepairCommand, ObjectsKeepTheirCodeAndSymbolsAndLink) {
  assemble("a.obj", kWrongAndRight);
  EXPECT_THAT(must("unspool repair a.obj -o b.obj"), HasSubstr("fragments, which Windows accepts"));
  const std::string show =
      "x86_64-w64-mingw32-objdump -drs -j .text -j .data $0 | tail -n +3; x86_64-w64-mingw32-nm $0";
  EXPECT_EQ(must("bash -c '" + show + "' b.obj"), must("bash -c '" + show + "' a.obj"));
  EXPECT_EQ(must("unspool dump b.obj --function right | grep -c 'ALLOC_SMALL 0x28'"), "1\n");
  expect_right_when_linked("b.obj", 3);
  must("lld-link-19 /dll /noentry /opt:noref b.obj; unspool check b.dll");
}

TEST_F(RepairCommand, GivesTheSameBytesAndThenChangesNothing) {
  assemble("a.obj", kWrongAndRight);
  for (const std::string file : {"a.obj", "sample.dll", "bad.case"}) {
    must("file=" + file +
         "; unspool repair $file -o one -j 1; unspool repair $file -o two -j 3;"
         "unspool repair one -o again; cmp one two; cmp one again; unspool check one");
    EXPECT_EQ(status_of("unspool check " + file), 1);
  }
  must(
      "unspool repair bad.case -o mended.case; unspool replay mended.case; unspool repair good.case -o same; "
      "cmp good.case same");
}

TEST_F(RepairCommand, MendsOnlyTheFunctionsThatAreNamed) {
  assemble("a.obj", kWrongAndRight);
  must("unspool repair a.obj -o b.obj --function other");
  EXPECT_EQ(status_of("unspool check b.obj --function other"), 0);
  EXPECT_EQ(status_of("unspool check b.obj --function wrong"), 1);
  expect_refusal("unspool repair a.obj -o b.obj --function none", "no function matches");
}

TEST_F(RepairCommand, SaysWhatIsStillWrong) {
  assemble("a.obj", ".globl f\nf: push rbx; xor esi, esi; pop rbx; ret");
  const Finished finished = shell("unspool repair a.obj -o b.obj");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, HasSubstr("fix: save rsi on the stack"));
  EXPECT_THAT(must("unspool dump b.obj"), HasSubstr("PUSH_NONVOL rbx"));
}

TEST_F(RepairCommand, TablesGoWithTheirComdatFunction) {
  const std::string shared = ".section .text$shared,\"xr\"; .linkonce discard; .globl shared\n";
  const std::string body = "shared: push rbx; xor ebx, ebx; pop rbx; vzeroupper; ret\n";
  assemble("caller.obj", ".globl right\nright: jmp shared");
  assemble("bare.obj", shared + body);
  assemble("wrong.obj", shared + ".seh_proc shared; .seh_endprologue\n" + body + ".seh_endproc");
  for (const std::string file : {"bare.obj", "wrong.obj"}) {
    must("unspool repair " + file + " -o one.obj; cp one.obj two.obj");
    EXPECT_THAT(must("unspool check one.obj"), Not(HasSubstr("pdata")));
    expect_right_when_linked("caller.obj one.obj two.obj", 1);
    EXPECT_EQ(must("unspool dump linked.dll | grep -c ^0x"), "2\n");
  }
}

TEST_F(RepairCommand, BigObjectsAndLibrariesStillLink) {
  assemble("a.obj", kWrongAndRight);
  must("x86_64-w64-mingw32-as -mbig-obj .source.s -o big.obj; unspool repair big.obj -o big.obj");
  expect_right_when_linked("big.obj", 3);
  assemble("first_with_a_long_name.obj", ".globl first\nfirst: push rbx; nop; pop rbx; ret");
  for (const std::string archiver : {"x86_64-w64-mingw32-ar rcs a.lib", "llvm-lib-19 /out:a.lib"}) {
    must("rm -f a.lib; " + archiver + " first_with_a_long_name.obj a.obj; unspool repair a.lib -o b.lib");
    EXPECT_EQ(must("llvm-nm-19 --print-armap b.lib | grep ' in '"),
              must("llvm-nm-19 --print-armap a.lib | grep ' in '"));
    expect_right_when_linked("-u first -u right b.lib", 4);
  }
}

TEST_F(RepairCommand, ImagesGetASectionAndAChecksum) {
  const std::string before = read("sample.dll");
  const auto checksum_in = [](const std::string& file) {
    return field<uint32_t>(as_bytes(file), field<uint32_t>(as_bytes(file), 0x3c) + 88);
  };
  ASSERT_EQ(image_checksum(as_bytes(before)), checksum_in(before)) << "the linker's own";
  must("unspool repair sample.dll -o new.dll");
  const std::string after = read("new.dll");
  EXPECT_EQ(image_checksum(as_bytes(after)), checksum_in(after));
  EXPECT_THAT(must("llvm-readobj-19 --sections new.dll"), HasSubstr(".unwind"));
  const std::string show = " -s -j .text -j .data -j .rdata -j .xdata -j .reloc | tail -n +3";
  EXPECT_EQ(must("x86_64-w64-mingw32-objdump new.dll" + show),
            must("x86_64-w64-mingw32-objdump sample.dll" + show));
}

TEST_F(RepairCommand, FullHeadersGrowAndSymbolsStay) {
  // One of these fills the headers to the brim.
  std::string source = kWrongAndRight;
  for (int section = 0; section < 14; ++section) {
    source += "\n.section .s" + std::to_string(section) + ",\"dr\"; .byte 1";
    assemble("a.obj", source);
    must("x86_64-w64-mingw32-ld -shared -e right --build-id a.obj -o a.dll; unspool repair a.dll -o b.dll");
    const std::string show = "x86_64-w64-mingw32-nm $0; x86_64-w64-mingw32-objdump -p $0 | grep RSDS";
    ASSERT_EQ(must("bash -c '" + show + "' b.dll"), must("bash -c '" + show + "' a.dll")) << section;
  }
}

TEST_F(RepairCommand, ASignatureIsOnlyDroppedOnRequest) {
  const std::string plain = read("sample.dll");
  std::vector<uint8_t> image(plain.begin(), plain.end());
  store(image, field<uint32_t>(image, 0x3c) + 168,
        std::array<uint32_t, 2>{static_cast<uint32_t>(image.size()), 16});
  image.resize(image.size() + 16, 0x55);
  write("signed.dll", as_text(image));
  expect_refusal("unspool repair signed.dll -o new.dll", "--drop-signature");
  must(
      "test ! -e new.dll; unspool repair signed.dll -o new.dll --drop-signature;"
      "unspool repair sample.dll -o plain.dll; cmp new.dll plain.dll");
}

TEST_F(RepairCommand, RefusesBadUsageAndWritesNothing) {
  expect_refusal("unspool repair sample.dll", "give -o FILE");
  expect_refusal("unspool repair sample.dll -o x --patch", "excludes");
  expect_refusal("unspool repair sample.dll -o none/x", "none/x");
  expect_refusal("head -c 2000 sample.dll >cut.dll; unspool repair cut.dll -o x", "truncated");
  EXPECT_EQ(status_of("test -e x"), 1);
}

TEST_F(RepairCommand, CMakeRepairsATargetAsItsLastStep) {
  write("mendable.s", ".globl f\nf: push %rbx\npop %rbx\nret\n");
  write("hopeless.s", ".globl g\ng: xor %ebx, %ebx\nret\n");
  write("CMakeLists.txt",
        "cmake_minimum_required(VERSION 3.25)\nproject(p ASM)\n"
        "include(\"" SOURCE_DIR
        "/cli/cmake/UnspoolRepair.cmake\")\n"
        "add_library(a STATIC mendable.s)\nunspool_repair(a OPTIONS --jobs 1)\n"
        "add_library(b STATIC hopeless.s)\nunspool_repair(b ALLOW_WRONG)\n"
        "add_library(c STATIC hopeless.s)\nunspool_repair(c)\n");
  must(
      "cmake -S . -B out -G Ninja -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_ASM_COMPILER=x86_64-w64-mingw32-gcc"
      " -DUNSPOOL_PROGRAM=" UNSPOOL_PROGRAM "; ninja -C out a b; unspool check out/*a.[al]*");
  EXPECT_NE(status_of("ninja -C out c"), 0);
}

std::string run_under_wine(const Sandbox& box, const std::string& program) {
  return box.wine(std::filesystem::relative(box.path(program), TESTS_DIR).string(), {});
}

TEST(RealWine, ARepairedZlibStillCompresses) {
  const Sandbox box;
  box.must("unspool repair " ZLIB_DLL " -o zlib1.dll; x86_64-w64-mingw32-gcc " SOURCE_DIR
           "/tests/cli/windows/compress.c zlib1.dll -o compress.exe");
  EXPECT_THAT(run_under_wine(box, "compress.exe"),
              testing::MatchesRegex("100000 bytes came back from [0-9]{3}\n"));
}

TEST(RealWine, AFunctionInFragmentsStillCatches) {
  const Sandbox box;
  box.must(
      "x86_64-w64-mingw32-g++ -O2 -c " SOURCE_DIR
      "/tests/cli/windows/catch_in_fragments.cpp -o a.obj;"
      "unspool repair a.obj -o b.obj; unspool dump b.obj | grep indirect;"
      "x86_64-w64-mingw32-g++ -static b.obj -o object.exe; x86_64-w64-mingw32-g++ -static a.obj -o a.exe;"
      "unspool repair a.exe -o image.exe --function main");
  for (const std::string program : {"object.exe", "image.exe"}) {
    EXPECT_EQ(run_under_wine(box, program), "cleaned up\ncleaned up\ncaught 42\n") << program;
  }
}

TEST(RealWine, AnExceptionPassesThroughRepairedNasm) {
  const Sandbox box;
  const std::string folder = SOURCE_DIR "/tests/cli/windows/";
  box.must(
      "nasm -f win64 " + folder + "realigning.nasm -o before.obj; unspool repair before.obj -o after.obj;" +
      "x86_64-w64-mingw32-g++ -O1 -c " + folder + "throw_through.cpp -o main.obj;" +
      "for name in before after; do x86_64-w64-mingw32-g++ -static main.obj $name.obj -o $name.exe; done");
  EXPECT_EQ(run_under_wine(box, "after.exe"), "calling\ncaught 42, and kept 7 and 2.5\n");
  std::string before;
  try {
    before = run_under_wine(box, "before.exe");
  } catch (const std::runtime_error& death) {
    before = death.what();
  }
  // With no tables, the unwinder takes locals for return addresses. If it gets through, the registers are
  // lost.
  EXPECT_THAT(before, testing::AllOf(HasSubstr("calling"), Not(HasSubstr("kept 7 and 2.5"))));
}

}  // namespace
}  // namespace unspool::test
