#include "emu/repair/repair.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/cases/minimize.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "fuzz/mutation/rewrites.h"
#include "fuzz/targets/targets.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// UNSPOOL_ROUNDS multiplies it, for a longer run.
uint64_t rounds(uint64_t usual) {
  const char* factor = std::getenv("UNSPOOL_ROUNDS");
  return usual * (factor != nullptr ? std::stoul(factor) : 1);
}

std::vector<uint8_t> version_3_input(uint64_t index, size_t leading_bytes) {
  std::vector<uint8_t> input = seeded_bytes(30, index, leading_bytes);
  std::ranges::copy(marked_for_version_3(seeded_bytes(31, index, 16 + (index % 300))),
                    std::back_inserter(input));
  return input;
}

size_t change_a_byte(uint8_t* data, size_t size, size_t /*capacity*/) {
  data[(data[size - 1] + size / 2) % size] ^= 9U;
  return size;
}

TEST(Version3Targets, EachPassesOnMarkedInputs) {
  FuzzSession session;
  for (uint64_t index = 0; index < rounds(300); ++index) {
    const std::vector<uint8_t> input = version_3_input(index, 0);
    const Module module = generate(input).value().module;
    std::vector<uint8_t> raw = raw_input_for(module);
    raw[6 + raw[0] + (index % std::max<size_t>(raw[1], 1))] ^= static_cast<uint8_t>(index / 2);
    ASSERT_EQ(error_of(kGeneratedTarget.run(input, session)), "(no error)") << index;
    ASSERT_EQ(error_of(kDispatchTarget.run(version_3_input(index, 2), session)), "(no error)") << index;
    ASSERT_EQ(error_of(kPathsTarget.run(input, session)), "(no error)") << index;
    ASSERT_EQ(error_of(kRawTarget.run(raw, session)), "(no error)") << index;
    ASSERT_EQ(error_of(kFilesTarget.run(as_bytes(write_case({module})), session)), "(no error)") << index;
  }
}

TEST(Version3Targets, TheMutatorAndTheCrossoverKeepTheOracleSatisfied) {
  FuzzSession session;
  std::vector<uint8_t> previous;
  for (uint64_t index = 0; index < rounds(600); ++index) {
    std::vector<uint8_t> input = version_3_input(index, 3);
    input[2] = 0;
    input = index % 4 == 3 ? cross_blob_inputs(input, previous, index)
                           : mutate_blob_input(input, index, change_a_byte);
    ASSERT_EQ(error_of(kMutatedTarget.run(input, session)), "(no error)") << index;
    previous = input;
  }
}

TEST(Version3Targets, AnOlderUnwinderIsReportedOnceAsLackingIt) {
  const Generated made = generate(version_3_input(0, 0), true).value();
  ASSERT_GT(made.function_count, 1);
  const std::string lines = describe(
      check(made.module, {.unwinder = open_unwinder("plugin:" TESTS_DIR "/unwinders/example.so").value()}));
  EXPECT_THAT(lines,
              testing::AllOf(HasSubstr("[unwinder-lacks-version-3]"), Not(HasSubstr("[unwinder-mismatch]"))));
  EXPECT_EQ(lines.find("[unwinder-lacks"), lines.rfind("[unwinder-lacks"));
}

TEST(Version3Targets, NoneBlamesAnOlderUnwinder) {
  for (const std::string plugin : {"example", "example2"}) {
    FuzzSession session;
    session.unwinder =
        open_unwinder("plugin:" TESTS_DIR "/unwinders/" + plugin + ".so", Isolation::kNone).value();
    for (uint64_t index = 0; index < rounds(40); ++index) {
      const std::vector<uint8_t> input = version_3_input(index, 0);
      std::vector<uint8_t> mutated = version_3_input(index, 3);
      mutated[2] = 0;
      mutated = mutate_blob_input(mutated, index, change_a_byte);
      const std::string text = write_case({generate(input).value().module});
      ASSERT_EQ(error_of(kGeneratedTarget.run(input, session)), "(no error)") << index;
      ASSERT_EQ(error_of(kMutatedTarget.run(mutated, session)), "(no error)") << index;
      ASSERT_EQ(error_of(kFilesTarget.run(as_bytes(text), session)), "(no error)") << index;
    }
  }
}

TEST(Version3Targets, RewritesGoToVersion3AndBack) {
  Draft draft = lift(corpus_case("epilog-ret").module);
  const UnwindRecord original = draft.entries[0].record;
  convert_to_version_3(draft, 0);
  EXPECT_EQ(draft.entries[0].record.version, 3);
  EXPECT_EQ(result_of(lower(draft)), "correct");
  convert_to_version_1(draft, 0);
  EXPECT_EQ(draft.entries[0].record, original);

  draft = lift(corpus_case("version-3-foreign-in-epilog").module);
  convert_to_version_1(draft, 0);
  EXPECT_EQ(draft.entries[0].record.version, 3) << "version 1 would not find its epilog";
}

TEST(Version3Targets, GeneratedModulesGetTheirTablesBack) {
  Checker checker;
  for (uint64_t index = 0; index < rounds(200); ++index) {
    Module module = generate(version_3_input(index, 0)).value().module;
    module.table.clear();
    const Repair repair = repair_module(module, checker, {.convention = Convention::kWindows}).value();
    ASSERT_EQ(repair.report.summary().wrong, 0) << index << ": " << describe(repair.report);
  }
}

TEST(Version3Targets, TheMinimizerKeepsOffsetsWithTheirInstructions) {
  Checker checker;
  const Case whole = corpus_case("bug-version-3-vzeroupper");
  const Case small = minimize(whole, {}, checker).value().result;
  EXPECT_THAT(result_of(small.module), HasSubstr("wrong epilog-not-listed"));
  EXPECT_LT(small.module.table[0].range().size(), whole.module.table[0].range().size());
}

}  // namespace
}  // namespace unspool::test
