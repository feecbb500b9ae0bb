#include <fmt/format.h>

#include "decode/build/builder.h"
#include "decode/tables/lint.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// One function at 0x1000 with this record. `more` follows it, and other lines may be added there.
Module version_3_module(const std::string& code, const std::string& record, const std::string& more = "") {
  const std::string text = fmt::format(
      "unspool-case 1\nimport 0x10 use\nimport 0x20 __chkstk\ncode 0x1000\nsymbol f\n{}\nend:\ndata "
      "0x2000\n{}\n"
      "function 0x1000 end 0x2000\n{}",
      code, record, more);
  return read_case(as_bytes(text)).value().module;
}

struct ClangVector {
  std::string code;
  std::string record;
  std::vector<std::string> lines;
  std::string result;
};

/// As clang 23.1.3 emits them.
std::vector<ClangVector> clang_vectors() {
  return {
      {"48 83 ec 28 e8 rel32 use 48 85 c0 74 0e b9 01 00 00 00 48 83 c4 28 e9 rel32 use b8 02 00 00 00 48 83 "
       "c4 28 c3",
       "03 04 06 41 00 08 fb ff 00 00 04 00 00 f2 ff 48",
       {"+0x00  ALLOC_SMALL 0x28", "EPILOG at 0x1021, last instruction +0x4", "  +0x00  ALLOC_SMALL 0x28",
        "EPILOG at 0x1013, last instruction +0x4, inherited", "  +0x00  ALLOC_SMALL 0x28"},
       "correct"},
      {"d5 19 57 d5 19 56 90 d5 19 5e d5 19 5f c3",
       "03 06 06 22 03 00 10 f9 ff 00 00 06 00 03 f4 fc",
       {"+0x03  PUSH r30", "+0x00  PUSH r31", "EPILOG at 0x1007, last instruction +0x6", "  +0x00  PUSH r30",
        "  +0x03  PUSH r31"},
       "correct"},
      {"d5 08 55 48 83 ec 30 48 8d 6c 24 30 0f 29 75 f0 48 83 e4 e0 48 89 c8 c6 04 24 01 90 0f 28 75 f0 48 "
       "89 ec "
       "d5 08 5d c3",
       "03 10 0b 24 0c 07 03 00 20 f5 ff 00 00 0a 00 04 04 07 6a 02 00 00 35 58 2c 00 00 00",
       {"+0x0c  SAVE_XMM128 xmm6, 0x20", "+0x07  SET_FPREG rbp, 0x30", "+0x03  ALLOC_SMALL 0x30",
        "+0x00  PUSH rbp", "EPILOG at 0x101c, last instruction +0xa", "  +0x00  SAVE_XMM128 xmm6, 0x20",
        "  +0x04  SET_FPREG rbp, 0x30", "  +0x04  ALLOC_SMALL 0x30", "  +0x07  PUSH rbp"},
       "correct"},
      {"d5 08 56 62 f4 c4 18 ff f3 90 62 f4 e4 18 8f c7 d5 08 5e c3",
       "03 09 08 22 03 00 10 f6 ff 03 00 09 00 06 e0 19 34 e0 38 34",
       {"+0x03  PUSH2 rdi, rbx", "+0x00  PUSH rsi", "EPILOG at 0x100a, last instruction +0x9",
        "  +0x00  PUSH2 rbx, rdi", "  +0x06  PUSH rsi"},
       "correct epilog-pair-order at 0x1000"},
      {"b8 a8 13 00 00 e8 rel32 __chkstk 48 29 c4 48 8d 4c 24 20 e8 rel32 use 90 48 81 c4 a8 13 00 00 c3",
       "03 0d 06 21 00 08 f8 ff 00 00 07 00 02 75 02 00",
       {"+0x00  ALLOC_LARGE 0x13a8", "EPILOG at 0x1018, last instruction +0x7",
        "  +0x00  ALLOC_LARGE 0x13a8"},
       "wrong prolog-mismatch at 0x1005"},
  };
}

