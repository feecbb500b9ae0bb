#include "decode/tables/unwind_info.h"

#include <fmt/format.h>

#include <sstream>

#include "decode/tables/chain.h"
#include "decode/tables/lint.h"
#include "emu/host/text.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

std::vector<std::string> codes_of(const std::string& digits) {
  const std::vector<uint8_t> bytes = from_hex(digits);
  const UnwindResult<UnwindInfo> info = parse_unwind_info(bytes, 0);
  if (!info) {
    return {describe(info.error())};
  }
  EXPECT_EQ(encode(to_record(*info)), bytes);
  std::vector<std::string> codes;
  for (const Operation operation : info->operations()) {
    codes.push_back(describe(operation));
  }
  return codes;
}

TEST(UnwindInfo, ScalesNearFormsAndNotFarOnes) {
  EXPECT_THAT(codes_of("01 00 04 00  00 f2  00 01 11 00  00 30"),
              ElementsAre("ALLOC_SMALL 0x80", "ALLOC_LARGE 0x88", "PUSH_NONVOL rbx"));
  EXPECT_THAT(codes_of("01 00 04 05  00 11 f8 ff ff ff  00 03"),
              ElementsAre("ALLOC_LARGE 0xfffffff8", "SET_FPREG"));
  EXPECT_THAT(codes_of("01 00 04 00  00 64 06 00  00 78 06 00"),
              ElementsAre("SAVE_NONVOL rsi, 0x30", "SAVE_XMM128 xmm7, 0x60"));
  EXPECT_THAT(codes_of("01 00 07 00  00 c5 08 00 08 00  00 f9 10 00 10 00  00 1a  00 00"),
              ElementsAre("SAVE_NONVOL_FAR r12, 0x80008", "SAVE_XMM128_FAR xmm15, 0x100010",
                          "PUSH_MACHFRAME with error code"));
}

TEST(UnwindInfo, TheTrailerComesAfterThePadSlot) {
  const std::vector<uint8_t> handler = from_hex("19 01 01 00  01 30 ff ff  44 33 22 11");
  EXPECT_EQ(parse_unwind_info(handler, 0x100)->handler, 0x11223344);
  EXPECT_EQ(parse_unwind_info(handler, 0x100)->handler_data(), 0x10c);
  const std::vector<uint8_t> chained =
      from_hex("21 01 01 00  01 30 ff ff  01 00 00 00  02 00 00 00  04 00 00 00");
  EXPECT_EQ(parse_unwind_info(chained, 0)->parent, (RuntimeFunction{1, 2, 4}));
}

TEST(UnwindInfo, SaysWhyARecordCannotBeParsed) {
  EXPECT_THAT(codes_of("01 00"), ElementsAre(HasSubstr("runs past the end")));
  EXPECT_THAT(codes_of("21 00 00 00  00 00 00 00"), ElementsAre(HasSubstr("runs past the end")));

  EXPECT_THAT(codes_of("04 00 00 00"), ElementsAre(HasSubstr("unknown version")));
  EXPECT_THAT(codes_of("01 00 01 00  00 0b 00 00"), ElementsAre(HasSubstr("unknown opcode")));
  EXPECT_THAT(codes_of("01 00 01 00  00 34 00 00"), ElementsAre(HasSubstr("needs more slots")));
}

TEST(UnwindInfo, Version2ListsEpilogsByTheirDistanceFromTheEnd) {
  const std::vector<uint8_t> bytes = from_hex("02 06 04 00  03 16 09 06 1a 16 00 06");
  const EpilogList list(*parse_unwind_info(bytes, 0));
  EXPECT_EQ(list.epilog_size(), 3);
  EXPECT_THAT((std::array{list.distance(0), list.distance(1), list.distance(2), list.distance(3)}),
              ElementsAre(3, 9, 0x11a, 0));
}

/// In llvm-readobj's words, in lower case.
std::string as_readobj(const Operation& code, const UnwindInfo& info) {
  const std::string start = fmt::format("{:#04x}: {} ", code.code_offset, to_lower(opcode_name(code)));
  switch (code.kind) {
    case Operation::kPush:
      return start + fmt::format("reg={}", gpr_name(code.info));
    case Operation::kAllocate:
      return start + fmt::format("size={}", code.value);
    case Operation::kSetFrame:
      return start + fmt::format("reg={}, offset={:#x}", gpr_name(info.frame_register), info.frame_offset);
    default:
      return start + fmt::format("reg={}, offset={:#x}",
                                 code.kind == Operation::kSave ? gpr_name(code.info) : xmm_name(code.info),
                                 code.value);
  }
}

std::vector<std::string> our_lines(const Module& module) {
  std::vector<std::string> lines;
  const auto add = [&](std::string_view field, uint64_t value) {
    lines.push_back(fmt::format("{} {}", field, value));
  };
  for (const RuntimeFunction& row : module.table) {
    const UnwindInfo info = first_link(module, row).value().info;
    add("startaddress:", module.image_base + row.begin);
    add("endaddress:", module.image_base + row.end);
    add("unwindinfoaddress:", module.image_base + row.unwind_info);
    add("version:", info.version);
    add("flags", info.flags);
    add("prologsize:", info.prolog_size);
    add("frameregister:", info.frame_register);
    add("frameoffset:", info.frame_offset / 16);
    add("unwindcodecount:", info.codes.size() / kSlotSize);
    for (const Operation code : info.operations()) {
      lines.push_back(as_readobj(code, info));
    }
    if (info.has_handler()) {
      add("handler:", module.image_base + info.handler);
    }
  }
  return lines;
}

/// Keeps each code, and each field with the number at the end of its line.
std::vector<std::string> readobj_lines(const std::string& path) {
  std::vector<std::string> lines;
  // It searches all symbols for each address, which takes many seconds.
  std::istringstream listing(
      to_lower(Sandbox().must("x86_64-w64-mingw32-strip -o a.dll " + path +
                              "; llvm-readobj-19 --unwind a.dll | sed -n '/^UnwindInformation/,$s/^ *//p'")));
  for (std::string line; std::getline(listing, line);) {
    const std::string field = line.substr(0, line.find(' '));
    std::string last = line.substr(line.rfind(' ') + 1);
    std::erase_if(last, [](char letter) { return letter == '(' || letter == ')'; });
    if (line.starts_with("0x")) {
      lines.push_back(line);
    } else if (field.ends_with(':') || field == "flags") {
      lines.push_back(fmt::format("{} {}", field, parse_number(last).value_or(0)));
    }
  }
  return lines;
}

TEST(UnwindInfo, AgreesWithLlvmReadobjOnEveryEntry) {
  for (const char* path : {ZLIB_DLL, LIBSTDCXX_DLL}) {
    const Module module = load_case(path).module;
    const std::vector<std::string> ours = our_lines(module);
    const std::vector<std::string> theirs = readobj_lines(path);
    ASSERT_GT(module.table.size(), 50);
    ASSERT_EQ(ours.size(), theirs.size());
    for (size_t line = 0; line < ours.size(); ++line) {
      ASSERT_EQ(ours[line], theirs[line]) << path << ", line " << line;
    }
  }
}

TEST(Lint, IsQuietOnWhatCompilersEmit) {
  const Module module = load_case(LIBSTDCXX_DLL).module;
  for (size_t row = 0; row < module.table.size(); ++row) {
    ASSERT_EQ(lint_entry(module, row).size(), 0) << lint_entry(module, row).front().message;
  }
}

}  // namespace
}  // namespace unspool::test
