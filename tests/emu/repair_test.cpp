#include "emu/repair/repair.h"

#include "emu/inputs/inputs.h"
#include "emu/repair/jit_tables.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

using repair::Shape;

Module assembled(const std::string& source) {
  const Sandbox box;
  return load_case(box.assemble("a.obj", source)).module;
}

Repair repaired(const Module& module) {
  Checker checker;
  return repair_module(module, checker).value();
}

/// The form of the tables that a function gets, which must be right.
Shape form_for(const std::string& body) {
  const Repair repair = repaired(assembled(".globl f\nf: " + body));
  EXPECT_EQ(repair.report.summary().correct, 1) << body << "\n" << describe(repair.report);
  return repair.forms.at(repair.report.functions.at(0).rva);
}

TEST(Repair, WritesTheRecordThatAnAssemblerWould) {
  const Repair repair =
      repaired(assembled(".globl f\nf: push rbx; sub rsp, 0x30; movaps [rsp+0x20], xmm6; xor ebx, ebx; xorps "
                         "xmm6, xmm6; call rcx;"
                         "movaps xmm6, [rsp+0x20]; add rsp, 0x30; pop rbx; ret"));
  ASSERT_EQ(repair.module.table.size(), 1);
  EXPECT_EQ(repair.module.table[0].range(), (Range{0x1000, 0x101c}));
  EXPECT_THAT(head(repair.module.bytes_at(repair.module.table[0].unwind_info), 12),
              testing::ElementsAreArray(from_hex("01 0a 04 00 0a 68 02 00 05 52 01 30")));
  EXPECT_EQ(describe(repair.report), "");
}

TEST(Repair, TakesThePlainestForm) {
  EXPECT_EQ(form_for("push rbp; mov rbp, rsp; sub rsp, rcx; and rsp, -16; call rdx; leave; ret"),
            Shape::kOneRecord);
  EXPECT_EQ(form_for("push rbp; mov rbp, rsp; push rbx; and rsp, -32; xor ebx, ebx; lea rsp, [rbp-8]; pop "
                     "rbx; pop rbp; ret"),
            Shape::kOneRecord);
  EXPECT_EQ(form_for("mov [rsp+8], rbx; sub rsp, 40; xor ebx, ebx; mov rbx, [rsp+48]; add rsp, 40; ret"),
            Shape::kOneRecord);
  EXPECT_EQ(form_for("sub rsp, 40; test ecx, ecx; jz 1f; mov [rsp], rbx; xor ebx, ebx; mov rbx, [rsp]\n"
                     "1: nop; add rsp, 40; ret"),
            Shape::kChainedSaves);
  EXPECT_EQ(form_for("push rbx; xor ebx, ebx; pop rbx; vzeroupper; ret"), Shape::kFragments);
}

TEST(Repair, DescribesFramesThatNoPrologCould) {
  // The old RSP is in RAX, and then in a slot, with pushes below it.
  EXPECT_EQ(
      form_for(
          "mov rax, rsp; push rbx; push rbp; sub rsp, 0x60; and rsp, -32; mov [rsp+0x40], rax;"
          "movaps [rsp+0x20], xmm6; xor eax, eax; xor ebx, ebx; xor ebp, ebp; xorps xmm6, xmm6; call rdx;"
          "movaps xmm6, [rsp+0x20]; mov rax, [rsp+0x40]; mov rbx, [rax-8]; mov rbp, [rax-16]; mov rsp, rax; "
          "ret"),
      Shape::kFragments);
  // Vector registers are saved above the realignment, and a general one below it.
  EXPECT_EQ(
      form_for(
          "push rbp; mov rbp, rsp; sub rsp, 16; movaps [rsp], xmm6; and rsp, -32; push rbx; xor ebx, ebx;"
          "xorps xmm6, xmm6; pop rbx; movaps xmm6, [rbp-16]; leave; ret"),
      Shape::kFragments);
  // A jump that keeps the frame has the prefix of a tail call.
  EXPECT_EQ(form_for("push rbx; lea rax, [rip+1f]; rex.w jmp rax\n1: pop rbx; ret"), Shape::kFragments);
}

