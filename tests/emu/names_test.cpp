#include "emu/host/demangle.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Names, AreDemangled) {
  EXPECT_EQ(demangle("_ZN2ns1fEPKc"), "ns::f(char const*)");
  EXPECT_EQ(demangle("?f@ns@@YAHPEBD@Z"), "int __cdecl ns::f(char const *)");
  EXPECT_EQ(demangle("_ZN4core3ptr23drop_in_place$LT$u8$GT$17h0123456789abcdefE"),
            "core::ptr::drop_in_place<u8>");
  EXPECT_EQ(demangle("_RNvCs1234_5krate4main"), "krate::main");
  EXPECT_EQ(demangle("plain"), "");
  EXPECT_EQ(demangle("_Znot"), "");
}

TEST(Names, SelectFunctionsWhenDemangled) {
  const Sandbox box;
  box.write("a.cpp",
            "namespace ns { int f(int a) { return a; } int f() { return 1; } int ff() { return 2; } }");
  for (const std::string target : {"gnu", "msvc"}) {
    box.must(CLANG_PROGRAM " -c a.cpp -o a.obj --target=x86_64-pc-windows-" + target);
    const Module module = load_case(box.path("a.obj")).module;
    const ModuleReport overloads = check(module, {.functions = {"ns::f"}});
    ASSERT_EQ(overloads.functions.size(), 2) << target;
    EXPECT_THAT(check(module, {.functions = {demangle(overloads.functions[1].name)}}).functions,
                ElementsAre(testing::Field(&FunctionReport::rva, overloads.functions[1].rva)));
    EXPECT_THAT(check(module, {.functions = {"f"}}).functions, IsEmpty());
  }
}

TEST(Names, ComeFromTheImagesOwnPdbAndNoOther) {
  const Sandbox box;
  box.write("a.c",
            "__attribute__((noinline)) static int hidden(volatile int* p) { return p[0]; } int shown(void) { "
            "volatile int a = 1; return hidden(&a) + 1; }");
  const std::string compile = CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -g -gcodeview -c a.c -o a.obj";
  const std::string link = "; lld-link-19 /dll /noentry /debug /opt:noref a.obj";
  box.must(compile + " -O1" + link);
  const ModuleReport report = check(load_case(box.path("a.dll")).module);
  EXPECT_THAT(report.functions, ElementsAre(testing::Field(&FunctionReport::name, "shown"),
                                            testing::Field(&FunctionReport::name, "hidden")));

  box.must("cp a.dll old.dll; " + compile + " -O0" + link);
  EXPECT_EQ(check(load_case(box.path("old.dll")).module).functions.at(0).name, "");
}

}  // namespace
}  // namespace unspool::test
