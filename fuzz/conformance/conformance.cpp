#include "fuzz/conformance/conformance.h"

#include <fmt/format.h>

#include "fuzz/cases/minimize.h"

namespace unspool {

void Conformance::add(const Case& subject) {
  const ModuleReport report =
      checker_.check(subject.module, subject.with_convention({.unwinder = unwinder_, .observe = true}));
  const bool must_be_correct =
      unwinder_ == nullptr && subject.expected && subject.expected->verdict == Verdict::kCorrect;
  const size_t failures_before = failures_.size();
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (!blames_unwinder(finding.rule) && (!must_be_correct || finding.level() != Level::kError)) {
        continue;
      }
      for (const Rva rva : finding.rvas) {
        const auto seen = std::ranges::find(function.observations, rva, &Observation::rva);
        const Features features = features_at(
            subject.module, rva, seen != function.observations.end() ? seen->region : Region::kBody);
        failures_.push_back({failing_.size(), rva, finding.rule, features});
      }
    }
    // After a crash or a hang the rest of a function is not tried, and has not passed.
    if (function.find(Rule::kUnwinderFault) != nullptr || function.find(Rule::kUnwinderHang) != nullptr) {
      continue;
    }
    for (const Observation& seen : function.observations) {
      const Features features =
          seen.difference.empty() ? features_at(subject.module, seen.rva, seen.region) : Features();
      // No plug-in or ntdll.dll is asked about version 3.
      const bool is_asked = unwinder_ == nullptr || !features[static_cast<size_t>(Feature::kVersion3)];
      for (size_t feature = 0; feature < kFeatureCount && is_asked; ++feature) {
        passed_[feature] += features[feature] ? 1U : 0U;
      }
    }
  }
  if (failures_.size() != failures_before) {
    failing_.push_back(subject);
  }
}

/// The feature whose instructions fail most reliably. One that has a few of them counts for less, so that
/// a rare feature does not take the blame for a common one that it happens to come with.
size_t Conformance::best_explanation(const std::vector<Row>& rows) const {
  constexpr double kDoubt = 20;
  std::array<double, kFeatureCount> scores{};
  for (size_t feature = 0; feature < kFeatureCount; ++feature) {
    const auto failed = static_cast<double>(
        std::ranges::count_if(failures_, [&](const Failure& failure) { return failure.features[feature]; }));
    scores[feature] = failed / (failed + static_cast<double>(rows[feature].passed) + kDoubt);
  }
  return static_cast<size_t>(std::ranges::max_element(scores) - scores.begin());
}

std::optional<Case> Conformance::example_for(size_t feature) {
  // The one with the fewest other features is the likeliest to show this one alone.
  const auto weight = [&](const Failure& failure) {
    return failure.features[feature] ? failure.features.count() : SIZE_MAX;
  };
  const Failure& simplest = *std::ranges::min_element(failures_, {}, weight);
  Result<Minimized> minimized =
      minimize(failing_[simplest.subject], {unwinder_, simplest.rule, simplest.rva}, checker_);
  if (!minimized) {
    return std::nullopt;
  }
  minimized->result.description =
      fmt::format("The unwinder under test fails on this feature: {}.", feature_name(feature));
  return std::move(minimized->result);
}

std::vector<Conformance::Row> Conformance::finish() {
  std::vector<Row> rows(kFeatureCount);
  for (size_t feature = 0; feature < kFeatureCount; ++feature) {
    rows[feature].passed = passed_[feature];
  }
  while (!failures_.empty()) {
    const size_t culprit = best_explanation(rows);
    rows[culprit].example = example_for(culprit);
    for (const Failure& failure : failures_) {
      for (size_t feature = 0; feature < kFeatureCount && failure.features[culprit]; ++feature) {
        (feature == culprit ? rows[feature].failed : rows[feature].explained_elsewhere) +=
            failure.features[feature] ? 1U : 0U;
      }
    }
    std::erase_if(failures_, [&](const Failure& failure) { return failure.features[culprit]; });
  }
  return rows;
}

}  // namespace unspool
