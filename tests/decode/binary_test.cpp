#include "decode/image/binary.h"

#include <fmt/format.h>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

const std::string kSampleSource = SOURCE_DIR "/fuzz/seeds/sample.s";

std::string refusal(const std::string& file) {
  return error_of(read_modules(as_bytes(file)));
}

/// sample.dll with some bytes replaced, at an offset from the PE signature.
std::string patched_dll(size_t offset, const std::string& digits) {
  std::string file = read_text(SAMPLE_DLL);
  const std::vector<uint8_t> bytes = from_hex(digits);
  return file.replace(field<uint32_t>(as_bytes(file), 0x3c) + offset, bytes.size(), as_text(bytes));
}

TEST(Binary, SaysWhatAFileIsInstead) {
  EXPECT_EQ(refusal(""), "the file is empty");
  EXPECT_THAT(refusal("hello"), HasSubstr("not a binary"));
  EXPECT_THAT(refusal("\177ELF"), HasSubstr("an ELF file"));
  EXPECT_THAT(refusal("BC\xc0\xde"), HasSubstr("LTO"));
  EXPECT_EQ(refusal(patched_dll(4, "4c 01")), "built for 32-bit x86, not x64");
  EXPECT_EQ(refusal(patched_dll(4, "64 aa")), "built for ARM64, not x64");
  EXPECT_EQ(refusal(patched_dll(4, "41 a6")), "built for ARM64EC, not x64");
  EXPECT_THAT(refusal(patched_dll(24 + 112 + (3 * 8), "00 00 00 70")), HasSubstr("the function table"));
}

TEST(Binary, EveryTruncationOfAnImageIsNamed) {
  const std::string file = read_text(SAMPLE_DLL);
  for (size_t size = 2; size < file.size() - 0x200; size += size < 0x500 ? 1 : 997) {
    ASSERT_THAT(refusal(file.substr(0, size)), testing::StartsWith("truncated")) << size;
  }
}

TEST(Binary, NamesTheSlotsOfPrecompiledDotNetsHelpers) {
  const Sandbox box;
  box.assemble("a.obj", R"(.data
      slots: .quad 0, 0, 0
      .globl managed; managed: .fill 16, 4, 0; .rva native; .long 28
      native: .asciz "RTR"; .long 0, 0, 1, 101; .rva sections; .long 20
      sections: .rva slots; .long 24; .word 1; .byte 0, 8; .rva signatures; .long 0
      signatures: .rva 1f, 2f, 3f
      1: .byte 0x1a, 0x20; 2: .byte 0x1a, 0x31; 3: .byte 0x1a, 0x81, 0x11)");
  box.must("x86_64-w64-mingw32-ld -shared -e 0 a.obj -o a.dll");
  std::string file = box.read("a.dll");
  const Module plain = read_module(as_bytes(file)).value();
  const std::array<Rva, 2> directory = {std::ranges::find(plain.symbols, "managed", &Symbol::name)->rva, 72};
  std::memcpy(&file[field<uint32_t>(as_bytes(file), 0x3c) + 24 + 112 + (14 * 8)], directory.data(),
              sizeof(directory));
  const Module module = read_module(as_bytes(file)).value();
  ASSERT_EQ(module.imports.size(), 2);
  EXPECT_EQ(module.import_at(directory[0] - 16)->name, "JIT_CheckedWriteBarrier");
  EXPECT_EQ(module.import_at(directory[0] - 8)->name, "JIT_StackProbe");
}

TEST(Binary, AnOverlayChangesNothing) {
  const std::string file = read_text(SAMPLE_DLL) + std::string(5000, 'x');
  EXPECT_EQ(read_module(as_bytes(file)).value().table, load_case(SAMPLE_DLL).module.table);
}

TEST(Binary, ObjectsAreRelocatedAndSortedInBothFormats) {
  const Sandbox box;
  for (const char* flag : {"", "-mbig-obj"}) {
    box.must(fmt::format("x86_64-w64-mingw32-as {} '{}' -o a.obj", flag, kSampleSource));
    const Module module = load_case(box.path("a.obj")).module;
    ASSERT_EQ(module.table.size(), 2);
    EXPECT_EQ(module.name_at(module.table[0].begin), "exported");
    EXPECT_EQ(module.name_at(module.table[1].begin), "folded_function_with_a_long_name");
    // The REL32 of the second call.
    EXPECT_EQ(field<int32_t>(module.bytes_at(0x100c), 0), module.table[1].begin - 0x1010);
  }
}

TEST(Binary, PairsAssociativeComdatTablesWithTheirCode) {
  const Sandbox box;
  box.write("a.c", "int g(void); int one(void) { return g() + 1; } int two(void) { return g() + 2; }");
  box.must(CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -O1 -ffunction-sections -c a.c -o a.obj");
  const Module module = load_case(box.path("a.obj")).module;
  ASSERT_EQ(module.table.size(), 2);
  EXPECT_EQ(module.name_at(module.table[1].begin), "two");
  EXPECT_EQ(result_of(module), "correct");
}

TEST(Binary, ABadMemberDoesNotCostTheRestOfALibrary) {
  const Sandbox box;
  box.must("x86_64-w64-mingw32-as '" + kSampleSource +
           "' -o a-member-with-a-long-name.obj; head -c 30 *.obj >cut.obj; ar rcS a.lib cut.obj a-*");
  const std::string file = box.read("a.lib");
  const std::vector<Member> members = read_modules(as_bytes(file)).value();
  ASSERT_EQ(members.size(), 2);
  EXPECT_THAT(error_of(members[0].module), HasSubstr("truncated"));
  EXPECT_EQ(members[1].name, "a-member-with-a-long-name.obj");
  EXPECT_TRUE(members[1].module);
}

TEST(Binary, NamesImportLibrariesAndLtoObjects) {
  const Sandbox box;
  box.write("a.def", "LIBRARY a.dll\nEXPORTS\nf\n");
  box.write("a.c", "int f(void) { return 1; }");
  box.must(
      "x86_64-w64-mingw32-dlltool -d a.def -l gnu.a; llvm-dlltool-19 -m i386:x86-64 -d a.def -l short.lib; "
      "x86_64-w64-mingw32-gcc -flto -c a.c");
  EXPECT_THAT(refusal(box.read("gnu.a")), HasSubstr("an import library"));
  EXPECT_THAT(refusal(box.read("short.lib")), HasSubstr("an import library"));
  EXPECT_THAT(refusal(box.read("a.o")), HasSubstr("a GCC LTO object"));
}

}  // namespace
}  // namespace unspool::test
