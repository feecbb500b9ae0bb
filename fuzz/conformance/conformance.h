#pragma once

#include <functional>

#include "emu/inputs/case_file.h"
#include "fuzz/conformance/causes.h"

namespace unspool {

/// Tests an unwinder on many modules, and puts its failures down to their causes.
class Conformance {
 public:
  struct Row {
    /// Instructions with this feature at which the unwinder is right.
    uint64_t passed = 0;
    /// Those at which it is wrong, and that this feature explains best.
    uint64_t failed = 0;
    /// Those at which it is wrong for the sake of another feature.
    uint64_t explained_elsewhere = 0;
    /// Those that it does not claim to handle.
    uint64_t declined = 0;
  };

  struct Bug {
    UnwinderCause cause;
    uint64_t instructions = 0;
    /// What is wrong at one of them.
    std::string difference;
    /// Minimized, if that was asked for.
    std::optional<Case> example;
  };

  struct Results {
    /// One for each feature.
    std::vector<Row> rows;
    std::vector<Bug> bugs;
    uint64_t instructions = 0;
  };

  /// Null tests the built-in unwinder, for which any wrong instruction of a correct case counts.
  Conformance(std::shared_ptr<const UnwinderSource> unwinder, Checker& checker)
      : unwinder_(std::move(unwinder)), checker_(checker) {}

  void add(const Case& subject);
  /// Takes what is being done, and how much of how much is.
  using Progress = std::function<void(std::string_view, size_t, size_t)>;
  Results finish(bool wants_examples, const Progress& show = [](std::string_view, size_t, size_t) {});

 private:
  struct Failure {
    size_t subject;
    Miss miss;
    Failing failing;
    Features features;
    /// Its function has findings or doubts of its own, which would distract in a bug report.
    bool is_blemished;
  };

  void test(const Case& subject);
  void test_waiting();
  std::optional<Case> example_for(const UnwinderCause& cause, const Failure& failure,
                                  std::function<void()> on_check);

  std::shared_ptr<const UnwinderSource> unwinder_;
  Checker& checker_;
  /// Those that have been rehearsed.
  std::vector<Case> waiting_;
  Results results_{.rows = std::vector<Row>(kFeatureCount)};
  CauseFinder finder_;
  std::vector<Case> failing_;
  std::vector<Failure> failures_;
};

}  // namespace unspool
