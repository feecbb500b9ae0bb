#include "decode/unwind/epilog.h"

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// The code lies 0x10 bytes into an entry of 0x40 bytes whose frame register is RBP.
bool is_epilog(const std::string& digits) {
  std::vector<uint8_t> buffer = from_hex("01 04 02 05  04 03 01 50");
  buffer.resize(0x20, 0x90);
  std::ranges::copy(from_hex(digits), std::back_inserter(buffer));
  buffer.resize(0x80, 0xcc);
  const RuntimeFunction row{0x10, 0x50, 0};
  const Module module = module_from_buffer(buffer, {&row, 1});
  return match_epilog(module, first_link(module, row).value(), 0x20).has_value();
}

TEST(Epilog, AcceptsWhatWindowsAccepts) {
  for (const char* code :
       {"c3", "f3 c3", "f2 c3", "c2 08 00", "5b 41 5c c3", "48 5b c3", "59 c3", "48 83 c4 20 5b c3",
        "48 81 c4 00 01 00 00 c3", "48 8d 65 f0 5d c3", "48 8d a5 00 01 00 00 5d c3", "ff 25 00 00 00 00",
        "48 ff e0", "49 ff e2", "48 ff 60 08", "f2 48 ff e0", "e9 00 10 00 00", "eb 2e", "eb ee"}) {
    EXPECT_TRUE(is_epilog(code)) << code;
  }
}

TEST(Epilog, RefusesOtherEncodingsOfTheSameThing) {
  for (const char* code : {"48 c3",
                           "48 cf",
                           "cb",
                           "8f c3 c3",
                           "66 5b c3",
                           "9d c3",
                           "48 89 ec 5d c3",
                           "c9 c3",
                           "48 83 ec 80 c3",
                           "48 8d 64 24 20 c3",
                           "48 8d 63 10 c3",
                           "49 83 c4 20 c3",
                           "48 83 c4 08 48 83 c4 08 c3",
                           "5b 48 83 c4 08 c3",
                           "5b 90 c3",
                           "ff e0",
                           "41 ff e3",
                           "ff 20",
                           "3e ff 25 00 00 00 00",
                           "74 7f"}) {
    EXPECT_FALSE(is_epilog(code)) << code;
  }
}

TEST(Epilog, AJumpInsideTheEntryIsNoTailCall) {
  EXPECT_FALSE(is_epilog("eb 2d"));
  EXPECT_FALSE(is_epilog("eb ef"));
  EXPECT_FALSE(is_epilog("5b e9 00 00 00 00"));
}

}  // namespace
}  // namespace unspool::test
