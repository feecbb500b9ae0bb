#include "decode/build/builder.h"

#include "decode/tables/chain.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

using x64::imm;
using x64::mem;
using x64::reg;

void expect_correct_throughout(Builder code, uint32_t instructions, const std::string& record) {
  const Module module = std::move(code).finish().value();
  const ModuleReport report = check(module);
  EXPECT_EQ(describe(report), "");
  EXPECT_EQ(report.instructions, instructions);
  EXPECT_EQ(encode(to_record(first_link(module, module.table.front()).value().info)), from_hex(record));
}

// The two examples of Microsoft's "x64 exception handling".
TEST(Specification, SampleIsCorrectAtEveryInstruction) {
  Builder code;
  code.proc_frame("sample");
  code.bytes({0x48});
  code.emit(ZYDIS_MNEMONIC_PUSH, {reg(kRbp)});
  code.pushreg(kRbp);
  code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(0x40)});
  code.allocstack(0x40);
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRbp), mem(kRsp, 0x20)});
  code.setframe(kRbp, 0x20);
  code.emit(ZYDIS_MNEMONIC_MOVDQA, {mem(kRbp, 0, 16), x64::xmm(7)});
  code.savexmm128(7, 0x20);
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRbp, 0x18), reg(kRsi)});
  code.savereg(kRsi, 0x38);
  code.emit(ZYDIS_MNEMONIC_MOV, {mem(kRsp, 0x10), reg(kRdi)});
  code.savereg(kRdi, 0x10);
  code.endprolog();
  code.emit(ZYDIS_MNEMONIC_SUB, {reg(kRsp), imm(0x60)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), imm(0)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRax), mem(kRax, 0)});
  code.emit(ZYDIS_MNEMONIC_MOVDQA, {x64::xmm(7), mem(kRbp, 0, 16)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRsi), mem(kRbp, 0x18)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRdi), mem(kRbp, -0x10)});
  code.emit(ZYDIS_MNEMONIC_LEA, {reg(kRsp), mem(kRbp, 0x20)});
  code.emit(ZYDIS_MNEMONIC_POP, {reg(kRbp)});
  code.emit(ZYDIS_MNEMONIC_RET);
  code.endp();
  expect_correct_throughout(std::move(code), 15,
                            "01 19 09 25  19 74 02 00  14 64 07 00  10 78 02 00  0b 03  06 72  02 50  00 00");
}

TEST(Specification, Sample2IsCorrectAtEveryInstruction) {
  Builder code;
  code.proc_frame("sample2");
  code.alloc_stack(24);
  code.save_reg(kRdi, 8);
  code.save_reg(kRsi, 16);
  code.endprolog();
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRsi), mem(kRsp, 16)});
  code.emit(ZYDIS_MNEMONIC_MOV, {reg(kRdi), mem(kRsp, 8)});
  code.emit(ZYDIS_MNEMONIC_ADD, {reg(kRsp), imm(24)});
  code.emit(ZYDIS_MNEMONIC_RET);
  code.endp();
  expect_correct_throughout(std::move(code), 7, "01 0e 05 00  0e 64 02 00  09 74 01 00  04 22  00 00");
}

TEST(Builder, PicksTheShortestEncoding) {
  const auto slots = [](uint32_t size) { return allocate_operation(0, size).slots; };
  EXPECT_THAT((std::array{slots(8), slots(128), slots(136), slots(0x7fff8), slots(0x80000)}),
              ElementsAre(1, 1, 2, 2, 3));
  EXPECT_EQ(save_operation(0, kRbx, 0x7fff8).slots, 2);
  EXPECT_EQ(save_operation(0, kRbx, 0x80000).slots, 3);
  EXPECT_EQ(save_xmm_operation(0, 6, 0xffff0).slots, 2);
  EXPECT_EQ(save_xmm_operation(0, 6, 0x100000).slots, 3);
}

std::string prolog_error(const std::function<void(Builder&)>& prolog) {
  Builder code;
  code.proc_frame("f");
  prolog(code);
  code.endprolog();
  code.endp();
  return error_of(std::move(code).finish());
}

TEST(Builder, EnforcesTheConstraintsOfPseudoOperations) {
  EXPECT_THAT(prolog_error([](Builder& code) { code.push_reg(kRax); }),
              HasSubstr("in f: .pushreg needs a nonvolatile register"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.alloc_stack(12); }), HasSubstr("multiple of 8"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.allocstack(uint64_t{1} << 32U); }),
              HasSubstr("below 4 GiB"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.set_frame(kRbp, 256); }), HasSubstr("up to 240"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.save_xmm128(6, 8); }), HasSubstr("multiple of 16"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.save_xmm128(5, 0); }), HasSubstr("xmm6 to xmm15"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.endprolog(); }), HasSubstr("after .endprolog"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.branch(ZYDIS_MNEMONIC_JMP, code.new_label()); }),
              HasSubstr("never bound"));
  EXPECT_THAT(prolog_error([](Builder& code) { code.emit(ZYDIS_MNEMONIC_PUSH); }),
              HasSubstr("push cannot be encoded"));
}

TEST(Builder, APrologHasAtMost255Bytes) {
  const auto long_prolog = [](Builder& code) {
    for (int count = 0; count < 256; ++count) {
      code.bytes({0x90});
    }
  };
  EXPECT_THAT(prolog_error(long_prolog), HasSubstr("at most 255"));
}

}  // namespace
}  // namespace unspool::test
