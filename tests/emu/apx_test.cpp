#include <fmt/format.h>
#include <fmt/ranges.h>

#include <map>
#include <sstream>

#include "emu/machine/decoder.h"
#include "emu/repair/repair.h"
#include "emu/run/run.h"
#include "fuzz/compilers/programs.h"
#include "fuzz/generator/choices.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// The names of registers in a line of Intel syntax, in order.
std::vector<std::string> registers_named(const std::string& text) {
  std::vector<std::string> names;
  std::string spaced = text.substr(0, text.find_first_of("#<"));
  std::ranges::replace_if(spaced, [](char letter) { return std::isalnum(letter) == 0; }, ' ');
  std::istringstream words(spaced);
  for (std::string word; words >> word;) {
    const bool is_numbered = word.size() > 1 && ((word[0] == 'r' && std::isdigit(word[1]) != 0) ||
                                                 (word.substr(1, 2) == "mm" && !word.ends_with("word")));
    constexpr std::string_view kOld =
        " rax rcx rdx rbx rsp rbp rsi rdi eax ecx edx ebx esp ebp esi edi ax cx dx bx "
        "sp bp si di al cl dl bl spl bpl sil dil ";
    if (is_numbered || kOld.find(" " + word + " ") != std::string_view::npos) {
      names.push_back(word);
    }
  }
  return names;
}

/// Each distinct instruction of some objects, as llvm-objdump-19 reads it.
std::map<std::vector<uint8_t>, std::string> listed_by_llvm(const Sandbox& box, const std::string& objects,
                                                           bool only_at_labels) {
  box.must("llvm-objdump-19 -d -M intel --no-leading-addr " + objects +
           (only_at_labels ? " | grep -A1 '>:$'" : "") + " | sort -u > listing");
  std::map<std::vector<uint8_t>, std::string> instructions;
  std::istringstream lines(box.read("listing"));
  for (std::string line; std::getline(lines, line);) {
    const size_t tab = line.find('\t');
    if (line.starts_with(' ') && tab != std::string::npos && line.find("<unknown>") == std::string::npos) {
      instructions.emplace(from_hex(line.substr(1, line.find_last_not_of(' ', tab - 1))),
                           line.substr(tab + 1));
    }
  }
  return instructions;
}

/// Lengths must agree for all. For APX, so must the registers, and a written one must be the first of them.
std::vector<std::string> disagreements_with_llvm(const Sandbox& box, const std::string& objects,
                                                 size_t least_apx, bool only_at_labels = false) {
  std::vector<std::string> found;
  Decoder decoder;
  size_t apx = 0;
  const auto listed = listed_by_llvm(box, objects, only_at_labels);
  for (const auto& [bytes, text] : listed) {
    const Instruction ours = decoder.decode(bytes, 0);
    const Disassembly shown = disassemble(bytes, 0);
    // LLVM gives LOCK a line of its own.
    bool agrees =
        bytes == std::vector<uint8_t>{0xf0} || (ours.form != nullptr && ours.length == bytes.size());
    if (ours.form != nullptr && (ours.form->is_apx || bytes[0] == 0x62)) {
      apx += ours.form->is_apx ? 1U : 0U;
      std::vector<std::string> names = registers_named(shown.text);
      std::vector<std::string> theirs = registers_named(text);
      const uint32_t written = ours.form->gprs_out & ~(gpr_bit(kRsp) | gpr_bit(kRax) | gpr_bit(kRdx));
      const bool writes_first =
          ours.form->first.kind == Operand::kGpr && ours.writes(Gpr{ours.form->first.reg});
      if (ours.is(ZYDIS_MNEMONIC_XCHG) || ours.is(ZYDIS_MNEMONIC_TEST)) {
        std::ranges::sort(names);
        std::ranges::sort(theirs);
      } else if (written != 0 && writes_first && ours.form->first.reg >= kR8) {
        agrees = agrees && !theirs.empty() && theirs.front().starts_with(gpr_name(ours.form->first.reg));
      }
      agrees = agrees && names == theirs && shown.length == ours.length;
    }
    if (!agrees) {
      found.push_back(fmt::format("{:02x}: `{}` is `{}`", fmt::join(bytes, " "), text, shown.text));
    }
  }
  EXPECT_GE(apx, least_apx);
  testing::Test::RecordProperty("instructions", fmt::format("{}, of which {} APX", listed.size(), apx));
  return found;
}