TEST(Repair, SharesOutTailsAndHelpers) {
  const Repair repair = repaired(assembled(R"(
    .globl f, g
    f: push rbx; sub rsp, 32; mov ebx, 1; call helper; jmp tail
    helper: sub rsp, 24; inc ebx; add rsp, 24; ret
    g: push rbx; sub rsp, 32; mov ebx, 2
    tail: mov eax, ebx; add rsp, 32; pop rbx; ret)"));
  EXPECT_EQ(repair.were_wrong, 3);
  EXPECT_EQ(repair.report.summary().correct, 3) << describe(repair.report);
}

TEST(Repair, SaysWhatOnlyTheCodeCanMend) {
  const auto obstacles_of = [](const std::string& body) {
    const Repair repair = repaired(assembled(".globl f\nf: " + body));
    EXPECT_EQ(repair.report.summary().wrong, 1);
    return repair.obstacles.at(0x1000);
  };
  EXPECT_THAT(obstacles_of("xor ebx, ebx; ret"), ElementsAre(HasSubstr("save rbx")));
  EXPECT_THAT(obstacles_of("sub rsp, 40; nop; add rsp, 32; ret"), ElementsAre(HasSubstr("make the epilog")));
  EXPECT_THAT(obstacles_of("test ecx, ecx; jz 1f; push rax\n1: nop; ud2"),
              ElementsAre(HasSubstr("the same RSP")));
  EXPECT_THAT(
      obstacles_of(
          "push rbp; mov rbp, rsp; movaps [rbp+16], xmm6; and rsp, -32; sub rsp, 32; movaps [rsp], xmm7;"
          "xorps xmm6, xmm6; xorps xmm7, xmm7; movaps xmm6, [rbp+16]; movaps xmm7, [rsp]; leave; ret"),
      ElementsAre(HasSubstr("same side of the realignment")));
}

TEST(Repair, StillFindsTheCallerWhereARegisterIsLost) {
  const Repair repair =
      repaired(assembled(".globl f\nf: sub rsp, 40; xor ebx, ebx; call rcx; add rsp, 40; ret"));
  EXPECT_THAT(repair.report.functions.at(0).findings,
              ElementsAre(testing::Field(&Finding::registers, gpr_bit(kRbx))));
  EXPECT_FALSE(repaired(repair.module).has_changed);
}

TEST(Repair, KeepsAHandlerAndItsDataWhereTheyAre) {
  const std::string ending =
      "\n.seh_endprologue; call rcx; nop; add rsp, 32; pop rbx; ret\n"
      ".seh_handlerdata; .long 0x12345678; .text; .seh_endproc\nh: ret";
  // The right codes take as many slots as the old ones, and then more.
  for (const std::string prolog : {"push rbx; .seh_pushreg rsi; sub rsp, 32; .seh_stackalloc 32",
                                   "push rbx; .seh_pushreg rbx; sub rsp, 32; .seh_stackalloc 32; mov "
                                   "[rsp+48], rsi; xor esi, esi; mov rsi, [rsp+48]"}) {
    const Module module =
        assembled(".globl f; .seh_proc f; .seh_handler h, @except\nf: " + (prolog + ending));
    const UnwindInfo before = primary_link(module, module.table.at(0)).value().info;
    const Repair repair = repaired(module);
    ASSERT_TRUE(repair.has_changed);
    EXPECT_EQ(repair.report.summary().wrong, 0) << describe(repair.report);
    const UnwindInfo after = primary_link(repair.module, repair.module.table.at(0)).value().info;
    EXPECT_EQ(after.handler, before.handler);
    EXPECT_EQ(after.handler_data(), before.handler_data());
    EXPECT_EQ(field<uint32_t>(repair.module.bytes_at(after.handler_data()), 0), 0x12345678);
  }
}

TEST(Repair, LeavesAHandlerAloneThatUnwindsByItself) {
  const Repair repair =
      repaired(assembled(".globl f; .seh_proc f; .seh_handler h, @except\nf: .seh_endprologue; push rbx; "
                         "nop; pop rbx; ret; .seh_endproc\n"
                         "h: jmp [rip+__imp_RtlVirtualUnwind]"));
  EXPECT_FALSE(repair.has_changed);
  EXPECT_THAT(repair.obstacles.at(0x1000), ElementsAre(HasSubstr("remove the handler")));
}

TEST(Repair, DropsRowsThatDescribeNoCode) {
  const Repair repair = repaired(corpus_case("entry-out-of-range").module);
  EXPECT_THAT(repair.module.table, ElementsAre(testing::Field(&RuntimeFunction::begin, 0x1000)));
  EXPECT_EQ(repair.report.summary().wrong, 0);
}

TEST(Repair, HarmsNoCaseOfTheCorpusAndMendsMost) {
  Checker checker;
  size_t wrong = 0;
  size_t mended = 0;
  for (const InputFile& file : list_files({kCorpus})) {
    const Case subject = load_case(file.path);
    const CheckOptions options = subject.with_convention({});
    const Summary before = checker.check(subject.module, options).summary();
    const Repair repair = repair_module(subject.module, checker, options).value();
    EXPECT_TRUE(before.wrong != 0 || !repair.has_changed) << file.path;
    EXPECT_LE(repair.report.summary().wrong, before.wrong) << file.path;
    EXPECT_FALSE(repair_module(repair.module, checker, options).value().has_changed) << file.path;
    wrong += before.wrong != 0 ? 1 : 0;
    mended += before.wrong != 0 && repair.report.summary().wrong == 0 ? 1U : 0U;
  }
  EXPECT_GT(mended, wrong / 2);
}

TEST(JitTables, AreLaidOutForThePlaceThatIsNamed) {
  // A leaf, and then: push rbx; xor ebx, ebx; pop rbx; vzeroupper; ret.
  std::vector<uint8_t> buffer = from_hex("c3 cc cc cc 53 31 db 5b c5 f8 77 c3");
  Checker checker;
  const JitTables tables = make_jit_tables(checker, buffer, std::array<Rva, 2>{0, 4}, 16).value();
  EXPECT_EQ(tables.rows.front().begin, 4);
  buffer.resize(16);
  buffer.insert(buffer.end(), tables.records.begin(), tables.records.end());
  const ModuleReport report = checker.check(module_from_buffer(buffer, tables.rows), {.functions = {"0x4"}});
  EXPECT_EQ(report.functions.at(0).verdict, Verdict::kCorrect);
  EXPECT_EQ(report.functions.at(0).instructions, 5);

  EXPECT_THAT(error_of(make_jit_tables(checker, buffer, {}, 8)), HasSubstr("behind the code"));
  EXPECT_THAT(error_of(make_jit_tables(checker, buffer, std::array<Rva, 1>{999}, 1000)),
              HasSubstr("outside"));
}

}  // namespace
}  // namespace unspool::test
