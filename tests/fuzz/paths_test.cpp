#include <set>

#include "fuzz/generator/choices.h"
#include "fuzz/paths/oracle.h"
#include "tests/support/checking.h"
#include "tests/support/trapping_cpu.h"

namespace unspool::test {
namespace {

std::vector<uint8_t> paths_recipe(uint64_t seed, uint64_t index) {
  return seeded_bytes(seed, index, paths::kSubjectRecipeSize);
}

paths::Subject seeded_subject(uint64_t seed, uint64_t index) {
  return paths::generate_subject(paths_recipe(seed, index)).value();
}

TEST(Paths, NoFaultIsCorrectAndNoSoundFunctionIsWrong) {
  constexpr uint64_t kCount = 3000;
  Checker checker;
  const std::unique_ptr<SteppingCpu> cpu = open_stepping_cpu();
  std::vector<std::string> disagreements;
  uint64_t inconclusive = 0;
  for (uint64_t index = 0; index < kCount; ++index) {
    const Result<paths::Judgement> judgement = paths::judge(paths_recipe(1, index), checker, *cpu);
    ASSERT_EQ(error_of(judgement), "(no error)") << index;
    if (judgement->is_miss() || judgement->is_false_alarm()) {
      disagreements.push_back(std::to_string(index) + ": " + paths::summarize(*judgement));
    }
    inconclusive += judgement->verdict == Verdict::kInconclusive ? 1U : 0U;
  }
  EXPECT_THAT(disagreements, IsEmpty()) << "`unspool_paths_survey 1 1 1 FOLDER INDEX` writes one as a case";
  EXPECT_LE(inconclusive, kCount / 100);
}

TEST(Paths, OnlySlipsMakeFaultsAndEachKindDoes) {
  const std::unique_ptr<SteppingCpu> cpu = open_stepping_cpu();
  std::set<paths::Slip> harmful;
  for (uint64_t index = 0; index < 4000; ++index) {
    const paths::Subject subject = seeded_subject(2, index);
    if (const std::optional<paths::Fault> fault = paths::find_truth(subject, *cpu).value().fault) {
      ASSERT_NE(subject.slip, paths::Slip::kNone) << index << ": " << fault->what << " at " << fault->rva;
      harmful.insert(subject.slip);
    }
  }
  EXPECT_EQ(harmful.size(), paths::kSlipCount - 1);
}

// The search skips the values of an input that a path has not met. Here nothing is skipped.
TEST(Paths, EveryCombinationOfInputsGivesTheSameTruth) {
  const std::unique_ptr<SteppingCpu> cpu = open_stepping_cpu();
  for (uint64_t index = 0; index < 600; ++index) {
    paths::Subject subject = seeded_subject(3, index);
    const bool is_faulty = paths::find_truth(subject, *cpu).value().fault.has_value();
    for (paths::Unknown& unknown : subject.unknowns) {
      unknown.read_at = {subject.code.begin};
    }
    ASSERT_EQ(paths::find_truth(subject, *cpu).value().fault.has_value(), is_faulty) << index;
  }
}

// If this fails, stored inputs have changed their meaning.
TEST(Paths, RecipesKeepTheirMeaning) {
  uint64_t digest = 0;
  for (uint64_t index = 0; index < 2000; ++index) {
    const Module module = seeded_subject(4, index).module;
    for (const Section& section : module.sections) {
      for (const uint8_t byte : section.data) {
        digest = (digest * 131) + byte;
      }
    }
    for (const RuntimeFunction& row : module.table) {
      digest = (digest * 131) + row.begin + row.end;
    }
  }
  EXPECT_EQ(digest, 0xa023293922663761U);
}

TEST(RealCpu, ShowsTheSameFaultsOnTheSamePaths) {
  const std::unique_ptr<SteppingCpu> emulated = open_stepping_cpu();
  const std::unique_ptr<SteppingCpu> real = open_trapping_cpu();
  unsigned faults = 0;
  for (uint64_t index = 0; index < 500; ++index) {
    const paths::Subject subject = seeded_subject(5, index);
    const paths::Truth truth = paths::find_truth(subject, *real).value();
    ASSERT_EQ(truth, paths::find_truth(subject, *emulated).value()) << index;
    faults += truth.fault ? 1U : 0U;
  }
  EXPECT_GT(faults, 100);
}

}  // namespace
}  // namespace unspool::test
