#include "emu/unwinders/unwinder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// A function in two fragments with a jump between them. The first record is of the given version.
Module jumping_function(const std::string& version = "01") {
  const std::string text = R"(unspool-case 1
    code 0x1000
    f: 53 31 db eb rel8 rest
    gap: cc
    rest: 90 5b c3
    end:
    data 0x2000
    info: )" + version + R"( 01 01 00  01 30 00 00
    chained: 21 00 00 00  rva f rva gap rva info
    function f gap info
    function rest end chained)";
  return read_case(as_bytes(text)).value().module;
}

/// See windows/stand_in_ntdll.c.
CheckOptions with_stand_in(const std::string& macros) {
  const Sandbox box;
  box.must("x86_64-w64-mingw32-gcc -O0 -shared -nostdlib -Wl,-e,0 -o ntdll.dll " + macros +
           " '" SOURCE_DIR "/tests/emu/windows/stand_in_ntdll.c'");
  return {.unwinder = open_unwinder("ntdll:" + box.path("ntdll.dll")).value()};
}

TEST(Ntdll, FindsTheTargetOfAJumpHoweverItLooksItUp) {
  for (const char* macros : {"-DINVERTED_TABLE", "", "-DTHROUGH_TABLE", "-DNO_LOOKUP"}) {
    EXPECT_EQ(result_of(jumping_function(), with_stand_in(macros)), "correct") << macros;
  }
}

TEST(Ntdll, ItsOwnLookupIsUnderTestIfItHasAnInvertedTable) {
  EXPECT_EQ(result_of(jumping_function(), with_stand_in("-DINVERTED_TABLE -DFORGETS_A_ROW")),
            "wrong unwinder-mismatch at 0x1003");
}

TEST(Ntdll, EachModuleIsRegisteredInItsTurn) {
  const CheckOptions options = with_stand_in("-DINVERTED_TABLE");
  Module moved = jumping_function();
  moved.image_base = 0x7000000;
  EXPECT_EQ(result_of(jumping_function(), options), "correct");
  EXPECT_EQ(result_of(moved, options), "correct");
}

TEST(Ntdll, RaisingAStatusForABadRecordIsNoFault) {
  EXPECT_THAT(result_of(jumping_function("05"), with_stand_in("")),
              testing::AllOf(HasSubstr("bad-unwind-info"), Not(HasSubstr("unwinder-"))));
}

}  // namespace
}  // namespace unspool::test
