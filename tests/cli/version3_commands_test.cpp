// What the commands say and write for version 3 tables and APX code.
#include <fmt/format.h>

#include "emu/check/unwinders/unspool_plugin.h"
#include "emu/unwinders/unwinder.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;

class Version3Commands : public testing::Test, protected Sandbox {
 protected:
  /// Writes f.case, with one function.
  void given(const std::string& code, const std::string& record, const std::string& more = "") const {
    write("f.case",
          fmt::format(
              "unspool-case 1\ncode 0x1000\nf: {}\nend: cc\n{}\ndata 0x2000\ninfo: {}\nfunction f end info\n",
              code, more, record));
  }

  /// Likewise from assembly, with a record of bytes that names the C handler, and a scope from 1: to 2: that
  /// leads to 3:.
  void given_scope(const std::string& code, const std::string& record) const {
    assemble("f.obj", fmt::format(R"(.globl f
        f: {}
        4:
        .section .xdata,"dr"
        info: .byte {}
        .rva __C_specific_handler
        .long 1
        .rva 1b, 2b
        .long 1
        .rva 3b
        .section .pdata,"dr"
        .rva f, 4b, info)",
                                  code, record));
  }

  std::string said(const std::string& arguments) const {
    const Finished finished = shell("unspool " + arguments);
    return finished.out + finished.err;
  }

  std::string repaired_tables(const std::string& file) const {
    must(fmt::format("unspool repair {0} -o new-{0} && unspool check --fail-on warning new-{0}", file));
    return must("unspool dump new-" + file);
  }
};

/// push rbx; sub rsp, 0x20; nop; add rsp, 0x20; pop rbx; ret
constexpr const char* kPlainCode = "53 48 83 ec 20 90 48 83 c4 20 5b c3";
/// push r30; mov r30, rcx; mov rax, [r30]; pop r30; ret
constexpr const char* kR30Code = "d5 11 56  d5 19 89 ce  d5 19 8b 06  d5 11 5e  c3";
constexpr const char* kOlderPlugin = " --unwinder 'plugin:" TESTS_DIR "/unwinders/example.so'";

TEST_F(Version3Commands, RepairMendsThePrologAndLeavesTheBodyOutOfTheEpilog) {
  given(kR30Code, "03 03 05 21  00  08 fc ff 01 00 03 00  08 f4");
  EXPECT_THAT(repaired_tables("f.case"), AllOf(HasSubstr("EPILOG at 0x100b"), Not(HasSubstr("ALLOC"))));
  // push rbx; push2 rsi, rdi; xor esi, esi; pop2 rdi, rsi; pop rbx; ret, with the pair described in reverse.
  given("53 62 f4 4c 18 ff f7 31 f6 62 f4 44 18 8f c6 5b c3",
        "03 07 07 22  01 00  10 f8 ff 00 00 07 00 06  e0 31 1c 00");
  EXPECT_THAT(repaired_tables("f.case"), AllOf(HasSubstr("EPILOG at 0x1009"), Not(HasSubstr("rdi, rsi"))));
}

TEST_F(Version3Commands, RepairEndsAPrologWhereAScopeBegins) {
  given_scope("push rbx; 1: mov rbx, rcx; mov eax, [rbx]; 2: pop rbx; ret; 3: jmp 2b",
              "0x0b,1,5,0x21, 0, 8,6,0,1,0,1,0, 8,0x1c, 0,0");
  EXPECT_THAT(said("repair f.obj -o new.obj"), HasSubstr("1 with one record"));
}

TEST_F(Version3Commands, RepairKeepsVersion3WhereOneRecordHasNoRoom) {
  std::string code = "53";
  for (const char* byte : {" 50", " 59"}) {
    for (int count = 0; count < 40; ++count) {
      code += byte;
    }
  }
  given(code + " 5b c3", "03 01 01 01 00 1c");
  EXPECT_THAT(said("repair f.case -o new.case"),
              AllOf(HasSubstr("no Windows has run"), Not(HasSubstr("Windows accepts"))));
  EXPECT_THAT(said("dump new.case"), AllOf(HasSubstr("version 3"), Not(HasSubstr("version 1"))));
}