TEST(Version3, ReadsWritesAndChecksClangsRecords) {
  for (const ClangVector& vector : clang_vectors()) {
    SCOPED_TRACE(vector.record);
    const Module module = version_3_module(vector.code, vector.record);
    const UnwindInfo info = parse_unwind_info(module, 0x2000).value();
    EXPECT_EQ(describe_payload(v3::Payload(info.version_3), module.table[0].range()), vector.lines);
    EXPECT_EQ(encode(to_record(info)), from_hex(vector.record));
    EXPECT_EQ(result_of(module), vector.result);
    EXPECT_THAT(write_case({module}), HasSubstr("proc f frame version 3"));
  }
}

TEST(Version3, AnEpilogOfAFurtherFragmentListsTheWholeFrame) {
  EXPECT_EQ(result_of(version_3_module(
                "48 83 ec 28 90", "03 04 01 01 00 48 00 00",
                "further: 23 00 04 20 08 fb ff 00 00 04 00 48 rva 0x1000 rva end rva 0x2000\n"
                "code 0x1005\n31 c0 48 83 c4 28 c3\nfunction 0x1005 0x100c further")),
            "correct");
}

TEST(Version3, ShowsItsPrologToOlderCodeInTheTermsOfVersion1) {
  const std::vector<uint8_t> bytes = from_hex("03 0d 04 03  09 03 00  00 25 37 f4 00");
  const UnwindInfo info = parse_unwind_info(bytes, 0).value();
  std::vector<std::string> operations;
  for (const Operation operation : info.operations()) {
    operations.push_back(fmt::format("{} {}", operation.code_offset, describe(operation)));
  }
  EXPECT_THAT(operations,
              ElementsAre("10 SET_FPREG", "4 PUSH_NONVOL rdi", "4 PUSH_NONVOL rsi", "1 PUSH_NONVOL r30"));
  EXPECT_EQ(describe(info), "version 3, prolog 0xd, frame rbp = rsp+0x20");
}

TEST(Version3, SaysWhyARecordCannotBeParsed) {
  const auto error_in = [](const std::string& record) {
    const std::vector<uint8_t> bytes = from_hex(record);
    const UnwindResult<UnwindInfo> info = parse_unwind_info(bytes, 0);
    return info ? "none" : describe(info.error());
  };
  EXPECT_EQ(error_in("03 00 00 00"), "none");
  EXPECT_THAT(error_in("03 00 02 00 00 00"), HasSubstr("past the end"));
  EXPECT_THAT(error_in("43 00 00 00"), HasSubstr("than its payload holds"));
  EXPECT_THAT(error_in("03 01 01 01 00 02"), HasSubstr("than its payload holds"));
  EXPECT_THAT(error_in("03 00 04 20 08 ff ff 09 00 00 00 1c"), HasSubstr("than its payload holds"));
  EXPECT_THAT(error_in("03 01 01 01 00 ff"), HasSubstr("unknown opcode"));
  EXPECT_THAT(error_in("03 01 01 01 00 0b"), HasSubstr("unknown opcode"));
  EXPECT_THAT(error_in("03 00 02 20 00 ff ff 00"), HasSubstr("none to inherit"));
}

TEST(Version3, LintsThePayload) {
  const auto lints = [](const std::string& record) {
    std::string messages;
    for (const Lint& lint : lint_entry(version_3_module("53 56 5e 5b c3", record), 0)) {
      messages += lint.message + "\n";
    }
    return messages;
  };
  EXPECT_EQ(lints("03 02 06 22 01 00  10 fd ff 00 00 02 00 01  34 1c"), "");
  EXPECT_THAT(lints("83 00 00 00"), HasSubstr("undefined bits"));
  EXPECT_THAT(lints("03 02 02 02 00 01 34 1c"), HasSubstr("must descend"));
  EXPECT_THAT(lints("03 01 02 02 01 00 34 1c"), HasSubstr("beyond the prolog"));
  EXPECT_THAT(lints("03 01 02 01 00 02 01 00"), HasSubstr("fits in 1 byte"));
  EXPECT_THAT(lints("03 01 03 01 00 01 04 00 00 00"), HasSubstr("not a multiple of 8"));
  EXPECT_THAT(lints("03 01 01 01 00 1f"), HasSubstr("names the stack pointer"));
  EXPECT_THAT(lints("03 02 06 22 01 00  10 fe ff 00 00 02 00 01  34 1c"), HasSubstr("not inside the entry"));
  EXPECT_THAT(lints("03 02 06 22 01 00  10 fd ff 00 00 02 01 00  34 1c"), HasSubstr("out of order"));
  EXPECT_THAT(lints("03 02 06 22 01 00  14 fd ff 00 00 02 00 01  34 1c"), HasSubstr("reserved flag"));
  EXPECT_THAT(lints("03 02 08 42 01 00  10 fd ff 00 00 02 00 01  00 ff ff  34 1c 00"), HasSubstr("overlaps"));
}

