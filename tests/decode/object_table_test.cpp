// Each warning about an object is held against what lld-link and GNU ld make of it.
#include <fmt/format.h>

#include "decode/image/binary.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

const std::string kLldLink = "lld-link-19 /dll /noentry /opt:noref /out:a.dll ";
const std::string kGnuLink = "x86_64-w64-mingw32-ld -shared -e 0 -o a.dll ";
const std::string kReadOnlyTable = ".section .pdata,\"dr\"; .balign 4; ";
const std::string kComdat = ".section .text$f,\"xr\",discard,f";

class ObjectTable : public testing::Test {
 protected:
  /// Two functions f and h, which end at .Lh and .Le, with the record .Lx. Gives the report as text.
  std::string assemble(const std::string& tables, const std::string& code_section = ".text") const {
    box.write("a.s", fmt::format(R"(.intel_syntax noprefix
      {}
      .globl f
      f: push rbx; pop rbx; ret
      .Lh: push rbx; pop rbx; ret
      .Le:
      .section .xdata,"dr"; .balign 4
      .Lx: .byte 1, 1, 1, 0, 1, 0x30, 0, 0
      {})",
                                 code_section, tables));
    box.must("llvm-mc-19 -triple x86_64-pc-windows-msvc -filetype=obj a.s -o a.obj; cp a.obj b.obj");
    return describe(check(load_case(box.path("a.obj")).module));
  }

  /// "refused", "mangled" if some row of the image is not one of code, or how many rows it has.
  std::string link(const std::string& command) const {
    if (box.shell(command).status != 0) {
      return "refused";
    }
    const Module image = load_case(box.path("a.dll")).module;
    for (size_t row = 0; row < image.table.size(); ++row) {
      if (!lint_entry(image, row).empty()) {
        return "mangled";
      }
    }
    return fmt::format("{} rows", image.table.size());
  }

  Sandbox box;
};

TEST_F(ObjectTable, WholeRowsOfZerosAreSound) {
  EXPECT_EQ(assemble(kReadOnlyTable + ".rva f, .Lh, .Lx; .long 0, 0, 0; .rva .Lh, .Le, .Lx"), "");
  EXPECT_EQ(link(kLldLink + "a.obj"), "3 rows");
  EXPECT_EQ(link(kGnuLink + "a.obj"), "3 rows");
  EXPECT_EQ(result_of(load_case(box.path("a.dll")).module), "correct");
}

TEST_F(ObjectTable, ASizeThatIsNoMultipleOf12) {
  for (const char* rows : {".rva f, .Lh, .Lx; .long 0", ".rva f, .Lh", ".byte 0"}) {
    EXPECT_THAT(assemble(kReadOnlyTable + rows), HasSubstr("[pdata-size]")) << rows;
    EXPECT_EQ(link(kLldLink + "a.obj"), "refused");
  }
}

TEST_F(ObjectTable, PaddingBetweenRows) {
  for (const char* rows : {".rva f, .Lh, .Lx; .long 0; .rva .Lh, .Le, .Lx; .long 0, 0",
                           ".rva f, .Lh, .Lx; .long -1; .rva .Lh, .Le, .Lx; .long 0, 0",
                           ".rva f, .Lh, .Lx; .section .pdata$b,\"dr\"; .balign 16; .rva .Lh, .Le, .Lx"}) {
    EXPECT_THAT(assemble(kReadOnlyTable + rows), HasSubstr("[pdata-padding]")) << rows;
    EXPECT_THAT(link(kLldLink + "a.obj"), testing::AnyOf("refused", "mangled")) << rows;
    EXPECT_EQ(link(kGnuLink + "a.obj"), "mangled") << rows;
  }
}

TEST_F(ObjectTable, ATableThatIsNotReadOnlyData) {
  EXPECT_THAT(assemble(".section .pdata$a,\"dw\"; .rva f, .Lh, .Lx"), HasSubstr("[pdata-flags]"));
  EXPECT_EQ(link(kLldLink + "a.obj"), "0 rows");
}

TEST_F(ObjectTable, ATableWithAnotherName) {
  EXPECT_THAT(assemble(".section .pdata2,\"dr\"; .rva f, .Lh, .Lx"),
              HasSubstr(".pdata2 is not joined to .pdata"));
  EXPECT_EQ(link(kLldLink + "a.obj"), "0 rows");
  EXPECT_THAT(assemble(".section .pdata.cold,\"dr\"; .rva f, .Lh, .Lx"), Not(HasSubstr("[pdata-flags]")));
  EXPECT_EQ(link(kLldLink + "a.obj"), "1 rows");
}

