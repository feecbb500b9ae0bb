// The checker itself and repair are under test here, against plain execution of every path.
#include "fuzz/paths/round_trip.h"
#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

Result<void> test_paths(Bytes input, FuzzSession& session) {
  if (!session.stepping_cpu) {
    session.stepping_cpu = open_stepping_cpu();
  }
  const Result<paths::Judgement> judgement = paths::judge(input, session.checker, *session.stepping_cpu);
  if (!judgement) {
    return fail(judgement.error());
  }
  if (judgement->is_miss() || judgement->is_false_alarm()) {
    return fail(paths::summarize(*judgement));
  }
  const Result<bool> is_mended = paths::check_round_trip(*judgement, session.checker, *session.stepping_cpu);
  return is_mended ? Result<void>() : fail(is_mended.error());
}

Result<Case> paths_case(Bytes input) {
  return paths::generate_subject(input).map([](paths::Subject made) { return Case{std::move(made.module)}; });
}

}  // namespace

constexpr FuzzTarget kPathsTarget = {"paths", paths::kSubjectRecipeSize, test_paths, paths_case};

}  // namespace unspool
