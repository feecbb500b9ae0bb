#include "fuzz/paths/round_trip.h"

#include "emu/repair/repair.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(RoundTrip, RepairedFunctionsUnwindOnEveryPath) {
  constexpr uint64_t kCount = 2000;
  Checker checker;
  const std::unique_ptr<SteppingCpu> cpu = open_stepping_cpu();
  std::vector<std::string> failures;
  uint64_t mended = 0;
  for (uint64_t index = 0; index < kCount; ++index) {
    const Result<bool> is_mended =
        paths::judge(seeded_bytes(6, index, paths::kSubjectRecipeSize), checker, *cpu)
            .and_then([&](const paths::Judgement& judgement) {
              return check_round_trip(judgement, checker, *cpu);
            });
    if (!is_mended) {
      failures.push_back(std::to_string(index) + ": " + is_mended.error().message);
    }
    mended += is_mended.value_or(false) ? 1U : 0U;
  }
  EXPECT_THAT(failures, IsEmpty()) << "`unspool_paths_survey 6 1 1 FOLDER INDEX` writes one as a case";
  EXPECT_GT(mended, kCount / 3);
}

// These range over the whole format: far saves, huge frames, chains and machine frames.
TEST(RoundTrip, GeneratedModulesGetTheirTablesBack) {
  Checker checker;
  std::vector<std::string> failures;
  for (uint64_t index = 0; index < 1000; ++index) {
    Module module = generate(seeded_bytes(7, index, kRecipeSize)).value().module;
    module.table.clear();
    const Repair repair = repair_module(module, checker, {.convention = Convention::kWindows}).value();
    if (repair.report.summary().wrong != 0) {
      failures.push_back(std::to_string(index) + ": " + describe(repair.report));
    }
  }
  EXPECT_THAT(failures, IsEmpty());
}

}  // namespace
}  // namespace unspool::test
