#pragma once

#include "emu/inputs/case_file.h"
#include "fuzz/conformance/features.h"

namespace unspool {

/// Tests an unwinder on many modules, and puts its failures down to features of the format.
class Conformance {
 public:
  struct Row {
    /// Instructions with this feature at which the unwinder is right.
    uint64_t passed = 0;
    /// Those at which it is wrong, and that this feature explains best.
    uint64_t failed = 0;
    /// Those at which it is wrong for the sake of another feature.
    uint64_t explained_elsewhere = 0;
    /// Minimized, if any failed.
    std::optional<Case> example;
  };

  /// Null tests the built-in unwinder, for which any wrong instruction of a correct case counts.
  Conformance(std::shared_ptr<const UnwinderSource> unwinder, Checker& checker)
      : unwinder_(std::move(unwinder)), checker_(checker) {}

  void add(const Case& subject);
  /// One for each feature.
  std::vector<Row> finish();

 private:
  struct Failure {
    size_t subject;
    Rva rva;
    Rule rule;
    Features features;
  };

  size_t best_explanation(const std::vector<Row>& rows) const;
  std::optional<Case> example_for(size_t feature);

  std::shared_ptr<const UnwinderSource> unwinder_;
  Checker& checker_;
  std::array<uint64_t, kFeatureCount> passed_{};
  std::vector<Case> failing_;
  std::vector<Failure> failures_;
};

}  // namespace unspool