void assemble_with_llvm(const Sandbox& box, const std::string& source) {
  box.write("a.s", ".intel_syntax noprefix\n.text\n.globl f\nf:\n" + source + "\n");
  box.must("llvm-mc-19 -triple x86_64-pc-windows-msvc -filetype=obj a.s -o a.obj");
}

Module apx_module(const std::string& source) {
  const Sandbox box;
  assemble_with_llvm(box, source);
  return load_case(box.path("a.obj")).module;
}

TEST(Apx, DecodesEachFamilyAsLlvmDoes) {
  constexpr auto kForms = std::to_array<std::string_view>({"mov {0}, [{1}+8*{2}+0x100]",
                                                           "movzx {0}d, byte ptr [{1}]",
                                                           "lea {0}, [rip+8]",
                                                           "xchg {0}, rcx",
                                                           "bswap {0}",
                                                           "call {0}",
                                                           "jmp [{1}+8*{2}]",
                                                           "movabs {0}, 0x123456789",
                                                           "mov {0}w, 5",
                                                           "movups xmm9, [{1}+{2}]",
                                                           "cmpxchg [{1}], {0}",
                                                           "add {0}, {1}, {2}",
                                                           "sub {0}d, [{1}+{2}], 1000",
                                                           "xor {0}b, {1}b, 7",
                                                           "adc {0}w, {1}w, 1000",
                                                           "neg {0}, {1}",
                                                           "not {0}, [{1}]",
                                                           "inc {0}d, {1}d",
                                                           "shl {0}, {1}, cl",
                                                           "ror {0}, {1}, 3",
                                                           "shld {0}, {1}, {2}, 5",
                                                           "shrd {0}, {1}, {2}, cl",
                                                           "imul {0}, {1}, {2}",
                                                           "imulzu {0}w, {1}w, 9",
                                                           "{{nf}} add {0}, 8",
                                                           "{{nf}} idiv {0}",
                                                           "{{nf}} popcnt {0}, {1}",
                                                           "{{nf}} lzcnt {0}w, {1}w",
                                                           "{{nf}} tzcnt {0}d, [{1}]",
                                                           "{{nf}} andn {0}, {1}, {2}",
                                                           "adcx {0}, {1}, {2}",
                                                           "adox {0}, {1}, [{2}]",
                                                           "crc32 {0}, {1}",
                                                           "movbe {0}, {1}",
                                                           "movbe [{1}], {0}d",
                                                           "cmovl {0}, {1}, {2}",
                                                           "cfcmovl {0}, {1}",
                                                           "cfcmovb [{1}], {0}",
                                                           "cfcmovne {0}, {1}, [{2}]",
                                                           "setzul {0}b",
                                                           "ccmpl {{dfv=of,zf}} {0}, {1}",
                                                           "ctestt {{dfv=}} dword ptr [{1}], 77",
                                                           "push2 {0}, {1}",
                                                           "pop2p {0}, {1}",
                                                           "pushp {0}",
                                                           "pop {0}",
                                                           "shlx {0}, {1}, {2}",
                                                           "mulx {0}, {1}, [{2}+8]",
                                                           "blsr {0}, {1}",
                                                           "rorx {0}, {1}, 3",
                                                           "kmovq k1, {0}",
                                                           "kmovd {0}d, k2",
                                                           "vmovq {0}, xmm17",
                                                           "vcvttsd2si {0}, xmm20",
                                                           "vpextrw {0}d, xmm1, 1",
                                                           "vpbroadcastd zmm30, {0}d",
                                                           "vaddps zmm17, zmm18, [{1}+4*{2}+128]",
                                                           "vpgatherdd zmm1 {{k1}}, [{1}+4*zmm19]",
                                                           "movdiri [{1}], {0}",
                                                           "movdir64b {0}, [{1}]"});
  std::string source;
  for (const std::string_view form : kForms) {
    for (unsigned number = 8; number < kGprCount; ++number) {
      source += fmt::format(fmt::runtime(form), gpr_name(number), gpr_name(8 + ((number + 9) % 24)),
                            gpr_name(8 + ((5 * number) % 24))) +
                "\n";
    }
  }
  const Sandbox box;
  assemble_with_llvm(box, source);
  EXPECT_THAT(disagreements_with_llvm(box, "a.obj", 1200), IsEmpty());
}