std::string result_of_procedure(const std::string& lines) {
  const std::string text = "unspool-case 1\nproc f frame version 3\n" + lines + "\nendp";
  const Result<Case> subject = read_case(as_bytes(text));
  return subject ? result_of(subject->module) : subject.error().message;
}

TEST(Version3, AnyReadingOfAnOpenPointIsOnlyAWarning) {
  // mov [rsp+8], rbx; sub rsp, 0x28; xor ebx, ebx; mov rbx, [rsp+0x30]; add rsp, 0x28; ret
  const auto home_save = [](int offset) {
    return result_of_procedure(fmt::format(
        ".savereg rbx, {}\n48 89 5c 24 08\n.allocstack 0x28\n48 83 ec 28\n.endprolog\n31 db 48 8b 5c 24 30\n"
        ".beginepilog\n.allocstack 0x28\n48 83 c4 28\n.endepilog\nc3",
        offset));
  };
  EXPECT_EQ(home_save(0x30), "correct open-point at 0x1000");
  EXPECT_EQ(home_save(8), "correct open-point at 0x1000");
  EXPECT_THAT(home_save(0x10), HasSubstr("wrong wrong-save-slot"));
}

TEST(Version3, APairThatIsPoppedInTheWrongOrderIsAnErrorInEitherNotation) {
  for (const char* pair : {"rsi, rdi", "rdi, rsi"}) {
    EXPECT_THAT(result_of_procedure(fmt::format(
                    ".pushreg rbx\n53\n.push2reg rsi, rdi\n62 f4 4c 18 ff f7\n.endprolog\n90\n.beginepilog\n"
                    ".push2reg {}\n62 f4 4c 18 8f c7\n.pushreg rbx\n5b\n.endepilog\nc3",
                    pair)),
                HasSubstr("wrong register-not-preserved"));
  }
}

TEST(Version3, PseudoOperationsHaveConstraints) {
  EXPECT_THAT(result_of_procedure(".setframe r30, 0\n.endprolog\nc3"), HasSubstr("up to r15"));
  EXPECT_THAT(result_of_procedure(".pushreg r16\n.endprolog\nc3"), HasSubstr("nonvolatile"));
  EXPECT_THAT(result_of_procedure(".endprolog\n.pushreg rbx\nc3"), HasSubstr("outside an epilog"));
  EXPECT_THAT(result_of_procedure(".endprolog\n.beginepilog\nc3"), HasSubstr("has no end"));
  std::string eight = ".endprolog\n";
  for (int count = 0; count < 8; ++count) {
    eight += ".beginepilog\n.endepilog\nc3\n";
  }
  EXPECT_THAT(result_of_procedure(eight), HasSubstr("at most 7 epilogs"));
}

TEST(Version3, TheBuilderEmitsWhatClangDoes) {
  Builder code;
  code.proc_frame("f", std::nullopt, 3);
  for (const Gpr reg : {kR31, kR30}) {
    code.instruction(x64::pushp(reg));
    code.pushreg(reg);
  }
  code.endprolog();
  code.emit(ZYDIS_MNEMONIC_NOP);
  code.epilog_begin();
  for (const Gpr reg : {kR30, kR31}) {
    code.instruction(x64::popp(reg));
    code.pushreg(reg);
  }
  code.epilog_end();
  code.emit(ZYDIS_MNEMONIC_RET);
  code.endp();
  const Module module = std::move(code).finish().value();
  EXPECT_THAT(module.bytes_at(0x1000), testing::ElementsAreArray(from_hex(clang_vectors()[1].code)));
  EXPECT_THAT(module.bytes_at(module.table[0].unwind_info),
              testing::ElementsAreArray(from_hex(clang_vectors()[1].record)));
}

}  // namespace
}  // namespace unspool::test
