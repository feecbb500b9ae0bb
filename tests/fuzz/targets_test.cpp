#include "fuzz/targets/targets.h"

#include "emu/unwinders/unwinder.h"
#include "fuzz/cases/draft.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "fuzz/mutation/other_tables.h"
#include "fuzz/mutation/rewrites.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

size_t flip_a_bit(uint8_t* data, size_t size, size_t /*capacity*/) {
  data[data[0] % size] ^= 4U;
  return size;
}

TEST(Targets, EachPassesOnRawBytesOfAnyLength) {
  FuzzSession session;
  for (const FuzzTarget* target : all_targets()) {
    for (uint64_t index = 0; index < 300; ++index) {
      ASSERT_EQ(error_of(target->run(seeded_bytes(2, index, index * 2), session)), "(no error)")
          << target->name << " " << index;
    }
  }
}

TEST(Targets, TheMutatorAndTheCrossoverKeepTheOracleSatisfied) {
  FuzzSession session;
  std::vector<uint8_t> previous;
  for (uint64_t index = 0; index < 600; ++index) {
    std::vector<uint8_t> input = seeded_bytes(3, index, 200);
    input[2] = 0;
    input = index % 4 == 3 ? cross_blob_inputs(input, previous, index)
                           : mutate_blob_input(input, index, flip_a_bit);
    ASSERT_EQ(error_of(kMutatedTarget.run(input, session)), "(no error)") << index;
    previous = input;
  }
}

TEST(Targets, AChangeThatNoRunCanShowIsNoMiss) {
  FuzzSession session;
  const std::string machine_frame_out_of_reach =
      "35 6c 08 01 04 02 00 04 02 fd 1a bc bc ab 47 47 7f 94 20 b1 b9 45 c9 45 87 3b 9e 8d 98 d9 dc c4 "
      "6a 61 71 f6 38 4e df 39 09 3b 2f 78 ";
  const std::string save_in_dead_code =
      "7f 01 14 21 00 02 0c 00 34 10 00 00 10 00 00 2d 10 00 00 18 20 00 00 cb 68 88 df 33 d5 fd 95 2c "
      "e2 93 01 ef 52 83 b9 28 82 c4 2f b4 1c a3 bb 23 90 c6 6a 0e a5 62 bf c5 b5 27 9c 6e de bb eb 63 "
      "e8 15 43 a7 82 c8 d1 d6 31 9c 42 4d 4b ea dc 91 72 52 97 01 26 da 92 27 40 81 30 ee a6 1f 83 84 "
      "52 f3 5b c2 db eb b2 10 7c fa a6 b9 af a3 92 5f 1e 11 ff d4 41 da a2 ";
  for (const std::string& input : {machine_frame_out_of_reach, save_in_dead_code}) {
    EXPECT_EQ(error_of(kMutatedTarget.run(from_hex(input), session)), "(no error)");
  }
}

TEST(Targets, AFaultyUnwinderFailsTheOracle) {
  FuzzSession session;
  session.unwinder =
      open_unwinder("plugin:" TESTS_DIR "/unwinders/planted/no-epilogs.so", Isolation::kNone).value();
  const std::vector<uint8_t> one_push = {0, 0, 0, 0, 0, 0, 1};
  EXPECT_THAT(error_of(kGeneratedTarget.run(one_push, session)), HasSubstr("[unwinder-mismatch]"));
}

TEST(Targets, OnBrokenTablesAnUnwinderOnlyHasToSurvive) {
  ModuleReport report{{{.findings = {{.rule = Rule::kUnwinderMismatch, .rvas = {1}}}}}};
  std::vector<Finding>& findings = report.functions[0].findings;
  EXPECT_FALSE(require_correct(report, true));
  findings.push_back({.rule = Rule::kBadOperand, .rvas = {1}});
  EXPECT_TRUE(require_correct(report, true));
  findings.push_back({.rule = Rule::kUnwinderHang, .rvas = {1}});
  EXPECT_FALSE(require_correct(report, true));
}

TEST(Rewrites, ChangeTheTablesAndKeepTheirMeaning) {
  Draft draft = lift(corpus_case("epilog-ret").module);
  convert_to_version_2(draft, 0);
  lengthen_codes(draft.entries[0]);
  split_into_chain(draft, 0);
  ASSERT_EQ(draft.entries.size(), 1) << "a version 2 entry is not split";
  EXPECT_EQ(draft.entries[0].record.version, 2);
  EXPECT_EQ(result_of(lower(draft)), "correct not-shortest-encoding at 0x1000");

  draft = lift(corpus_case("epilog-ret").module);
  split_into_chain(draft, 0);
  EXPECT_EQ(draft.entries.size(), 2);
  EXPECT_EQ(result_of(lower(draft)), "correct");
}

TEST(Rewrites, OtherTablesShowAChangeThatAltersAValue) {
  const Module original = corpus_case("epilog-ret").module;
  Draft draft = lift(original);
  draft.entries[0].record.operations[0].value += 8;
  const Module changed = lower(draft);
  EXPECT_EQ(Expectation::of(Checker().check(original, {.unwinder = unwind_with_tables_of(changed)})).text(),
            "wrong unwinder-mismatch at 0x1005");
}

}  // namespace
}  // namespace unspool::test