// UNSPOOL_APX_OBJECTS may name more objects, as a shell pattern.
TEST(Apx, DecodesCompiledCodeAsLlvmDoes) {
  const Sandbox box;
  for (uint64_t index = 0; index < 3; ++index) {
    const SourceProgram program = frame_program(1, index);
    box.write(program.file_name(), program.text);
    box.must(fmt::format("{} --target=x86_64-w64-windows-gnu -w -O2 -mapxf -mavx2 -c {} -o {}.obj",
                         CLANG_PROGRAM, program.file_name(), index));
  }
  const char* more = std::getenv("UNSPOOL_APX_OBJECTS");
  EXPECT_THAT(disagreements_with_llvm(box, fmt::format("*.obj {}", more != nullptr ? more : ""), 20),
              IsEmpty());
}

TEST(Apx, DecodesRandomIntegerInstructionsAsLlvmDoes) {
  std::string source;
  for (uint64_t index = 0; index < 20000; ++index) {
    std::vector<uint8_t> bytes = seeded_bytes(14, index, 15);
    // EVEX's map 4, with V unused in half of them.
    bytes[0] = 0x62;
    bytes[1] = (bytes[1] & 0xf8U) | 4U;
    bytes[2] |= index % 2 == 0 ? 0x78 : 0;
    bytes[3] = (bytes[3] & 0x1cU) | (index % 2 == 0 ? 8 : 0);
    const Disassembly ours = disassemble(bytes, 0);
    // LLVM 19 takes a SIB byte with no base for one with R21 or R29.
    const bool has_no_base = (bytes[5] & 0xc7U) == 4 && (bytes[6] & 7U) == 5;
    if (ours.length > 1 && !has_no_base) {
      source += fmt::format("l{}: .byte {}\n", index, fmt::join(head(bytes, ours.length), ","));
    }
  }
  const Sandbox box;
  assemble_with_llvm(box, source);
  EXPECT_THAT(disagreements_with_llvm(box, "a.obj", 500, true), IsEmpty());
}

TEST(Apx, ListsItsInstructions) {
  for (const auto& [bytes, text] :
       std::map<std::string, std::string>{{"62 f4 64 18 ff f6", "push2 rbx, rsi"},
                                          {"62 f4 4c 18 8f c3", "pop2 rsi, rbx"},
                                          {"62 dc 8c 10 ff f7", "push2p r30, r31"},
                                          {"62 dc 84 10 8f c6", "pop2p r31, r30"},
                                          {"d5 08 53", "pushp rbx"},
                                          {"d5 19 5f", "popp r31"},
                                          {"d5 11 56", "push r30"},
                                          // LLVM 19 assembles these two, and then misreads them.
                                          {"d5 18 90", "xchg r16, rax"},
                                          {"66 d5 9c 6e c8", "movq xmm9, r16"},
                                          {"d5 00 a1 88 77 66 55 44 33 22 11", "jmpabs 0x1122334455667788"},
                                          {"62 f4 fc 0c 83 c4 08", "{nf} add rsp, 0x8"},
                                          {"62 f4 fc 10 01 d1", "add r16, rcx, rdx"},
                                          {"62 f4 d4 0c 39 d1", "ccmpl {dfv=of,zf} rcx, rdx"},
                                          {"d5 48 8d 05 10 00 00 00", "lea r16, [0x18]"},
                                          {"62 f4 64 18 ff f4", "(bad)"},
                                          {"62 f4 64 18 8f c3", "(bad)"},
                                          {"d5 00 74 00", "(bad)"},
                                          {"d5 11", "(bad)"}}) {
    EXPECT_EQ(disassemble(from_hex(bytes), 0).text, text);
  }
}

/// Each leaves this number in RAX, and all else as a caller expects it.
const std::map<std::string, uint64_t>& apx_programs() {
  static const std::map<std::string, uint64_t> programs = {
      {"mov r16d, 5; mov r29d, 7; sub rax, r29, r16; add rax, r29", 9},
      {"mov r17, -1; mov ecx, 0x1ff; add r17b, cl, 2; mov rax, r17", 1},
      {"mov r8d, 1; mov r9d, 2; mov r20d, 4; lea r21, [r8+2*r20]; add rax, r21, r9; add rax, r8", 12},
      {"mov r18, rsp; mov qword ptr [r18+8], 40; inc rax, [r18+8]; add rax, [rsp+8]", 81},
      {"xor eax, eax; {nf} inc eax; setz al; {nf} add eax, 2", 3},
      {"mov rax, -1; cmp eax, eax; setzue al", 1},
      {"mov ecx, 1; mov edx, 2; cmp ecx, edx; cmovb rax, rdx, rcx", 1},
      {"mov eax, 9; mov ecx, 1; cmp eax, ecx; cfcmovb eax, ecx", 0},
      {"mov qword ptr [rsp+8], 3; mov ecx, 1; cmp ecx, 1; cfcmovne [rsp+8], rcx; mov rax, [rsp+8]", 3},
      {"mov qword ptr [rsp+8], 3; mov ecx, 1; cmp ecx, 1; cfcmove [rsp+8], rcx; mov rax, [rsp+8]", 1},
      {"xor eax, eax; cmp eax, 1; ccmpe {dfv=cf} eax, eax; setc al", 1},
      {"xor eax, eax; cmp eax, 0; ccmpe {dfv=cf} eax, eax; setc al", 0},
      {"mov ecx, 0x01000000; movbe eax, ecx", 1},
  };
  return programs;
}