TEST_F(Version3Commands, RepairSaysWhenItMovesAFrameThatAHandlerCountsFrom) {
  write("a.cpp", R"(void use(void*); struct Guard { ~Guard(); };
      int f(int size) { use(__builtin_alloca(size)); try { Guard guard; use(&guard); } catch (int code) { use(&code); } return 0; })");
  must(CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -O2 -c a.cpp -o a.obj");
  if (said("check a.obj").find("[stack-moves-in-body]") == std::string::npos) {
    GTEST_SKIP() << "this clang does not move RSP in funclets";
  }
  const Finished finished = shell("unspool repair a.obj -o b.obj");
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.out,
              AllOf(HasSubstr("[handler-bad-frame-offset]"), HasSubstr("comes with the new tables")));
}

TEST_F(Version3Commands, PatchSaysThatItLacksVersion3AndApx) {
  for (const char* record : {"03 03 01 01 00 08", "01 03 01 00 03 02 00 00"}) {
    given(kR30Code, record);
    EXPECT_THAT(said("repair f.case --patch"), HasSubstr("--patch does not support version 3 or APX"));
  }
}

TEST_F(Version3Commands, AGuardedInstructionInAnEpilogIsReported) {
  const std::string code = "push rbx; mov eax, [rdx]; 1: mov eax, [rcx]; 2: pop rbx; ret; 3: jmp 2b";
  given_scope(code, "0x0b,1,5,0x21, 0, 8,3,0,0,0,3,2, 0x1c,0, 0,0");
  EXPECT_THAT(said("check f.obj"), ContainsRegex("f\\+0x3: .*part of an epilog.*\\[handler-skipped\\]"));
  given_scope(code, "0x0b,1,5,0x21, 0, 8,5,0,0,0,1,0, 0x1c,0, 0,0");
  EXPECT_EQ(shell("unspool check f.obj --fail-on warning").status, 0);
}

TEST_F(Version3Commands, ACallInsideAnEpilogNeedsTheEpilogMoved) {
  const std::string code = "sub rsp, 40; 1: call rcx; nop; 2: add rsp, 40; ret; 3: jmp 2b";
  given_scope(code, "0x0b,4,5,0x21, 0, 8,4,0,0,0,7,3, 0x48,0, 0,0");
  EXPECT_THAT(said("check f.obj"), HasSubstr("fix: start the epilog later"));
}

TEST_F(Version3Commands, AMisalignedPairIsReported) {
  given("62 f4 4c 18 ff f7 31 f6 62 f4 44 18 8f c6 c3", "03 06 05 21  00  08 f9 ff 00 00 06 00  37 00");
  EXPECT_THAT(said("check f.case"), HasSubstr("at this push2, which therefore faults [misaligned-call]"));
  EXPECT_THAT(said("check '" + kCorpus + "version-3-pairs.case'"), Not(HasSubstr("misaligned")));
}

TEST_F(Version3Commands, AdviceFitsTheFault) {
  for (const char* jump : {"d5 00 a1 11 22 33 44 55 66 00 00", "d5 18 ff e0"}) {
    given(std::string("53 90 5b ") + jump, "01 01 01 00 01 30 00 00");
    EXPECT_THAT(said("check f.case"), AllOf(HasSubstr("with version 3"), Not(HasSubstr("lacks REX.W"))));
  }
  given(kR30Code, "01 03 01 00 03 02 00 00");
  EXPECT_THAT(said("check f.case"), HasSubstr("no code of an earlier version can name R30"));
  given(kPlainCode, "03 05 07 22 01 00 10 fa ff 02 00 05 00 04 38 1c 38 34 00 00");
  EXPECT_THAT(said("check f.case"),
              HasSubstr("the epilog's operation names rsi for the slot that holds rbx"));
}

TEST_F(Version3Commands, AMalformedRecordGetsItsPlaceAndCause) {
  for (const auto& [record, cause] :
       {std::pair("03 05 06 22 01 00 10 fa ff 00 00 05 00 04 38 0b",
                  "operation 2 of the prolog starts with byte 0x0b, at offset 0xf"),
        {"03 05 06 22 01 00 10 fa ff 00 00 05 00 04 38 ff", "a pair of R31 and the next register"},
        {"03 05 06 22 01 00 10 fa ff ff 00 05 00 04 38 1c",
         "epilog 1 has its first operation at byte 0xff of a pool of 0x2"},
        {"03 05 06 22 01 00 10 fa ff 01 00 05 00 04 38 1c",
         "operation 2 of epilog 1, at offset 0x10, runs past"},
        {"03 05 02 22 01 00 10 fa", "byte 3 counts 2 operation(s) and 1 epilog(s)"}}) {
    given(kPlainCode, record);
    EXPECT_THAT(said("check f.case"), HasSubstr(cause));
    EXPECT_THAT(said("dump f.case"), HasSubstr(cause));
  }
  given(kPlainCode, "03 ff 06 22 01 00 10 fa ff 00 00 05 00 04 38 1c");
  EXPECT_THAT(said("check f.case"), HasSubstr("the prolog's 0xff bytes are more than the entry's 0xc"));
}

