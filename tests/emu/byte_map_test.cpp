#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

ModuleReport check_case(const std::string& text) {
  return check(read_case(as_bytes("unspool-case 1\n" + text)).value().module);
}

TEST(ByteMap, CodeThatNothingLeadsToIsListedAsDead) {
  const ModuleReport report = check_case("proc f frame\n.endprolog\nc3 53 c3 cc\nendp");
  EXPECT_EQ(report.functions.at(0).verdict, Verdict::kCorrect);
  EXPECT_THAT(report.functions.at(0).dead, ElementsAre(Range{0x1001, 0x1003}));
  EXPECT_EQ(report.bytes.checked, 1);
  EXPECT_EQ(report.bytes.dead, 2);
  EXPECT_EQ(report.bytes.padding, 1);
}

TEST(ByteMap, EveryExecutableByteIsCountedOnce) {
  const auto expect_all_counted = [](const std::filesystem::path& path) {
    const Module module = load_case(path).module;
    uint64_t size = 0;
    for (const Section& section : module.sections) {
      size += section.executable ? std::min<uint64_t>(section.data.size(), section.range.size()) : 0;
    }
    EXPECT_EQ(check(module).bytes.total(), size) << path;
  };
  expect_all_counted(ZLIB_DLL);
  std::ranges::for_each(std::filesystem::directory_iterator(kCorpus), expect_all_counted);
}

TEST(ByteMap, AJitsCodeWithoutARowIsFound) {
  // Two functions that push, and the record of the first.
  const std::vector<uint8_t> buffer =
      from_hex("53 31 db 5b c3 cc cc cc 56 31 f6 5e c3 cc cc cc 01 01 01 00 01 30 00 00");
  const std::array<RuntimeFunction, 1> rows = {{{0, 5, 16}}};
  EXPECT_EQ(result_of(module_from_buffer(buffer, rows)), "wrong missing-table-entry at 0x9");
  EXPECT_EQ(check(module_from_buffer(buffer, {})).summary().wrong, 2);
}

TEST(ByteMap, AJitsCodeNeedNotBehaveToNeedARow) {
  for (const char* code :
       {"56 ff d1 5e ff e0", "31 f6 c3", "56 ff d1 eb fc", "ff ff ff ff ff ff ff ff 56 31 f6 5e c3"}) {
    EXPECT_THAT(result_of(module_from_buffer(from_hex(code), {})), testing::StartsWith("wrong")) << code;
  }
}

TEST_F(Cli, CheckingNothingIsNoPass) {
  write("nothing.case", "unspool-case 1\ncode 0\n06 06 06 06\n");
  const Finished finished = shell("unspool check nothing.case");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out, HasSubstr("nothing was checked"));
  EXPECT_THAT(finished.out, HasSubstr("4 unknown"));
}

TEST(ByteMap, AnImageWithoutATableGetsOneFinding) {
  const Sandbox box;
  box.assemble("a.obj",
               ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11\n.globl f\\n\nf\\n: push rbx; pop rbx; ret\n.endr");
  box.must("x86_64-w64-mingw32-ld -shared -e 0 a.obj -o a.dll");
  const ModuleReport report = check(load_case(box.path("a.dll")).module);
  const std::string text = describe(report);
  EXPECT_EQ(report.summary().wrong, 12);
  EXPECT_EQ(std::ranges::count(text, '\n'), 1) << text;
  EXPECT_THAT(text, HasSubstr("no function table (.pdata) at all, and 12 functions need an entry"));
}

}  // namespace
}  // namespace unspool::test
