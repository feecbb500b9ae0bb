#include "emu/inputs/case_file.h"

#include "emu/host/text.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

constexpr std::string_view kSmallCase = R"(unspool-case 1
expect wrong instruction-in-epilog at pops
proc f frame
    53              ; push rbx
    .pushreg rbx
    48 83 ec 20
    .allocstack 20h
    .endprolog
    eb rel8 done
done:
    0x48, 0x83, 0xc4, 0x20,
pops: 5b c5f877 c3
endp
)";

std::string case_error(const std::string& lines) {
  return error_of(read_case(as_bytes("unspool-case 1\n" + lines)));
}

std::string replaced(std::string_view text, char from, std::string_view to) {
  std::string result;
  for (const char letter : text) {
    result += letter == from ? std::string(to) : std::string(1, letter);
  }
  return result;
}

std::string as_utf16(std::string_view text, bool big_endian) {
  std::string wide = big_endian ? "\xfe\xff" : "\xff\xfe";
  for (const char letter : text) {
    wide += big_endian ? std::string{'\0', letter} : std::string{letter, '\0'};
  }
  return wide;
}

TEST(CaseFile, ReadsTheSameHoweverItIsSaved) {
  const std::string plain(kSmallCase);
  std::string upper = plain;
  std::ranges::transform(upper, upper.begin(),
                         [](char letter) { return static_cast<char>(std::toupper(letter)); });
  const std::string windows = replaced(plain, '\n', "\r\n");
  for (const std::string& text :
       {plain, upper, "\xef\xbb\xbf" + windows, as_utf16(windows, false), as_utf16(plain, true),
        as_utf16(plain, false).substr(2), replaced(plain, ' ', "\t")}) {
    const Case subject = read_case(as_bytes(text)).value();
    EXPECT_EQ(subject.expected->text(), "wrong instruction-in-epilog at 0x100b");
    EXPECT_EQ(result_of(subject.module), subject.expected->text());
  }
}

TEST(CaseFile, ErrorsGiveLineAndColumn) {
  EXPECT_EQ(case_error("c3 5x"), "2:4: expected a keyword or bytes in hexadecimal, not 5x");
  EXPECT_EQ(case_error("c3\n  e9 rel32 nowhere"), "3:12: nowhere is neither a number nor a label");
  EXPECT_EQ(case_error("proc f frame\n .allocstack 12"),
            "3:2: .allocstack needs a multiple of 8 below 4 GiB, not 0xc");
  EXPECT_EQ(case_error("proc f\nc3"), "2:1: the procedure has no `endp`");
  EXPECT_EQ(case_error("expect wrong no-such-rule"), "2:14: expected the name of a rule, not no-such-rule");
  EXPECT_EQ(case_error("code 0x1000\nc3 c3\ndata 0x1001\n00"), "4:1: the section overlaps the one at 0x1000");
  EXPECT_THAT(error_of(read_case(as_bytes("unspool-case 2"))),
              HasSubstr("1:14: this release reads version 1"));
}

TEST(CaseFile, EveryCorpusCaseSurvivesWritingAndReading) {
  for (const auto& entry : std::filesystem::directory_iterator(kCorpus)) {
    const Case before = load_case(entry.path());
    const Case after = read_case(as_bytes(write_case(before))).value();
    EXPECT_EQ(result_of(after.module, after.with_convention({})),
              result_of(before.module, before.with_convention({})))
        << entry.path();
  }
}

TEST(CaseFile, AnExpectationIsNotMetByAnotherRuleOrPlace) {
  const Expectation actual{Verdict::kWrong, {{Rule::kPrologMismatch, 0x1004}}};
  EXPECT_TRUE((Expectation{Verdict::kWrong, {}}).is_met_by(actual));
  EXPECT_FALSE((Expectation{Verdict::kCorrect, {}}).is_met_by(actual));
  EXPECT_FALSE((Expectation{Verdict::kWrong, {{Rule::kPrologMismatch, 0x1005}}}).is_met_by(actual));
  EXPECT_FALSE((Expectation{Verdict::kWrong, {{Rule::kFrameMismatch, std::nullopt}}}).is_met_by(actual));
}

TEST(Text, ControlCharactersNeverReachATerminal) {
  EXPECT_EQ(printable("a\x1b[2J\n\xc2\x9b\xff"), R"(a\x1b[2J\x0a\xc2\x9b\xff)");
  EXPECT_EQ(printable("caf\xc3\xa9"), "caf\xc3\xa9");
}

}  // namespace
}  // namespace unspool::test