TEST(Apx, RunsAndExploresWithTheRightResults) {
  Workbench bench;
  for (const auto& [program, result] : apx_programs()) {
    // Checking is right only if it finds that same result, since any other changes RBX.
    const Module module = apx_module(fmt::format("{}; cmp rax, {}; je 1f; inc rbx; 1: ret", program, result));
    EXPECT_EQ(run_function(module, {.entry = 0x1000}, bench).value().rax, result) << program;
    EXPECT_EQ(result_of(module), "correct") << program;
  }
}

TEST(Apx, FollowsRspAndTheCallersValuesThroughItsRegisters) {
  const auto verdict = [](const std::string& source) { return result_of(apx_module(source)).substr(0, 5); };
  EXPECT_EQ(verdict("mov r16d, 1; mov r29, rcx; ret"), "corre");
  EXPECT_EQ(verdict("mov r30d, 1; ret"), "wrong");
  EXPECT_EQ(verdict("test ecx, ecx; jz 1f; add r31, rcx, rdx; 1: nop; ret"), "wrong");
  EXPECT_EQ(verdict("add rbx, rcx, rdx; ret"), "wrong");
  EXPECT_EQ(verdict("add rcx, rbx, rdx; ret"), "corre");
  EXPECT_EQ(verdict("mov r16, rsp; mov qword ptr [r16], 0; nop; ret"), "wrong");
  EXPECT_EQ(verdict("mov r16, rsp; 1: mov rsp, r16; dec ecx; jnz 1b; ret"), "corre");
  EXPECT_EQ(verdict("lea r17, [rip+1f]; jmp r17; 1: inc rbx; ret"), "wrong");
  EXPECT_EQ(verdict("vmovq r30, xmm0; ret"), "wrong");
}

TEST(Apx, APairFaultsOnAMisalignedStack) {
  Workbench bench;
  EXPECT_THAT(
      run_function(apx_module("push2 rbx, rsi; pop2 rsi, rbx; ret"), {.entry = 0x1000}, bench).value().reason,
      HasSubstr("access violation"));
}

TEST(Apx, RepairRestoresR30InOneVersion3Record) {
  Checker checker;
  const Repair repair =
      repair_module(
          apx_module("push rbx; push2 r30, rsi; sub rsp, 32; xor r30d, r30d; xor esi, esi; call rcx; nop;"
                     "add rsp, 32; pop2 rsi, r30; vzeroupper; pop rbx; ret"),
          checker)
          .value();
  EXPECT_EQ(describe(repair.report), "");
  ASSERT_EQ(repair.module.table.size(), 1);
  const UnwindInfo info = first_link(repair.module, repair.module.table[0]).value().info;
  EXPECT_THAT(describe_payload(v3::Payload(info.version_3), repair.module.table[0].range()),
              ElementsAre("+0x07  ALLOC_SMALL 0x20", "+0x01  PUSH2 r30, rsi", "+0x00  PUSH rbx",
                          HasSubstr("EPILOG"), HasSubstr("ALLOC_SMALL"), HasSubstr("PUSH rsi"),
                          HasSubstr("PUSH r30"), HasSubstr("PUSH rbx")));
}

TEST(Apx, ACampaignWithClang23FindsItsFaults) {
  const char* clang = std::getenv("UNSPOOL_CLANG_23");
  if (clang == nullptr) {
    GTEST_SKIP() << "UNSPOOL_CLANG_23 does not name a clang 23";
  }
  const Sandbox box;
  box.shell(fmt::format(
      "unspool campaign --only frames --no-csmith --seed 1 --count 24 -o bugs --cc '{} --no-default-config "
      "--target=x86_64-pc-windows-msvc'",
      clang));
  EXPECT_THAT(box.must("ls bugs"),
              testing::AllOf(HasSubstr(".prolog-mismatch"), HasSubstr(".epilog-pair-order"),
                             HasSubstr(".epilog-not-listed.vzeroupper")));
}

}  // namespace
}  // namespace unspool::test
