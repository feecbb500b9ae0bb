#include "fuzz/conformance/conformance.h"

#include <fmt/format.h>

#include "fuzz/cases/extract.h"
#include "fuzz/cases/minimize.h"

namespace unspool {
namespace {

Transcript transcript_of_builtin(const FunctionReport& function, bool must_be_correct) {
  Transcript transcript;
  for (const Observation& seen : function.observations) {
    if (seen.difference.empty()) {
      transcript.others.push_back({seen.rva, seen.region, aspect_bit(Aspect::kFrame)});
    }
  }
  for (const Finding& finding : function.findings) {
    for (const Rva rva :
         must_be_correct&& finding.level() == Level::kError ? finding.rvas : std::vector<Rva>()) {
      const auto seen = std::ranges::find(function.observations, rva, &Observation::rva);
      const Region region = seen != function.observations.end() ? seen->region : Region::kBody;
      transcript.misses.push_back(
          {{rva, region}, finding.rule, Aspect::kFrame, 0, finding.impact, {}, "", finding.message});
    }
  }
  transcript.settle();
  return transcript;
}

template <class Action>
void for_each_feature(const Features& features, Action action) {
  for (size_t feature = 0; feature < kFeatureCount; ++feature) {
    if (features[feature]) {
      action(feature);
    }
  }
}

}  // namespace

void Conformance::add(const Case& subject) {
  constexpr size_t kMostWaiting = 200;
  const std::shared_ptr<const UnwinderSource> listener =
      unwinder_ != nullptr ? unwinder_->listener() : nullptr;
  if (listener == nullptr) {
    return test(subject);
  }
  checker_.check(subject.module, subject.with_convention({.unwinder = listener}));
  waiting_.push_back(subject);
  if (waiting_.size() == kMostWaiting) {
    test_waiting();
  }
}

void Conformance::test_waiting() {
  for (const Case& subject : std::exchange(waiting_, {})) {
    test(subject);
  }
}

void Conformance::test(const Case& subject) {
  const Module& module = subject.module;
  const ModuleReport report = checker_.check(
      module, subject.with_convention({.unwinder = unwinder_, .observe = unwinder_ == nullptr}));
  const bool must_be_correct = subject.expected && subject.expected->verdict == Verdict::kCorrect;
  const size_t failures_before = failures_.size();
  for (const FunctionReport& function : report.functions) {
    const Transcript transcript =
        unwinder_ != nullptr ? whole_transcript(function) : transcript_of_builtin(function, must_be_correct);
    finder_.add(module, transcript);
    results_.instructions += transcript.misses.size();
    for (const Reply& reply : transcript.others) {
      results_.instructions += reply.right != 0 ? 1 : 0;
      for_each_feature(features_at(module, reply.rva, reply.region), [&](size_t feature) {
        ++(reply.right != 0 ? results_.rows[feature].passed : results_.rows[feature].declined);
      });
    }
    const bool is_blemished =
        !function.doubts.empty() || !std::ranges::all_of(function.findings, blames_unwinder, &Finding::rule);
    for (const Miss& miss : transcript.misses) {
      failures_.push_back({failing_.size(), miss, failing_of(module, miss),
                           features_at(module, miss.rva, miss.region), is_blemished});
    }
  }
  if (failures_.size() != failures_before) {
    failing_.push_back(subject);
  }
}

std::optional<Case> Conformance::example_for(const UnwinderCause& cause, const Failure& failure,
                                             std::function<void()> on_check) {
  const MinimizeOptions options{unwinder_, failure.miss.rule, failure.miss.rva, cause.features,
                                std::move(on_check)};
  // A whole binary is too much to take apart one instruction at a time.
  const Case& subject = failing_[failure.subject];
  const Result<Extraction> alone = subject.module.file.empty()
                                       ? fail("")
                                       : extract(subject, fmt::format("{:#x}", failure.miss.rva), checker_);
  Result<Minimized> minimized = minimize(alone ? alone->result : subject, options, checker_);
  if (!minimized) {
    return std::nullopt;
  }
  minimized->result.description = describe_failure(cause, minimized->difference);
  return std::move(minimized->result);
}

Conformance::Results Conformance::finish(bool wants_examples, const Progress& show) {
  for (size_t index = 0; index < waiting_.size(); ++index) {
    show("asking the unwinder", index, waiting_.size());
    test(waiting_[index]);
  }
  waiting_.clear();
  const std::vector<UnwinderCause> causes = finder_.find();
  // The failure with the fewest other causes and features is the likeliest to show one cause alone.
  const auto weight = [&](const Failure& failure, const UnwinderCause& cause) {
    const auto rivals = std::ranges::count_if(
        causes, [&](const UnwinderCause& any) { return any.explains(failure.failing); });
    return std::tuple(!cause.explains(failure.failing), failure.failing.aspect != cause.aspect, rivals,
                      failure.is_blemished, failure.features.count(),
                      failing_[failure.subject].module.table.size());
  };
  std::vector<const Failure*> simplest(causes.size());
  results_.bugs.resize(causes.size());
  for (const Failure& failure : failures_) {
    const size_t index = cause_of(causes, failure.failing);
    const UnwinderCause& cause = causes[index];
    ++results_.bugs[index].instructions;
    for_each_feature(failure.features, [&](size_t feature) {
      Row& row = results_.rows[feature];
      ++(cause.features[feature] && failure.failing.features[feature] ? row.failed : row.explained_elsewhere);
    });
    if (simplest[index] == nullptr || weight(failure, cause) < weight(*simplest[index], cause)) {
      simplest[index] = &failure;
    }
  }
  for (size_t index = 0; index < causes.size(); ++index) {
    Bug& bug = results_.bugs[index];
    bug.cause = causes[index];
    bug.difference = simplest[index]->miss.difference;
    const auto on_check = [&] { show("minimizing cases", index, causes.size()); };
    bug.example = wants_examples ? example_for(causes[index], *simplest[index], on_check) : std::nullopt;
  }
  return std::move(results_);
}

}  // namespace unspool
