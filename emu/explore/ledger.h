// Whatever exploring had to assume, beyond what the manual lists. Each entry bars `correct`.
#pragma once

#include <string>
#include <vector>

#include "decode/bytes.h"

namespace unspool {

enum class Assumption : uint8_t {
  kInvalidInstruction,
  kUnknownTargets,
  kRunsOffEnd,
  kUncertainStore,
  /// Likewise, because a loop could not be run to its end.
  kLongLoop,
  kTooManySteps,
  /// Code was not reached, and cannot be called dead.
  kUnexplainedCode,
  kTooManyArms,
};

// The bounds on the work for one exploration.
inline constexpr uint64_t kBaseSteps = 400'000;
inline constexpr uint64_t kStepsPerInstruction = 64;
/// For running loops whose count is known.
inline constexpr uint64_t kLoopSteps = 250'000;
inline constexpr size_t kMostFrames = 16;
inline constexpr uint64_t kMostArms = 65'536;

class Ledger {
 public:
  struct Entry {
    Assumption assumption;
    Rva rva;
  };

  /// Keeps the first place of each kind.
  void add(Assumption assumption, Rva rva) {
    if (!has(assumption)) {
      entries_.push_back({assumption, rva});
    }
  }

  bool has(Assumption assumption) const {
    return std::ranges::count(entries_, assumption, &Entry::assumption) > 0;
  }
  bool is_empty() const { return entries_.empty(); }
  const std::vector<Entry>& entries() const { return entries_; }

 private:
  std::vector<Entry> entries_;
};

std::string describe(const Ledger::Entry& entry);

}  // namespace unspool
