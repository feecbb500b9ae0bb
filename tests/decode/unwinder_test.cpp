#include "decode/unwind/unwinder.h"

#include "decode/build/builder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

constexpr uint64_t kTestRsp = 0x7000;

/// Each slot holds its own address plus one, so a value shows where it came from.
class SelfDescribingStack final : public Memory {
 public:
  bool read(uint64_t address, uint64_t& value) const override {
    value = address + 1;
    return address >= kTestRsp && address < kTestRsp + 0x1000;
  }
};

UnwindResult<Frame> unwind_at(const Module& module, Rva rva, uint64_t rsp = kTestRsp, uint64_t rbp = 0) {
  Context context{.rip = module.image_base + rva};
  context.gpr[kRsp] = rsp;
  context.gpr[kRbp] = rbp;
  return unwind_frame(module, context, SelfDescribingStack());
}

/// 1000 push rbp; 1001 sub rsp; 1005 lea rbp; 100a mov [rsp+0x28]; 100f nop; 1010 lea rsp; 1014 pop rbp; 1015
/// ret
Module framed_function() {
  Builder code;
  code.proc_frame("f", Builder::Handler{code.import("handler"), kFlagTerminationHandler, {1, 2, 3, 4}});
  code.push_reg(kRbp);
  code.alloc_stack(0x30);
  code.set_frame(kRbp, 0x10);
  code.save_reg(kRsi, 0x28);
  code.endprolog();
  code.bytes({0x90, 0x48, 0x8d, 0x65, 0x20, 0x5d, 0xc3});
  code.endp();
  return std::move(code).finish().value();
}

TEST(Unwinder, CodeWithNoEntryIsALeaf) {
  const Frame frame = unwind_at(framed_function(), 0x5000).value();
  EXPECT_EQ(frame.region, Region::kLeaf);
  EXPECT_EQ(frame.caller.rip, kTestRsp + 1);
  EXPECT_EQ(frame.caller.gpr[kRsp], kTestRsp + 8);
}

TEST(Unwinder, InThePrologOnlyWhatHasRunIsUndone) {
  const Frame frame = unwind_at(framed_function(), 0x1005).value();
  EXPECT_EQ(frame.region, Region::kProlog);
  EXPECT_EQ(frame.found_at.gpr[kRbp], kTestRsp + 0x30);
  EXPECT_EQ(frame.found_at.gpr[kRsi], 0);
  EXPECT_EQ(frame.caller.gpr[kRsp], kTestRsp + 0x40);
  EXPECT_FALSE(frame.handler);
}

TEST(Unwinder, TheBodyIsFoundFromTheFrameRegisterAndHasAHandler) {
  const Module module = framed_function();
  const Frame frame = unwind_at(module, 0x100f, kTestRsp, kTestRsp + 0x110).value();
  EXPECT_EQ(frame.region, Region::kBody);
  EXPECT_EQ(frame.establisher_frame, kTestRsp + 0x100);
  EXPECT_EQ(frame.caller.gpr[kRsi], kTestRsp + 0x128 + 1);
  EXPECT_EQ(frame.found_at.rip, kTestRsp + 0x138);
  ASSERT_TRUE(frame.handler);
  EXPECT_EQ(frame.handler->flags, kFlagTerminationHandler);
  EXPECT_EQ(field<uint32_t>(module.bytes_at(frame.handler->data), 0), 0x04030201);
}

TEST(Unwinder, AnEpilogIsFinishedAndHasNoHandler) {
  const Frame frame = unwind_at(framed_function(), 0x1010, kTestRsp, kTestRsp + 0x110).value();
  EXPECT_EQ(frame.region, Region::kEpilog);
  EXPECT_EQ(frame.found_at.gpr[kRsi], 0);
  EXPECT_EQ(frame.caller.gpr[kRsp], kTestRsp + 0x140);
  EXPECT_FALSE(frame.handler);
}

TEST(Unwinder, AMachineFrameGivesRipAndRsp) {
  const Module module = corpus_case("machine-frame").module;
  const Frame frame = unwind_at(module, module.table.front().begin).value();
  EXPECT_TRUE(frame.machine_frame);
  EXPECT_EQ(frame.caller.rip, kTestRsp + 8 + 1);
  EXPECT_EQ(frame.caller.gpr[kRsp], kTestRsp + 32 + 1);
}

TEST(Unwinder, ErrorsAreValuesThatSayWhere) {
  EXPECT_EQ(unwind_at(framed_function(), 0x1001, 0x10).error(),
            (UnwindError{UnwindError::kStackUnreadable, 0x10}));
  EXPECT_EQ(unwind_at(corpus_case("chain-loops").module, 0x1005).error().kind, UnwindError::kChainTooLong);
}

TEST(Unwinder, FollowsAChainOf32LinksAndNoMore) {
  for (const int links : {32, 33}) {
    Builder code;
    Builder::Fragment last = code.proc_frame("f");
    code.push_reg(kRbx);
    code.endprolog();
    for (int link = 0; link < links; ++link) {
      last = code.chain(last);
      code.endprolog();
      code.bytes({0x90});
    }
    code.endp();
    EXPECT_EQ(unwind_at(std::move(code).finish().value(), 0x1000 + links).has_value(), links == 32);
  }
}

}  // namespace
}  // namespace unspool::test