TEST_F(Version3Commands, RunDoesNotBlameTheProgramForWhatItCannotDecode) {
  // cmpbexadd [rcx], r16, rax
  given("62 e2 fd 08 e6 01 c3", "01 00 00 00");
  EXPECT_EQ(shell("unspool run f.case --entry 0x1000").status, 2);
  EXPECT_THAT(said("run f.case --entry 0x1000"), HasSubstr("no instruction that unspool knows"));
  given("06 c3", "01 00 00 00");
  EXPECT_THAT(said("run f.case --entry 0x1000"), HasSubstr("illegal instruction"));
}

TEST_F(Version3Commands, AWideReadFaultsAtItsFirstByte) {
  given("31 c9 48 8b 01 c3", "01 00 00 00");
  EXPECT_THAT(said("run f.case --entry 0x1000"), HasSubstr("reading 0x0)"));
}

TEST_F(Version3Commands, ConformanceGeneratesItForThoseThatKnowIt) {
  EXPECT_THAT(must("unspool conformance --count 40"), ContainsRegex("\nversion-3-epilog +pass"));
  const std::string out =
      must("unspool conformance --count 4 '" + kCorpus + "version-3-pairs.case'" + kOlderPlugin);
  EXPECT_THAT(out, AllOf(ContainsRegex("\nversion-3-epilog +declined"), HasSubstr("lacks version 3")));
  EXPECT_EQ(out.find("lacks version 3"), out.rfind("lacks version 3"));
}

TEST_F(Version3Commands, ExportSaysThatItLeavesItOut) {
  EXPECT_THAT(said("export '" + kCorpus + "version-3-pairs.case' '" + kCorpus + "code-save.case' -o out"),
              AllOf(HasSubstr("version 3 tables are left out"), HasSubstr("of 1 image")));
}

/// It knows the frames of `kR30Code` by heart.
template <bool kRestoresR30>
int unwind_r30_code(void* /*state*/, const unspool_module2* module, const unspool_memory* memory,
                    unspool_frame2* frame) {
  unspool_context2& context = frame->context;
  const auto pop = [&] {
    uint64_t value = 0;
    memory->read(memory, context.gpr[kRsp], &value, sizeof(value));
    context.gpr[kRsp] += sizeof(value);
    return value;
  };
  const uint64_t rva = context.rip - module->image_base;
  if (rva > 0x1000 && rva < 0x100e) {
    const uint64_t saved = pop();
    context.gpr[kR30] = kRestoresR30 ? saved : context.gpr[kR30];
  }
  context.rip = pop();
  return UNSPOOL_UNWOUND;
}

TEST_F(Version3Commands, APluginThatClaimsR30IsJudgedOnIt) {
  given(kR30Code, "03 03 05 21  00  08 fc ff 00 00 03 00  f4 00");
  const auto findings = [this](uint32_t gprs, auto unwind) {
    const unspool_plugin2 plugin{.gprs = gprs, .unwind = unwind};
    return describe(
        check(load_case(path("f.case")).module, {.unwinder = wrap_plugin(plugin, Isolation::kChildProcess)}));
  };
  constexpr uint32_t kAll = UNSPOOL_NONVOLATILE_GPRS | UNSPOOL_NONVOLATILE_APX_GPRS;
  EXPECT_EQ(findings(kAll, unwind_r30_code<true>), "");
  EXPECT_THAT(findings(kAll, unwind_r30_code<false>),
              AllOf(HasSubstr("[unwinder-mismatch]"), HasSubstr("r30")));
  EXPECT_EQ(findings(UNSPOOL_NONVOLATILE_GPRS, unwind_r30_code<false>), "");
}

}  // namespace
}  // namespace unspool::test