TEST_F(ObjectTable, ALostRowIsBlamedOnItsCause) {
  const std::string report = assemble(kReadOnlyTable + ".long 0; .rva f, .Lh, .Lx; .long 0, 0");
  EXPECT_THAT(report, HasSubstr("error: padding puts the row of f"));
  EXPECT_THAT(report, Not(HasSubstr("[entry-out-of-range]")));
}

TEST_F(ObjectTable, AComdatFunctionNeedsAnAssociativeTable) {
  EXPECT_THAT(assemble(kReadOnlyTable + ".rva f, .Lh, .Lx", kComdat), HasSubstr("[pdata-not-associative]"));
  EXPECT_EQ(link(kLldLink + "a.obj b.obj"), "refused");
  EXPECT_EQ(link(kGnuLink + "a.obj b.obj"), "mangled");

  EXPECT_EQ(assemble(".section .pdata$x,\"dr\",associative,f; .rva f, .Le, .Lx", kComdat), "");
  EXPECT_EQ(link(kLldLink + "a.obj b.obj"), "1 rows");

  EXPECT_EQ(assemble(".section .pdata$f,\"dr\"; .linkonce discard; .rva f, .Le, .Lx", kComdat), "");
  EXPECT_EQ(link(kLldLink + "-lldmingw a.obj b.obj"), "1 rows");
  EXPECT_EQ(link(kGnuLink + "a.obj b.obj"), "1 rows");
}

TEST_F(ObjectTable, AWrongRelocationIsNamed) {
  EXPECT_THAT(assemble(kReadOnlyTable + ".long f, .Lh, .Lx"),
              HasSubstr("the begin field of f has IMAGE_REL_AMD64_ADDR32,"));
  EXPECT_EQ(link(kLldLink + "a.obj"), "mangled");
  EXPECT_EQ(link(kGnuLink + "a.obj"), "refused");
  EXPECT_THAT(assemble(kReadOnlyTable + ".rva f, .Lh; .secrel32 .Lx"),
              HasSubstr("the unwind info field of f has IMAGE_REL_AMD64_SECREL,"));
  EXPECT_EQ(link(kLldLink + "a.obj"), "mangled");
  EXPECT_THAT(assemble(kReadOnlyTable + ".rva f; .long 3; .rva .Lx"),
              HasSubstr("the end field of f has no relocation"));
  EXPECT_THAT(assemble(kReadOnlyTable + ".long 0; .rva .Lh, .Lx, .Lh, .Le, .Lx"),
              HasSubstr("the begin field of 0x0 has no relocation"));
  EXPECT_THAT(
      assemble(".Ly: .byte 9, 1, 1, 0, 1, 0x30, 0, 0; .long f - ., 0;" + kReadOnlyTable + ".rva f, .Lh, .Ly"),
      HasSubstr("the handler field of f has IMAGE_REL_AMD64_REL32,"));
  EXPECT_THAT(assemble(".Ly: .byte 0x21, 0, 0, 0; .long f; .rva .Lh, .Lx;" + kReadOnlyTable +
                       ".rva f, .Lh, .Lx, .Lh, .Le, .Ly"),
              HasSubstr("the parent's begin field of 0x1003 has IMAGE_REL_AMD64_ADDR32,"));
}

TEST_F(ObjectTable, CompilersRaiseNoWarning) {
  box.write("a.cpp", R"(void g(); struct S { ~S(); };
    template <int N> [[gnu::noinline]] int t() { S s; try { g(); } catch (int) { return N; } return 0; }
    [[gnu::weak]] int w() { g(); return 1; }
    int f() { return t<1>() + t<2>() + w(); })");
  for (const char* compiler : {"x86_64-w64-mingw32-g++", CLANG_PROGRAM " --target=x86_64-w64-windows-gnu",
                               CLANG_PROGRAM " --target=x86_64-pc-windows-msvc"}) {
    for (const char* flags : {"-O0", "-O2 -ffunction-sections"}) {
      box.must(fmt::format("{} {} -c a.cpp -o a.obj", compiler, flags));
      EXPECT_TRUE(load_case(box.path("a.obj")).module.link_faults.empty()) << compiler << flags;
    }
  }
  box.must("cp \"$(x86_64-w64-mingw32-g++ -print-file-name=libstdc++.a)\" a.lib");
  const std::string library = box.read("a.lib");
  const std::vector<Member> members = read_modules(as_bytes(library)).value();
  for (const Member& member : members) {
    EXPECT_TRUE(member.module.value().link_faults.empty()) << member.name;
  }
}

}  // namespace
}  // namespace unspool::test
