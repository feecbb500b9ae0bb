// How a JIT's own tests check the code that it emits. Link with unspool::emu.
#include <emu/check/checker.h>
#include <gtest/gtest.h>

namespace {

/// What the JIT has made: one buffer with code and unwind info, and the rows for RtlAddFunctionTable.
struct Compiled {
  std::vector<uint8_t> buffer = {
      0x53,                    // push rbx
      0x48, 0x83, 0xec, 0x20,  // sub rsp, 0x20
      0x31, 0xdb,              // xor ebx, ebx
      0xff, 0xd1,              // call rcx
      0x90,                    // nop
      0x48, 0x83, 0xc4, 0x20,  // add rsp, 0x20
      0x5b,                    // pop rbx
      0xc3,                    // ret
      1,    5,    2,    0,     // version 1, a prolog of 5 bytes, 2 slots
      5,    0x32,              // at 5: ALLOC_SMALL 0x20
      1,    0x30,              // at 1: PUSH_NONVOL rbx
  };
  std::vector<unspool::RuntimeFunction> rows = {{.begin = 0, .end = 16, .unwind_info = 16}};
};

/// Empty if every instruction was reached and is right.
std::string unwind_problems(const Compiled& code) {
  static unspool::Checker checker;
  return describe(checker.check(unspool::module_from_buffer(code.buffer, code.rows)));
}

TEST(Jit, UnwindsAtEveryInstruction) {
  EXPECT_EQ(unwind_problems(Compiled()), "");
}

TEST(Jit, AWrongSizeIsNoticed) {
  Compiled code;
  code.buffer[21] = 0x42;
  EXPECT_EQ(unwind_problems(code),
            "0x0 at 0x5: error: the codes do not match the stack after `sub rsp, 0x20`: "
            "caller's RSP is rsp+0x30, the tables give rsp+0x38 [prolog-mismatch]\n");
}

}  // namespace
