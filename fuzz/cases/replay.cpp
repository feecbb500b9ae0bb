#include "fuzz/cases/replay.h"

#include <fmt/format.h>

#include "emu/host/text.h"
#include "fuzz/cases/extract.h"

namespace unspool {
namespace {

struct Failure {
  const FuzzTarget* target;
  std::string message;
};

std::optional<Failure> first_failure(Bytes input, const FuzzTarget* only, FuzzSession& session) {
  for (const FuzzTarget* target : all_targets()) {
    // An engine stores no input that is longer than its target takes.
    if (only != nullptr ? target != only : input.size() > target->largest_input && target != &kFilesTarget) {
      continue;
    }
    if (const Result<void> passed = target->run(input, session); !passed) {
      return Failure{target, passed.error().message};
    }
  }
  return std::nullopt;
}

}  // namespace

Result<Replay> replay(const std::string& name, Bytes file, const FuzzTarget* target, FuzzSession& session) {
  // The files target stores broken cases too, under the names that libFuzzer gives.
  const std::string base = std::filesystem::path(name).filename().string();
  const bool is_artifact =
      std::ranges::any_of(std::array{"crash-", "timeout-", "oom-", "leak-", "slow-unit-"},
                          [&](const char* prefix) { return base.starts_with(prefix); });
  const bool is_case = to_lower(name).ends_with(".case") || (looks_like_case(file) && !is_artifact);
  if (target != nullptr || !is_case) {
    const std::optional<Failure> failure = first_failure(file, target, session);
    return Replay{failure ? fmt::format("fails the {} target: {}", failure->target->name, failure->message)
                          : ""};
  }
  Result<Case> subject = read_case(file);
  if (!subject || !subject->expected) {
    return subject ? fail("there is no `expect` line, so it has no result to replay") : fail(subject.error());
  }
  Replay result{.report = session.checker.check(subject->module,
                                                subject->with_convention({.unwinder = session.unwinder}))};
  const Expectation actual = Expectation::of(result.report);
  if (!subject->expected->is_met_by(actual) || !require_correct(result.report, true)) {
    result.difference = fmt::format("expected {}; got {}", subject->expected->text(), actual.text());
  }
  result.subject = std::move(*subject);
  return result;
}

bool is_worth_replaying(const std::filesystem::path& path) {
  return to_lower(path.extension().string()) == ".case" ||
         (!path.has_extension() && !path.filename().string().starts_with('.'));
}

Result<Case> case_for_fuzz_input(Bytes input, const FuzzTarget* target, FuzzSession& session) {
  const std::optional<Failure> failure = first_failure(input, target, session);
  if (failure) {
    target = failure->target;
  } else if (target == nullptr) {
    target = &kGeneratedTarget;
  }
  Result<Case> subject = target->to_case(head(input, target->largest_input));
  if (subject) {
    subject->description = fmt::format("From an input of the {} fuzz target.", target->name);
    record_expectation(*subject, session.checker);
  }
  return subject;
}

}  // namespace unspool
